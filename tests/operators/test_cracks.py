"""Cracks as geometry, and bonds that break."""

import numpy as np
import pytest
from firedrake import *

import nom_firedrake as nom
from clouds import dense, grid, jittered, particles, side
from problems import stress

CUTS = {
    1: [0.5],
    2: [(0.5, 0), (0.5, 0.4), (0.5, 1)],
    3: [(0.5, 0, 0), (0.5, 1, 0), (0.5, 1, 1), (0.5, 0, 1)],
}


@pytest.mark.parametrize("keywords", [{}, {"order": 2}, {"radius": 0.3}, {"order": 2, "scheme": "collocation"}])
@pytest.mark.parametrize("jitter", [0, 0.3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_nothing_sees_through_a_crack_even_one_through_points(dim, jitter, keywords):
    cloud = nom.PointCloud(grid(9, dim, jitter))
    cloud.add_crack(CUTS[dim])
    V, right = nom.FunctionSpace(cloud, **keywords), cloud.points[:, 0] >= 0.5
    if keywords.get("scheme"):
        with pytest.raises(ValueError, match="crack"):
            nom.assemble(inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx)
        return
    u, v = TrialFunction(V), TestFunction(V)
    a = inner(grad(u), grad(v)) * dx + nom.hourglass(u, v, 2) + jump(u) * jump(v) * nom.dB(V)
    if "order" in keywords:
        a += inner(grad(grad(u)), grad(grad(v))) * dx
    assert not dense(nom.assemble(a))[np.ix_(right, ~right)].any()
    w = nom.Function(V)
    w.values = cloud.points.sum(axis=1) + 10 * right
    assert nom.assemble(w.dx(0) ** 2 * dx) == pytest.approx(1)
    x = np.random.default_rng(0).random((200, dim))
    x[:, 0] = 0.5 + (x[:, 0] - 0.5) / 4
    assert w.at(x) == pytest.approx(x.sum(axis=1) + 10 * (x[:, 0] > 0.5))


def test_a_body_that_is_cut_through_carries_no_force():
    cloud = jittered(15)
    cloud.add_crack([(0.3, -1), (0.45, 0.5), (0.6, 1)])
    V = nom.VectorFunctionSpace(cloud)
    u, v = nom.Function(V), TestFunction(V)
    F = inner(stress(u, 1, 1), grad(v)) * dx + nom.hourglass(u, v, 2)
    nom.solve(F == 0, u, [nom.DirichletBC(V, (k, k), side(cloud, 0, k)) for k in (0, 1)])
    assert np.abs(nom.assemble(F).array).max() < 1e-12
    assert u.at([(0.4, 0.5), (0.5, 0.5)]) == pytest.approx(np.array([[0, 0], [1, 1]]))


def test_a_crack_that_is_not_convex_cuts_just_its_own_bonds():
    cloud = particles(6, 3)
    cloud.add_crack([(0.5, y, z) for y, z in [(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]])
    assert nom.bond_count(nom.FunctionSpace(cloud, radius=1.01 / 6)).values.sum() == 2 * (3 * 5 * 36 - 27)


@pytest.mark.parametrize(
    ("dim", "vertices", "message"),
    [(2, [(0, 0)], "two or more"), (2, [(0, 0), (0, 0)], "repeats"), (3, np.eye(4)[:, :3], "flat polygon")],
)
def test_bad_cracks(dim, vertices, message):
    with pytest.raises(ValueError, match=message):
        particles(3, dim).add_crack(vertices)


def crossing(cloud):
    """Holds for the bonds that go up through y = 0.53 to the left of x = 0.6."""
    x = SpatialCoordinate(cloud)
    at = x[0]("+") + (0.53 - x[1]("+")) * jump(x[0]) / jump(x[1])
    return And(And(x[1]("+") < 0.53, x[1]("-") > 0.53), at < 0.6)


@pytest.mark.parametrize(
    "keywords", [{"radius": 0.25}, {"radius": 0.3, "order": 2}, {"radius": 0.25, "scheme": "classic"}]
)
def test_breaking_bonds_gives_the_operators_of_a_crack_in_both_directions_and_every_space(keywords):
    def stiffness(V):
        u, v = TrialFunction(V), TestFunction(V)
        a = inner(grad(u), grad(v)) * dx + nom.hourglass(u, v, 2) + jump(u) * jump(v) * nom.dB(V)
        return a + inner(grad(grad(u)), grad(grad(v))) * dx if "order" in keywords else a

    broken, cracked = jittered(14), jittered(14)
    cracked.add_crack([(-1, 0.53), (0.6, 0.53)])
    V, wide = nom.FunctionSpace(broken, **keywords), nom.FunctionSpace(broken, radius=0.35)
    a, before = stiffness(V), nom.bond_count(wide).values.sum()
    A = nom.assemble(a)
    breaker = nom.BondBreaker(wide, crossing(broken))
    assert 2 * breaker.update() == before - nom.bond_count(wide).values.sum() > 0
    assert breaker.update() == 0
    expected = dense(nom.assemble(stiffness(nom.FunctionSpace(cracked, **keywords))))
    assert np.abs(dense(nom.assemble(a, tensor=A)) - expected).max() < 1e-9 * np.abs(expected).max()


def test_only_the_operators_near_broken_bonds_are_rebuilt():
    cloud = jittered(30)
    V = nom.FunctionSpace(cloud)
    V.operator("grad")
    weights, far = V.operators.stencil(1, True).weights, V.operators.support.graph.rows() >= 30**2 - 100
    weights[far] = 7.0  # a rebuild would overwrite this
    x = SpatialCoordinate(cloud)
    assert nom.BondBreaker(V, And(x[0]("+") + x[1]("+") < 0.1, x[0]("-") + x[1]("-") > 0.1)).update() > 0
    V.operator("grad")
    assert (weights[far] == 7).all()


@pytest.mark.parametrize("make", [lambda: jittered(9), lambda: particles(9)])
def test_a_point_that_loses_its_support_flies_free(make):
    cloud, t = make(), Constant(0)
    V, x = nom.VectorFunctionSpace(cloud, radius=0.25), SpatialCoordinate(cloud)
    u, v = nom.Function(V), TestFunction(V)
    shot = np.argmin(np.linalg.norm(cloud.points - 0.5, axis=1))
    nom.Dt(u).values[shot] = (1000, 0)
    F = inner(nom.Dt(u, 2), v) * dx + inner(stress(u, 1, 1), grad(v)) * dx + nom.hourglass(u, v, 2)
    breaker = nom.BondBreaker(V, dot(jump(u), jump(u)) > dot(jump(x), jump(x)))
    nom.TimeStepper(F, u, t, breaker=breaker, solver_parameters={"ts_type": "central"}).solve(2)
    assert u.values[shot] == pytest.approx((2000, 0))
    assert not np.delete(u.values, shot, axis=0).any()
    damage = nom.damage(V).values
    assert damage[shot] == 1
    assert np.array_equal(damage > 0, np.linalg.norm(cloud.points - cloud.points[shot], axis=1) <= 0.25)
