"""The table of docs/validation.md: the paper's figures, the classic and the default scheme, and P1 elements.

scripts/run demos/validation.py [write]
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bar_and_beam
import cantilever
import maxwell_cavity
import nonlocal_diffusion
import nonlocal_elasticity
import numpy as np
import plate
import plate_with_hole
import poisson
import schrodinger
from firedrake import *

import nom_firedrake as nom

PAGE = Path(__file__).resolve().parents[1] / "docs" / "validation.md"
START, END = "<!-- table -->\n", "<!-- end of table -->\n"
DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
PAPER_AND_DEFAULT = (True, False)

#: A quantity, the paper's figure, and ours for the classic scheme, the default and P1 as far as they apply.
Rows = Iterator[tuple[str, str, list[str]]]


def p1_solution(a: Any, L: Any, bcs: Any) -> nom.Function:
    """Solve with Firedrake, and move the result to a cloud, where the same norm and stresses measure it."""
    u = Function(a.arguments()[0].function_space())
    solve(a == L, u, bcs=bcs, solver_parameters=DIRECT)
    cloud = nom.PointCloud.from_mesh(u.function_space().mesh())
    return nom.Function((nom.VectorFunctionSpace if u.ufl_shape else nom.FunctionSpace)(cloud)).interpolate(u)


def p1_eigenvalues(A: Any, bcs: Any, count: int) -> np.ndarray:
    """The lowest eigenvalues of a positive form, by Firedrake."""
    parameters = {"eps_gen_hermitian": None, "eps_target": 0, "st_type": "sinvert", "eps_tol": 1e-10}
    solver = LinearEigensolver(LinearEigenproblem(A, bcs=bcs), count, solver_parameters=parameters)
    solver.solve()
    return np.sort([solver.eigenvalue(i).real for i in range(count)])


def p1_space(mesh: Any, vector: bool = False) -> tuple[Any, Any, Any]:
    """Firedrake's P1 space, with its trial and test function."""
    V = (VectorFunctionSpace if vector else FunctionSpace)(mesh, "CG", 1)
    return V, TrialFunction(V), TestFunction(V)


def relative(u: nom.Function, exact: Any) -> float:
    """The relative nodal L2 error."""
    return nom.errornorm(exact, u) / nom.norm(exact)


def convergence(intervals: Any, *columns: Any) -> list[str]:
    """For each column of errors, the last one and the least-squares rate."""
    return [
        f"{errors[-1]:.1e} ({-np.polyfit(np.log(intervals), np.log(errors), 1)[0]:.2f})"
        if max(errors) > 1e-9
        else "exact"
        for errors in columns
    ]


def bar_and_beam_rows() -> Rows:
    """The bar and the beam."""
    demo, p1 = bar_and_beam, []
    for n in demo.SIZES:
        V, u, v = p1_space(UnitIntervalMesh(n))
        u = p1_solution(demo.EA * u.dx(0) * v.dx(0) * dx, demo.P * v * ds(demo.RIGHT), DirichletBC(V, 0, demo.LEFT))
        p1.append(relative(u, demo.P * SpatialCoordinate(u.function_space().mesh())[0] / demo.EA))
    for name, problem, more in (("Bar", demo.bar, [p1]), ("Beam", demo.beam, [])):
        ours = [[relative(*problem(n, paper)) for n in demo.SIZES] for paper in PAPER_AND_DEFAULT]
        yield f"{name}, {demo.SIZES[-1] + 1} points", "(about 1)", convergence(demo.SIZES, *ours, *more)


def oscillator_rows() -> Rows:
    """The oscillator's lowest eigenvalue."""
    demo = schrodinger
    for spacing in ("even", "uneven"):
        values = []
        for n in demo.SIZES:
            mesh = demo.line(n, spacing == "even")
            (V, u, v), (x,) = p1_space(mesh), SpatialCoordinate(mesh)
            H = (inner(grad(u), grad(v)) + x**2 * u * v) / 2 * dx
            ours = [demo.oscillator(mesh, paper).eigenvalue(0) for paper in PAPER_AND_DEFAULT]
            values.append([*ours, *p1_eigenvalues(H, DirichletBC(V, 0, "on_boundary"), 1)])
        name = f"Oscillator, {demo.SIZES[-1] + 1} {spacing} points: absolute error of the lowest eigenvalue"
        yield name, "(about 2)", convergence(demo.SIZES, *abs(np.array(values).T - 0.5))


def poisson_rows() -> Rows:
    """Poisson's equation."""
    sizes, p1 = poisson.SIZES, []
    for n in sizes:
        V, u, v = p1_space(UnitSquareMesh(n - 1, n - 1))
        f = div(grad(poisson.solution(*SpatialCoordinate(V.mesh()))))
        u = p1_solution(inner(grad(u), grad(v)) * dx, -f * v * dx, DirichletBC(V, 0, "on_boundary"))
        p1.append(relative(u, poisson.solution(*SpatialCoordinate(u.function_space().mesh()))))
    ours = [[poisson.on_square(n, paper)[1] for n in sizes] for paper in PAPER_AND_DEFAULT]
    yield f"Poisson, {sizes[-1]} x {sizes[-1]} points", "(0.9567)", convergence(np.array(sizes) - 1, *ours, p1)


def plate_rows() -> Rows:
    """The Kirchhoff plate."""
    n = plate.SIZES[-1]
    ours = [[plate.error(plate.deflection(size, paper)) for size in plate.SIZES] for paper in PAPER_AND_DEFAULT]
    yield f"Simply supported plate, {n + 1} x {n + 1} points", "", convergence(plate.SIZES, *ours)
    centres = [plate.deflection(n, paper, clamped=True).at(0.5, 0) for paper in PAPER_AND_DEFAULT]
    yield "Clamped plate: error of the centre deflection", "", [f"{w / plate.CLAMPED - 1:.2%}" for w in centres]


