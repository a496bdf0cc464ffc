"""Narrow gaps in a solid. No cell spans one if each point on one wall faces a point on the other."""

import numpy as np

from nom_firedrake.runtime.parallel import Array
from nom_firedrake.shapes.solids import Solid
from nom_firedrake.shapes.spacing import Sizing
from nom_firedrake.shapes.vectors import dot, edge_keys, norm, tree_of

_NARROW = 0.5  # in spacings


def images_across(solid: Solid, sizing: Sizing, x: Array, directions: Array) -> tuple[Array, Array, Array]:
    """The places that face points of the surface across a narrow gap, their triangles, and the rows of those points."""
    spacings = sizing(x)
    starts = x + (1e-5 * spacings + solid.rounding)[:, None] * directions
    gaps, opposite = solid.cast(starts, directions, _NARROW * spacings)
    rows = np.flatnonzero(np.isfinite(gaps) & (dot(directions, solid.normals[opposite]) < -0.9))
    rows = rows[~solid.inside(starts[rows] + 0.5 * gaps[rows, None] * directions[rows])]
    return *solid.closest(starts[rows] + gaps[rows, None] * directions[rows]), rows


def spanning(solid: Solid, sizing: Sizing, x: Array, cells: Array) -> Array:
    """Which cells join a point to the one that faces it. Where walls are curved, their centres may lie in the solid."""
    rows = np.unique(cells)
    if not len(rows):
        return np.zeros(0, bool)
    distances, nearest = tree_of(x[rows]).query(x[rows], [2])
    near = distances[:, 0] < _NARROW * sizing.given(solid.closest(x[rows])[0])
    a, b = rows[near], rows[nearest[near, 0]]
    middles, steps = (x[a] + x[b]) / 2, x[b] - x[a]
    across = ~solid.inside(middles) & (norm(solid.closest(middles)[0] - middles) > 0.4 * norm(steps))
    first, second = np.triu_indices(4, 1)
    return np.isin(edge_keys(cells[:, first], cells[:, second]), edge_keys(a[across], b[across])).sum(axis=1) > 0
