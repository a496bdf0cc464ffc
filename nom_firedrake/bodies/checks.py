"""Refusal of points and volumes that cannot make a cloud."""

import numpy as np
from mpi4py import MPI

from nom_firedrake.bodies.body import Body, describe_point
from nom_firedrake.runtime.parallel import Array, Comm, combine, refuse


def refuse_points(comm: Comm, bad: Array, numbers: Array, points: Array, message: str) -> None:
    """Raise on every rank if a point is bad. ``{point}`` in the message is the bad one with the least number."""
    rows = np.flatnonzero(bad)
    first = None
    if len(rows):
        row = rows[np.argmin(numbers[rows])]
        first = (int(numbers[row]), describe_point(numbers[row], points[row]), len(rows))
    found = [entry for entry in comm.allgather(first) if entry]
    if found:
        others = sum(count for *_, count in found) - 1
        text = message.replace("{point}", min(found)[1] + (f" (and {others} more)" if others else ""))
        raise ValueError(text[0].upper() + text[1:])


def bounding_box(comm: Comm, points: Array) -> tuple[Array, Array]:
    """The least and the greatest coordinates on all ranks."""
    return (
        combine(comm, [column.min(initial=np.inf) for column in points.T], MPI.MIN),
        combine(comm, [column.max(initial=-np.inf) for column in points.T], MPI.MAX),
    )


def check_body(comm: Comm, body: Body) -> None:
    """Refuse an empty or flat body, coordinates that are not finite, and volumes that are not positive."""
    points, dim = body.points, body.points.shape[1]
    total = comm.allreduce(len(points))
    if total <= dim:
        raise ValueError(f"A cloud in {dim}D needs at least {dim + 1} points, and {total} were given.")
    message = "{point} has a NaN or infinite coordinate. Correct it or leave the point out."
    refuse_points(comm, ~np.all(np.isfinite(points), axis=1), body.numbers, points, message)
    if body.volumes is not None:
        message = "{point} has a volume that is not positive and finite. Give each point its share of the body."
        refuse_points(comm, ~(np.isfinite(body.volumes) & (body.volumes > 0)), body.numbers, points, message)
    lo, hi = bounding_box(comm, points)
    if body.period is not None:
        _check_period(comm, body, lo)
    centred = points - (lo + hi) / 2
    mean = combine(comm, np.ones(len(points)) @ centred) / total
    spread = np.linalg.eigvalsh(combine(comm, centred.T @ centred) / total - np.outer(mean, mean))
    rank = int(np.sum(spread > 1e-14 * spread[-1]))
    if 0 < rank < dim:
        raise ValueError(
            f"The points of this {dim}D array all lie {'on a line' if rank == 1 else 'in a plane'}. "
            f"Give {rank} coordinate{'s' * (rank - 1)} for each point; curves and surfaces in space are not supported."
        )


def _check_period(comm: Comm, body: Body, lo: Array) -> None:
    assert body.period is not None
    refuse(comm, None if np.all(np.isfinite(body.period) & (body.period >= 0)) else "A period must be positive.")
    beyond = (body.period > 0) & (body.points - lo > body.period * (1 - 1e-9))
    message = (
        "{point} lies a whole period or more from the first points, so it is a duplicate or an image. "
        "Leave out the points of one side."
    )
    refuse_points(comm, np.asarray(beyond.any(axis=1)), body.numbers, body.points, message)
