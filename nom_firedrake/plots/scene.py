"""What a plot shows of a cloud."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from nom_firedrake.bodies.cells import FACES
from nom_firedrake.geometry._cells import match_faces
from nom_firedrake.geometry.cracks import crack_walls
from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.geometry.piece import on_first_rank, whole_piece
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.search._search import crossings


@dataclass
class Scene:
    """A whole cloud with one value at each point.

    Attributes:
        moves: ``(n, d)`` displacements.
        cells: those over which colour may be blended: no crack or broken bond parts them, and their values are finite.
    """

    points: Array
    values: Array
    moves: Array
    cells: Array
    cracks: list[Array]

    @property
    def loose(self) -> Array:
        """A mask of the points that are in no cell."""
        return np.bincount(self.cells.ravel(), minlength=len(self.points)) == 0

    def surface(self) -> Array:
        """The faces that have a cell on one side only."""
        faces = FACES[self.points.shape[1], self.cells.shape[1]]
        if not len(self.cells):
            return faces[:0]
        across, _ = match_faces(np.ascontiguousarray(self.cells, np.int32), faces, len(self.points))
        cell, side = np.nonzero(across == -1)
        return np.take_along_axis(self.cells[cell], faces[side], axis=1)


def gather_scene(geometry: Geometry, values: Array, moves: Array | None = None) -> Scene:
    """The scene on the first rank, and an empty one on the others. Collective."""
    layout, walls = geometry.layout, crack_walls(geometry)
    moves = np.zeros_like(geometry.points) if moves is None else moves
    piece = whole_piece(geometry, [values, moves, geometry.inward, layout.numbers[: layout.owned]])
    values, moves, inward, numbers = piece.values
    cells = np.empty((0, geometry.dim + 1), int) if piece.cells is None else piece.cells
    broken = on_first_rank(geometry.comm, geometry.breaks.pairs())
    broken = broken[:, 0] * layout.total + broken[:, 1]

    parted, x = ~np.isfinite(values)[cells].all(axis=1), piece.points + inward
    for a, b in combinations(cells.T, 2):
        if len(walls) and len(cells):
            parted |= crossings(walls, x[a], x[b] - x[a], geometry.period)
        if len(broken):
            parted |= np.isin(numbers[a] * layout.total + numbers[b], broken)
    return Scene(piece.points, values, moves, cells[~parted], geometry.cracks)
