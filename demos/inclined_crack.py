"""The stress intensity factors of an inclined crack in a wide plate under tension.

scripts/run demos/inclined_crack.py [PETSc options]
"""

import numpy as np
from firedrake import *

import nom_firedrake as nom

E, nu, tension = 1.0, 0.3, 1.0  # plane stress
a, angle = 1.0, np.radians(30)  # the crack's half length, and its angle to the x axis

# A square of side 40: 20 spacings to the half crack in the middle, and ever coarser outside.
half = np.append(np.linspace(0, 1.5, 31), 1.5 + 18.5 * np.geomspace(0.003, 1, 36))
lines = np.append(-half[:0:-1], half)
cloud = nom.PointCloud.from_mesh(TensorRectangleMesh(lines, lines))
tip = a * np.array([np.cos(angle), np.sin(angle)])
crack = cloud.add_crack([-tip, tip])  # it cuts through the cells
x, y = SpatialCoordinate(cloud)
cloud.mark_boundary("corner", x + y < -40 + 1e-9)

V = nom.VectorFunctionSpace(cloud)
u, v = nom.Function(V, name="displacement"), TestFunction(V)
mu = E / (2 * (1 + nu))
stress = 2 * mu * sym(grad(u)) + E * nu / (1 - nu**2) * div(u) * Identity(2)
F = inner(stress, grad(v)) * dx + nom.hourglass(u, v, 2 * mu) - tension * v[1] * ds(4)
nom.solve(F == 0, u, bcs=[nom.DirichletBC(V.sub(1), 0, 3), nom.DirichletBC(V.sub(0), 0, "corner")])

pull = nom.Function(nom.FunctionSpace(cloud), name="stress along y").interpolate(stress[1, 1])
if axes := nom.plot_deformed(u, 0.05, pull, vmin=0, vmax=2.5):
    axes.set(xlim=(-2.2, 1.2), ylim=(-0.3, 2.3))
    axes.figure.savefig("inclined_crack.png", dpi=150)

factors = np.array(nom.stress_intensity(u, crack, E, nu, plane="stress"))
exact = tension * np.sqrt(pi * a) * np.cos(angle) * np.array([np.cos(angle), np.sin(angle)])
PETSc.Sys.Print(f"K_I and K_II at the two tips: {factors.round(4).tolist()}; in an infinite plate: {exact.round(4)}")
