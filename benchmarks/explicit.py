"""An explicit step of bond-based peridynamics, beside a plain C loop over the same bonds."""

import ctypes
from collections.abc import Iterator

import numpy as np
from firedrake import *
from pyop2.compilation import load

import nom_firedrake as nom
from benchmarks.common import Row, best, jittered

STEPS = 40

LOOP = """
#include <math.h>
#include <stdint.h>
void steps(int count, int n, double dt, const int64_t* start, const int* other, const double* x, const double* volume,
           double* u, double* v, double* a) {
    for (int step = 0; step < count; ++step) {
        for (int k = 0; k < n * D; ++k) v[k] += dt / 2 * a[k], u[k] += dt * v[k], a[k] = 0;
        for (int i = 0; i < n; ++i)
            for (int64_t e = start[i] + 1; e < start[i + 1]; ++e) {
                const int j = other[e];
                double y[D], before = 0, now = 0;
                for (int c = 0; c < D; ++c) {
                    const double r = x[j * D + c] - x[i * D + c];
                    y[c] = r + u[j * D + c] - u[i * D + c], before += r * r, now += y[c] * y[c];
                }
                const double pull = (1 / sqrt(before) - 1 / sqrt(now)) / 2;
                for (int c = 0; c < D; ++c)
                    a[i * D + c] += volume[j] * pull * y[c], a[j * D + c] -= volume[i] * pull * y[c];
            }
        for (int k = 0; k < n * D; ++k) v[k] += dt / 2 * a[k];
    }
}
"""


def compare(dim: int, n: int) -> Row:
    """Both take the same steps from the same state, and must end in the same one."""
    cloud = nom.PointCloud(jittered(n, dim), n**-dim)
    V, x, t = nom.VectorFunctionSpace(cloud, radius=3.015 / (n - 1)), SpatialCoordinate(cloud), Constant(0)
    u, v = nom.Function(V), TestFunction(V)
    nom.Dt(u).interpolate(1e-5 * x * sin(9 * x[0]))
    length = sqrt(dot(jump(x), jump(x)))
    stretch = sqrt(dot(jump(x + u), jump(x + u))) / length - 1
    F = inner(nom.Dt(u, 2), v) * dx + derivative(stretch**2 * length / 4 * nom.dB(V), u, v)
    stepper = nom.TimeStepper(F, u, t, solver_parameters={"ts_type": "central"})

    graph, state = V.operators.support.graph, [f.values.copy() for f in (u, nom.Dt(u), nom.Dt(u, 2))]
    loop = load(f"#define D {dim}\n{LOOP}", "c", ("-fno-fast-math", "-fno-math-errno"), ("-lm",), COMM_WORLD).steps
    arrays = [
        ctypes.c_void_p(a.ctypes.data) for a in (graph.indptr, graph.indices, cloud.points, cloud.volumes, *state)
    ]
    plain = best(lambda: loop(STEPS, len(graph), ctypes.c_double(stepper.dt), *arrays), 3)
    ours = best(lambda: stepper.solve(float(t) + STEPS * stepper.dt), 3)
    assert np.abs(u.values - state[0]).max() < 1e-6 * np.abs(u.values).max()
    bonds = STEPS * (len(graph.indices) - len(graph)) / 1e6
    speeds = f"{bonds / ours:.0f} million bonds a second", f"C {bonds / plain:.0f} million"
    return Row(
        f"{dim}D, {len(graph):,} points, a horizon of 3 spacings",
        *speeds,
        f"{ours / plain:.2f} times the time",
        "2 at most",
    )


def rows() -> Iterator[Row]:
    """The table."""
    yield compare(2, 316)
    yield compare(3, 32)
