"""An elastic pulse in a steel strip that wraps round, by explicit central differences.

scripts/run demos/wave.py [PETSc options, such as -ts_monitor]
"""

from typing import Any

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import nom_firedrake as nom

E, RHO = 210e9, 7850.0  # Poisson's ratio is 0, so the pulse travels at sqrt(E / rho) whatever the strip's width
LENGTH, WIDTH, SPACING = 1.0, 0.04, 0.0025
STEPS = 1000


def main() -> dict[str, Any]:
    """Print the speed and the drift of the energy, draw wave.png and return the numbers."""
    along, across = np.arange(0, LENGTH, SPACING), np.linspace(0, WIDTH, round(WIDTH / SPACING) + 1)
    cloud = nom.PointCloud(np.stack(np.meshgrid(along, across), axis=-1).reshape(-1, 2), period=(LENGTH, None))
    V, (x, _) = nom.VectorFunctionSpace(cloud), SpatialCoordinate(cloud)
    u, v, t, c = nom.Function(V, name="displacement"), TestFunction(V), Constant(0), sqrt(E / RHO)

    pulse = as_vector([1e-6 * exp(-(((x - 0.4) / 0.08) ** 2)), 0])
    u.interpolate(pulse)
    nom.Dt(u).interpolate(-c * pulse.dx(0))

    stored = E / 2 * inner(sym(grad(u)), sym(grad(u))) * dx + nom.hourglass(u, u, E / 2)
    energy = stored + RHO / 2 * inner(nom.Dt(u), nom.Dt(u)) * dx
    F = RHO * inner(nom.Dt(u, 2), v) * dx + derivative(stored, u, v)
    stepper = nom.TimeStepper(F, u, t, solver_parameters={"ts_type": "central"})

    # The pulse's place on the ring is the phase of its first Fourier coefficient.
    waves = [u[0] * wave(2 * pi * x / LENGTH) * dx for wave in (sin, cos)]
    line = np.column_stack([along, np.full_like(along, WIDTH / 2)])
    history, profiles = [], {}

    def record(time: float) -> None:
        if stepper.ts.getStepNumber() % 10 == 0:
            history.append((time, np.arctan2(*map(nom.assemble, waves)), nom.assemble(energy)))
        if stepper.ts.getStepNumber() in (0, 100, STEPS):
            profiles[f"t = {1e6 * time:.0f} µs"] = u.at(line)[:, 0]

    stepper.solve(STEPS * stepper.dt, record)
    times, phases, energies = np.array(history).T
    speed = np.polyfit(times, np.unwrap(phases), 1)[0] * LENGTH / (2 * pi)
    drift = np.abs(energies / energies[0] - 1).max()
    PETSc.Sys.Print(f"{stepper.ts.getStepNumber()} steps of {stepper.dt:.3e} s")
    PETSc.Sys.Print(f"speed {speed:.1f} m/s, exact {c:.1f} m/s; the energy drifts by {drift:.1e}")

    figure = Figure(figsize=(9.5, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    for label, profile in profiles.items():
        left.plot(along, 1e6 * profile, label=label)
    left.set(xlabel="x (m)", ylabel="displacement (µm)")
    left.legend()
    right.plot(1e6 * times, energies / energies[0] - 1)
    right.set(xlabel="t (µs)", ylabel="relative change of the energy")
    if COMM_WORLD.rank == 0:
        figure.savefig("wave.png")
    return {"speed": speed, "drift": drift, "steps": stepper.ts.getStepNumber()}


if __name__ == "__main__":
    main()
