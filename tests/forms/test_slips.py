import warnings

import pytest
from firedrake import *

import nom_firedrake as nom


@pytest.fixture(scope="module")
def cloud():
    return nom.PointCloud.from_mesh(UnitSquareMesh(8, 8))


def told(work):
    """The warnings about hourglass terms, which must all point at this file."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    caught = [warning for warning in caught if "hourglass" in str(warning.message)]
    assert all(warning.filename == __file__ and "nom.stabilise" in str(warning.message) for warning in caught)
    return [str(warning.message) for warning in caught]


def expect(work, words):
    messages = told(work)
    assert [words in message for message in messages] == [True] if words else not messages, messages


@pytest.mark.parametrize(
    ("modulus", "penalty", "words"),
    [
        (1, 0.05, None),
        (-2e11, -8e12, None),
        (1e-9, -2e-9, "wrong sign"),
        (-1, 2, "wrong sign"),
        (2e11, 2, "far too small"),
        (1, 0, "far too small"),
        (1e-9, 2, "far too large"),
    ],
)
@pytest.mark.parametrize("use", ["solve", "matfree", "assemble", "eigen", "implicit", "explicit"])
def test_a_penalty_of_the_wrong_sign_or_size(cloud, use, modulus, penalty, words):
    V, k = nom.FunctionSpace(cloud), Constant(modulus)
    u, v, w, bc = TrialFunction(V), TestFunction(V), nom.Function(V), nom.DirichletBC(V, 0, "on_boundary")
    a = k * inner(grad(u), grad(v)) * dx + nom.hourglass(u, v, Constant(penalty))
    options = {"matfree": {"mat_type": "matfree"}, "explicit": {"ts_type": "euler"}}.get(use)

    def work():
        if use == "assemble":
            nom.assemble(a)
        elif use == "eigen":
            nom.LinearEigensolver(nom.LinearEigenproblem(a, k * u * v * dx, bc), 1).solve()
        elif use in ("implicit", "explicit"):
            F = k * nom.Dt(w) * v * dx + replace(a, {u: w}) - k * v * dx
            nom.TimeStepper(F, w, Constant(0), 1e-12, bc, solver_parameters=options).solve(2e-12)
        else:
            nom.solve(a == 0, w, bc, solver_parameters=options)

    expect(work, words)


def test_the_wrong_sign_in_one_small_region(cloud):
    V, x = nom.VectorFunctionSpace(cloud), SpatialCoordinate(cloud)
    u, v = TrialFunction(V), TestFunction(V)
    a = (inner(sym(grad(u)), grad(v)) + 1e4 * div(u) * div(v)) * dx
    expect(lambda: nom.assemble(a + nom.hourglass(u, v, conditional(x[0] < 0.1, -1, 1))), "wrong sign")
    expect(lambda: nom.assemble(a + nom.hourglass(u, v, conditional(x[0] < 0.1, 0, 1))), "in a part of the body")
    expect(lambda: nom.assemble(a + nom.hourglass(u, v, 1)), None)


def test_a_state_that_has_softened_in_places_is_sound(cloud):
    V, x = nom.FunctionSpace(cloud), SpatialCoordinate(cloud)
    u = nom.Function(V).interpolate(x[0] ** 2)
    energy = ln(1 + grad(u) ** 2) * dx + nom.hourglass(u, u, 1)
    expect(lambda: nom.assemble(derivative(derivative(energy, u), u)), None)


@pytest.mark.parametrize("flow", ["stokes", "darcy"])
@pytest.mark.parametrize(
    ("sign", "penalty", "compliance", "words"),
    [
        (1, 0.01, 0, None),
        (-1, -0.01, 0, None),
        (1, None, 1, None),
        (1, -0.01, 0, "term of field 1 has the wrong sign"),
        (-1, 0.01, 0, "term of field 1 has the wrong sign"),
        (1, None, 0, "Field 1 acts as a pressure"),
        (-1, None, 1e-8, "Field 1 acts as a pressure"),
    ],
)
def test_a_pressure(cloud, flow, sign, penalty, compliance, words):
    Z = nom.VectorFunctionSpace(cloud) * nom.FunctionSpace(cloud)
    (u, p), (v, q) = TrialFunctions(Z), TestFunctions(Z)
    a = inner(u, v) * dx if flow == "darcy" else inner(grad(u), grad(v)) * dx + nom.hourglass(u, v, 2)
    a += (Constant(sign) * (div(u) + Constant(compliance) * p) * q - p * div(v)) * dx
    expect(lambda: nom.assemble(a if penalty is None else a + nom.hourglass(p, q, Constant(penalty))), words)


@pytest.mark.parametrize("loop", ["solver", "solve", "assemble"])
@pytest.mark.parametrize(("penalty", "words"), [(2, None), (-2, "wrong sign"), (None, "stiffness of a known function")])
def test_a_stiffness_on_the_right_side(loop, penalty, words):
    V = nom.FunctionSpace(nom.PointCloud.from_mesh(UnitSquareMesh(4, 4)))
    u, v, T = TrialFunction(V), TestFunction(V), nom.Function(V)

    def right():
        L = T * v * dx - 1e-4 * inner(grad(T), grad(v)) * dx
        return L if penalty is None else L - nom.hourglass(T, v, Constant(1e-4 * penalty))

    solver = nom.LinearVariationalSolver(nom.LinearVariationalProblem(u * v * dx, right(), T))
    steps = {"solve": lambda: nom.solve(u * v * dx == right(), T), "assemble": lambda: nom.assemble(right())}
    step = steps.get(loop, solver.solve)
    expect(step, None)  # once, it is a Laplacian
    expect(lambda: [step() for _ in range(8)], words)


def test_loads_and_projections_with_gradients_are_sound(cloud):
    V, W = nom.FunctionSpace(cloud), nom.VectorFunctionSpace(cloud)
    u, v, known = TrialFunction(V), TestFunction(V), nom.Function(V).interpolate(SpatialCoordinate(cloud)[0] ** 2)
    a = (inner(grad(u), grad(v)) + u * v) * dx + nom.hourglass(u, v, 2)

    def work():
        for _ in range(6):
            nom.solve(a == inner(grad(known), grad(v)) * dx, nom.Function(V))
            nom.assemble(inner(grad(known), TestFunction(W)) * dx + known.dx(0) * div(TestFunction(W)) * dx)

    expect(work, None)


def test_a_term_in_the_jacobian_alone(cloud):
    V = nom.FunctionSpace(cloud)
    u, v, bc = nom.Function(V), TestFunction(V), nom.DirichletBC(V, 0, 1)
    F = inner(grad(u), grad(v)) * dx
    J = derivative(nom.stabilise(F, u), u)
    expect(lambda: nom.solve(F == 0, u, bc, J=J), "in J alone")
    expect(lambda: nom.solve(nom.stabilise(F, u) == 0, u, bc, J=J), None)
    assert "Jacobian J lacks" in told(lambda: nom.solve(nom.stabilise(F, u) == 0, u, bc, J=derivative(F, u)))[0]


def test_each_solve_is_warned_of_at_its_own_line(cloud):
    V = nom.FunctionSpace(cloud)
    u, v = TrialFunction(V), TestFunction(V)
    a = (inner(grad(u), grad(v)) + u * v) * dx
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        nom.solve(a == v * dx, nom.Function(V))
        nom.solve(a == v * dx, nom.Function(V))
    first, second = (warning.lineno for warning in caught if warning.filename == __file__)
    assert second == first + 1
