"""Points, cells and values in one self-contained piece, as viewers need them."""

from dataclasses import dataclass

import numpy as np

from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.runtime.parallel import Array, Comm, Route


@dataclass
class Piece:
    """Points in the order of the user's numbers, and then the images that close the cells across a periodic seam.

    Attributes:
        numbers: the user's number of each point.
        images: bit k is set for a point that is moved by the period of axis k.
        copies: which points are images, or belong to another piece.
        values: ``(n, ...)`` arrays.
        cells: ``(m, width)`` rows of the points, or None.
    """

    points: Array
    numbers: Array
    images: Array
    copies: Array
    values: list[Array]
    cells: Array | None


def own_piece(geometry: Geometry, values: list[Array]) -> Piece:
    """This rank's points and cells, with the values given for the owned points. Collective."""
    layout, axes = geometry.layout, np.arange(geometry.dim)
    numbers = layout.gather(geometry.numbers).astype(np.int64)
    cells = np.empty((0, 1), int) if geometry.cells is None else geometry.cells[geometry.owns(geometry.cells)]
    nodes = cells.astype(np.int64)
    if geometry.period.any():
        moves = np.rint((geometry.corners(cells) - geometry.x[cells]) / np.where(geometry.period, geometry.period, 1))
        # Always towards the far side, so that the seam is straight.
        nodes += layout.size * ((moves > moves.min(axis=1, keepdims=True)) @ (1 << axes))
    used = np.zeros(layout.size << geometry.dim, bool)
    used[: layout.owned] = used[nodes] = True
    images, local = np.divmod(kept := np.flatnonzero(used), max(layout.size, 1))
    order = np.lexsort((numbers[local], images))
    images, local = images[order], local[order]
    row = np.empty(len(used), np.int64)
    row[kept[order]] = np.arange(len(order))
    return Piece(
        np.where(images[:, None] >> axes & 1, geometry.x[local] + geometry.period, geometry.x[local]),
        numbers[local],
        images,
        (images > 0) | (local >= layout.owned),
        [layout.gather(array)[local] for array in values],
        None if geometry.cells is None else row[nodes],
    )


def whole_piece(geometry: Geometry, values: list[Array]) -> Piece:
    """The whole cloud on the first rank, and an empty piece on the others. Collective."""
    comm, piece = geometry.comm, own_piece(geometry, values)
    if comm.size == 1:
        return piece
    keys = piece.images * (max(comm.allgather(piece.numbers.max(initial=0))) + 1) + piece.numbers
    distinct, first = np.unique(on_first_rank(comm, keys), return_index=True)
    points, numbers, images, *values = (
        on_first_rank(comm, array)[first] for array in (piece.points, piece.numbers, piece.images, *piece.values)
    )
    cells = None if piece.cells is None else np.searchsorted(distinct, on_first_rank(comm, keys[piece.cells]))
    return Piece(points, numbers, images, images > 0, values, cells)


def on_first_rank(comm: Comm, rows: Array) -> Array:
    """The rows of all ranks on the first, and none on the others. Collective."""
    return Route(comm, np.zeros(len(rows), int)).send(rows)
