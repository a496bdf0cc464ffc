"""Miehe's notched square under tension, by a phase field that bounds keep from healing.

scripts/run demos/notched_tension.py [PETSc options]
"""

import numpy as np
from firedrake import *

import nom_firedrake as nom

E, nu, toughness, length = 210.0, 0.3, 0.0027, 0.015  # kN and mm, in plane strain
mu, lam = E / (2 + 2 * nu), E * nu / (1 + nu) / (1 - 2 * nu)

half = np.append(np.arange(8) * 0.005, np.geomspace(0.04, 0.5, 14))  # points are close along the crack's path
xs = np.append(0.5 - half[:0:-1], np.linspace(0.5, 1, 81))
cloud = nom.PointCloud.from_mesh(TensorRectangleMesh(xs, 0.5 + np.append(-half[:0:-1], half)))
cloud.add_crack([(0, 0.5), (0.5, 0.5)])
V, Q = nom.VectorFunctionSpace(cloud), nom.FunctionSpace(cloud)
u, p, before, lift = nom.Function(V), nom.Function(Q, name="phase field"), nom.Function(Q), Constant(0)

intact = (1 - p) ** 2 + 1e-7
elastic = intact * (mu * inner(sym(grad(u)), sym(grad(u))) + lam / 2 * div(u) ** 2) * dx
elastic += nom.hourglass(u, u, mu * intact)
surface = toughness / 2 * (p**2 / length + length * inner(grad(p), grad(p))) * dx
surface += nom.hourglass(p, p, toughness * length)
bcs = [nom.DirichletBC(V, 0, 3), nom.DirichletBC(V.sub(1), lift, 4)]
deform = nom.NonlinearVariationalSolver(nom.NonlinearVariationalProblem(derivative(elastic, u), u, bcs))
crack = nom.NonlinearVariationalSolver(nom.NonlinearVariationalProblem(derivative(elastic + surface, p), p))

forces = [0.0]
for height in np.append(np.arange(1, 11) * 5e-4, 5e-3 + np.arange(1, 80) * 2.5e-5):
    lift.assign(height)
    before.assign(p)
    for _ in range(100):  # minimise over u and over p in turn
        last = p.copy(deepcopy=True)
        deform.solve()
        crack.solve(bounds=(before, 1))
        if nom.norm(p - last) < 1e-4:
            break
    forces.append(2 * nom.assemble(elastic) / height)
    if forces[-1] < 0.95 * max(forces):  # the crack is running
        break

nom.plot(p, path="notched_tension.png")
PETSc.Sys.Print(f"Peak load: {max(forces):.3f} kN; Miehe, Hofacker and Welschinger (2010): 0.701 kN")
