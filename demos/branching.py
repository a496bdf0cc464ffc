"""A crack in a suddenly pulled glass plate runs straight and then forks, after Bobaru and Zhang (2015)."""

import numpy as np
from firedrake import *
from mpi4py import MPI

import nom_firedrake as nom

E, rho, toughness, tension = 72e9, 2440, 3.8, 2e6  # in SI units and plane stress
h = 0.1 / PETSc.Options().getInt("n", 300)
points = np.stack(np.meshgrid(np.arange(h / 2, 0.1, h), np.arange(h / 2, 0.04, h) - 0.02), axis=-1).reshape(-1, 2)
cloud = nom.PointCloud(points, h**2)
cloud.add_crack([(-h, 0), (0.05, 0)])
V, (x, y) = nom.VectorFunctionSpace(cloud, radius=3.015 * h), SpatialCoordinate(cloud)
u, v, t = nom.Function(V), TestFunction(V), Constant(0)

load = tension / h * sign(y) * v[1] * dx(cloud.mark_region("edges", abs(y) > 0.02 - h))
F = rho * inner(nom.Dt(u, 2), v) * dx + derivative(nom.models.bond_based(u, E, "stress"), u, v) - load
critical = nom.models.critical_stretch(V, E, toughness, plane="stress")
breaker = nom.BondBreaker(V, And(nom.models.stretch(u) > critical, abs(avg(y)) < 0.02 - 3 * h))  # the edges hold
stepper = nom.TimeStepper(F, u, t, breaker=breaker, solver_parameters={"ts_type": "central"})

tips = []
for microseconds in range(2, 43, 2):
    stepper.solve(1e-6 * microseconds)
    cracked = cloud.points[nom.damage(V).values > 0.3]
    tips.append(cloud.comm.allreduce(cracked[:, 0].max(initial=0.05), MPI.MAX))

fork = cloud.comm.allreduce(cracked[abs(cracked[:, 1]) < 2 * h, 0].max(initial=0.05), MPI.MAX)
spread = [cloud.comm.allreduce((side * cracked[:, 1]).max(initial=0), MPI.MAX) for side in (-1, 1)]
PETSc.Sys.Print(f"The crack forks {1e3 * (fork - 0.05):.1f} mm past the notch, against 15 to 25 mm.")
PETSc.Sys.Print(f"Its branches reach {1e3 * spread[0]:.1f} mm below the notch and {1e3 * spread[1]:.1f} mm above.")
rayleigh = 0.9194 * np.sqrt(3 * E / (8 * rho))  # for the bonds' Poisson's ratio of 1/3
PETSc.Sys.Print(f"Its top speed is {np.diff(tips).max() / 2e-6:.0f} m/s, against the Rayleigh speed of {rayleigh:.0f}.")
nom.plot(nom.damage(V), path="branching.png")
