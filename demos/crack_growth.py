"""A notched glass plate under sudden tension, by bond-based peridynamics.

scripts/run demos/crack_growth.py [PETSc options, such as -ts_monitor]
"""

from typing import Any

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import nom_firedrake as nom

E, RHO, TOUGHNESS, TENSION = 72e9, 2440.0, 135.0, 12e6  # plane stress, in SI units
LENGTH, HEIGHT, NOTCH, SPACING = 0.1, 0.04, 0.05, 5e-4
HORIZON, END = 3.015 * SPACING, 42e-6

NU = 1 / 3  # the only Poisson's ratio that bonds between pairs give in plane stress
MICROMODULUS = 9 * E / (pi * HORIZON**3)
CRITICAL_STRETCH = np.sqrt(4 * pi * TOUGHNESS / (9 * E * HORIZON))
RAYLEIGH_SPEED = (0.862 + 1.14 * NU / (1 + NU)) / (1 + NU / (1 + NU)) * np.sqrt(E / (2 * (1 + NU) * RHO))


def main() -> dict[str, Any]:
    """Print the crack's speed and the energy balance, draw crack_growth.png and return the numbers."""
    grid = np.meshgrid(np.arange(SPACING / 2, LENGTH, SPACING), np.arange(SPACING / 2, HEIGHT, SPACING) - HEIGHT / 2)
    cloud = nom.PointCloud(np.stack(grid, axis=-1).reshape(-1, 2), SPACING**2)
    cloud.add_crack([(0, 0), (NOTCH, 0)])
    x = SpatialCoordinate(cloud)
    edges = cloud.mark_region("loaded edges", abs(x[1]) > HEIGHT / 2 - SPACING)
    V = nom.VectorFunctionSpace(cloud, radius=HORIZON)
    u, v, t = nom.Function(V, name="displacement"), TestFunction(V), Constant(0)

    length = sqrt(dot(jump(x), jump(x)))
    stretch = sqrt(dot(jump(x + u), jump(x + u))) / length - 1
    stored = MICROMODULUS * stretch**2 * length / 4 * nom.dB(V)  # each pair of points has two bonds
    work = TENSION / SPACING * sign(x[1]) * u[1] * dx(edges)
    kinetic = RHO / 2 * inner(nom.Dt(u), nom.Dt(u)) * dx
    F = RHO * inner(nom.Dt(u, 2), v) * dx + derivative(stored - work, u, v)

    breaker = nom.BondBreaker(V, stretch > CRITICAL_STRETCH)
    stepper = nom.TimeStepper(F, u, t, breaker=breaker, solver_parameters={"ts_type": "central"})
    stepper.dt /= 2  # so that a bond overshoots the critical stretch by little before it breaks

    capacity = MICROMODULUS * CRITICAL_STRETCH**2 * length / 4 * nom.dB(V)  # what the unbroken bonds can hold
    intact, history = nom.assemble(capacity), []

    def record(time: float) -> None:
        if stepper.ts.getStepNumber() % 20 == 0:
            tip = max(cloud.comm.allgather(cloud.points[nom.damage(V).values > 0.25, 0].max(initial=NOTCH)))
            history.append([time, tip, *map(nom.assemble, (work, stored, kinetic)), intact - nom.assemble(capacity)])

    stepper.solve(END, record)
    times, tips, done, *energies = np.array(history).T
    speed = np.max((tips[4:] - tips[:-4]) / (times[4:] - times[:-4]))
    imbalance = np.abs(sum(energies) - done).max() / done.max()
    PETSc.Sys.Print(f"The crack grew from {1e3 * NOTCH:.0f} mm to {1e3 * tips[-1]:.1f} mm.")
    PETSc.Sys.Print(f"Its top speed was {speed:.0f} m/s, against the Rayleigh speed of {RAYLEIGH_SPEED:.0f} m/s.")
    PETSc.Sys.Print(f"Stored, kinetic and fracture energy add up to the work done within {imbalance:.2%}.")

    figure, damage = Figure(figsize=(11.5, 3.2), layout="constrained"), nom.damage(V)
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    nom.plot(damage, axes=left)
    right.stackplot(1e6 * times, *energies, labels=("stored", "kinetic", "fracture"))
    right.plot(1e6 * times, done, "k", label="work")
    right.set(xlabel="t (µs)", ylabel="energy (J/m)")
    right.legend(loc="upper left")
    if COMM_WORLD.rank == 0:
        figure.savefig("crack_growth.png")
    return {
        "tips": tips,
        "speed": speed,
        "imbalance": imbalance,
        "work": done.max(),
        "fracture": energies[2][-1],
        "damage": damage,
    }


if __name__ == "__main__":
    main()