def cantilever_rows() -> Rows:
    """The cantilever."""
    demo, errors = cantilever, []
    for n in demo.SIZES:
        mesh = demo.rectangle(n)
        (V, u, v), (exact, sigma) = p1_space(mesh, vector=True), demo.exact_fields(*SpatialCoordinate(mesh))
        load = dot(sigma * FacetNormal(mesh), v) * ds(demo.RIGHT)
        p1 = p1_solution(inner(demo.stress(u), grad(v)) * dx, load, DirichletBC(V, exact, demo.LEFT))
        errors.append([demo.errors_of(u) for u in (*(demo.displacement(n, paper) for paper in PAPER_AND_DEFAULT), p1)])
    displacements, stresses = np.array(errors).T
    yield f"Cantilever, spacing D/{demo.SIZES[-1]}: displacement", "(0.882)", convergence(demo.SIZES, *displacements)
    yield f"Cantilever, spacing D/{demo.SIZES[-1]}: stress", "", convergence(demo.SIZES, *stresses)


def hole_rows() -> Rows:
    """The plate with a hole."""
    demo = plate_with_hole
    for (rings, rays), published in zip(demo.SIZES, ("0.0803", "0.0371", "0.0217"), strict=True):
        mesh = demo.quarter(rings, rays)
        V, u, v = p1_space(mesh, vector=True)
        traction = demo.stress(demo.kirsch(*SpatialCoordinate(mesh))) * FacetNormal(mesh)
        bcs = [DirichletBC(V.sub(0), 0, demo.LEFT), DirichletBC(V.sub(1), 0, demo.BOTTOM)]
        p1 = p1_solution(inner(demo.stress(u), grad(v)) * dx, dot(traction, v) * ds(demo.OUTSIDE, degree=6), bcs)
        fields = (*(demo.displacement(rings, rays, paper) for paper in PAPER_AND_DEFAULT), p1)
        errors, peaks = zip(*map(demo.measure, fields), strict=True)
        yield f"Plate with a hole, {rings * rays:,} points", published, [f"{error:.1e}" for error in errors]
    yield f"Plate with a hole, {rings * rays:,} points: peak stress, exactly 3", "", [f"{peak:.3f}" for peak in peaks]


def cavity_rows() -> Rows:
    """The Maxwell cavity."""
    n, exact = maxwell_cavity.SIZE, maxwell_cavity.EXACT * np.pi**2
    V, u, v = p1_space(UnitSquareMesh(n, n), vector=True)
    walls = [DirichletBC(V.sub(1), 0, (1, 2)), DirichletBC(V.sub(0), 0, (3, 4))]
    solvers = [maxwell_cavity.cavity(n, paper) for paper in PAPER_AND_DEFAULT]
    spectra = [[solver.eigenvalue(i) for i in range(len(exact))] for solver in solvers]
    spectra.append(p1_eigenvalues((curl(u) * curl(v) + div(u) * div(v)) * dx, walls, len(exact)))
    name = f"Maxwell cavity, {n + 1} x {n + 1} points: largest error of six eigenvalues"
    yield name, "", [f"{abs(values / exact - 1).max():.2%}" for values in spectra]


def nonlocal_elasticity_rows() -> Rows:
    """Nonlocal elasticity."""
    demo = nonlocal_elasticity
    cloud = nom.PointCloud.from_mesh(UnitSquareMesh(demo.SIZE, demo.SIZE))
    spaces = [nom.VectorFunctionSpace(cloud, scheme=scheme) for scheme in ("classic", None)]
    for shape in demo.REACH:
        name = f"Nonlocal elasticity, {shape}, l = {demo.LENGTHS[-1]}: distance from local elasticity (rate in l)"
        yield name, "", convergence(1 / np.array(demo.LENGTHS), *(demo.departures(V, shape)[1] for V in spaces))


def nonlocal_diffusion_rows() -> Rows:
    """Nonlocal diffusion, which has no derivatives and so is the same in both schemes."""
    demo = nonlocal_diffusion
    spaces, n = [demo.space(n) for n in demo.SIZES], demo.SIZES[-1]
    for number, problem in ((1, demo.transient), (2, demo.steady)):
        cells = convergence(demo.SIZES, [relative(*problem(V)) for V in spaces])
        yield f"Nonlocal diffusion, equation {number}, {n} x {n} points", "", cells * 2


EXAMPLES = (
    bar_and_beam_rows,
    oscillator_rows,
    poisson_rows,
    plate_rows,
    cantilever_rows,
    hole_rows,
    cavity_rows,
    nonlocal_elasticity_rows,
    nonlocal_diffusion_rows,
)


def main(page: Path | None = None) -> str:
    """Print the table and return it; given a page, also put it there in place of the one between the markers."""
    if page is not None:
        before, _, rest = page.read_text(encoding="utf-8").partition(START)
        _, marker, after = rest.partition(END)
        if not marker:
            raise ValueError(f"{page} needs a line {START.strip()} and, below it, a line {END.strip()}.")
    table = "| Example | Paper | Classic | Default | P1 elements |\n|---|---|---|---|---|\n"
    PETSc.Sys.Print(table, end="")
    for rows in EXAMPLES:
        for name, published, ours in rows():
            line = "| " + " | ".join([name, published, *ours, *[""] * (3 - len(ours))]) + " |\n"
            PETSc.Sys.Print(line, end="")
            table += line
    if page is not None and COMM_WORLD.rank == 0:
        page.write_text(f"{before}{START}\n{table}\n{END}{after}", encoding="utf-8")
    return table


if __name__ == "__main__":
    main(PAGE if "write" in sys.argv else None)
