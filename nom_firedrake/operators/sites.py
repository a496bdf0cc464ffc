"""Sites: places of integration whose values or gradients are not simply those of a point.

A point on an interface between regions has a site for each side. A point beside a crack has one whose gradient is
the mean over its pieces of the cut cells. The faces of a crack, and the boundary facets that it cuts, have sites
between the points.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from nom_firedrake.geometry import _cells
from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.operators.graph import Graph, Stencil
from nom_firedrake.runtime.parallel import Array, anywhere


@dataclass(frozen=True, eq=False)
class Sites:
    """This rank's sites of one kind.

    Attributes:
        points: the owned point that each belongs to, and whose derivatives it takes unless it has its own.
        x: their coordinates.
        values: how a field's value is found at each.
        gradient: how its gradient is, or None.
    """

    points: Array
    x: Array
    values: Stencil
    gradient: Stencil | None

    def __len__(self) -> int:
        return len(self.points)


@dataclass(frozen=True, eq=False)
class VolumeSites(Sites):
    """A site for each zone that a point on an interface or beside a crack has volume in.

    The gradient is the mean over that volume, so it satisfies the divergence theorem zone by zone.

    Attributes:
        cut: which belong to a point beside a crack.
        neighbours: each one's point, and then the other points of its cells in the zone.
    """

    gradient: Stencil
    volumes: Array
    zones: Array
    cut: Array
    neighbours: Graph


def values_at(points: Array) -> Stencil:
    """The values of sites that lie at points."""
    return Stencil(Graph(np.arange(len(points) + 1), points), np.ones((len(points), 1)))


def volume_sites(geometry: Geometry) -> VolumeSites | None:
    """The sites that stand for some points under ``dx``, or None if no rank has any. Collective."""
    known = _volume_sites.setdefault(geometry, {})
    if len(geometry.cracks) not in known:
        known[len(geometry.cracks)] = _find_volume_sites(geometry)
    return known[len(geometry.cracks)]


def node_sites(geometry: Geometry, nodes: Array, points: Array, slopes: bool) -> Sites:
    """Sites at some nodes of the cut, for the owners of the given global points. Collective."""
    cut, points = geometry.cut, (points - geometry.layout.start).astype(np.int32)
    assert cut is not None
    first = geometry.localise(cut.points[nodes])
    gradient = _stencil_of(geometry, first, [slope[nodes] for slope in cut.slopes]) if slopes else None
    return Sites(points, cut.x[nodes], _stencil_of(geometry, first, [cut.values[nodes]]), gradient)


def _stencil_of(geometry: Geometry, first: Array, matrices: list[csr_array]) -> Stencil:
    """A stencil with a slot for each matrix, whose columns are global numbers. Collective."""
    rows, numbers, weights = _terms(matrices)
    return Stencil.summed(first, rows, geometry.localise(numbers), weights)


def _terms(matrices: list[csr_array]) -> tuple[Array, Array, Array]:
    """The rows, columns and values of some matrices' entries, with each matrix's values in a column of their own."""
    parts, units = [matrix.tocoo() for matrix in matrices], np.eye(len(matrices))
    return (
        np.concatenate([part.row for part in parts]),
        np.concatenate([part.col for part in parts]).astype(np.int64),
        np.concatenate([np.outer(part.data, unit) for part, unit in zip(parts, units, strict=True)]),
    )


def _find_volume_sites(geometry: Geometry) -> VolumeSites | None:
    cells, cut, layout, zones = geometry.cells, geometry.cut, geometry.layout, geometry.zones
    if cells is None or (cut is None and zones.count == 1):
        return None
    # Terms of the volumes and of the moments, under the key point * zones + zone.
    parts = [] if cut is None else [_cut_terms(geometry)]
    beside, whole = np.zeros(layout.size, bool), np.ones(len(cells), bool)
    if cut is not None:
        beside[cells[cut.replaced]] = beside[parts[0][0] // zones.count] = True
        whole = ~cut.replaced
    special = np.zeros(layout.size, bool)
    special[: layout.owned] = beside[: layout.owned] | (zones.of_points < 0)
    if not anywhere(geometry.comm, special.any()):
        return None
    near = np.flatnonzero(special[cells].any(axis=1))
    cell, corner = np.nonzero(special[nodes := cells[near]])
    keys = nodes[cell, corner].astype(np.int64) * zones.count + zones.of_cells[near[cell]]
    members = np.repeat(keys, cells.shape[1]), nodes[cell].ravel()
    keys, cell, corner = (array[whole[near[cell]]] for array in (keys, cell, corner))
    volumes = _cells.corner_volumes(geometry.x, geometry.period, nodes)[cell, corner]
    moments = _cells.corner_moments(geometry.x, geometry.period, nodes)[cell, corner].reshape(-1, geometry.dim)
    parts.append((keys, volumes, np.repeat(keys, cells.shape[1]), nodes[cell].ravel(), moments))

    keys, volumes, rows, columns, moments = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    keys, site = np.unique(keys, return_inverse=True)
    points, volumes = (keys // zones.count).astype(np.int32), np.bincount(site, volumes, len(keys)).astype(float)
    rows = np.searchsorted(keys, rows)
    # A zone of flat cells, as reconstruction can leave, has no volume to take a mean over.
    moments /= np.where(volumes != 0, volumes, np.inf)[rows, None]
    gradient, known = Stencil.summed(points, rows, columns, moments), np.isin(members[0], keys)
    ring = Stencil.summed(points, np.searchsorted(keys, members[0][known]), members[1][known], np.ones((0, 1))).graph
    return VolumeSites(
        points, geometry.x[points], values_at(points), gradient, volumes, keys % zones.count, beside[points], ring
    )


def _cut_terms(geometry: Geometry) -> tuple[Array, Array, Array, Array, Array]:
    """What the cut's simplices add: keys with volumes, and keys with local points and moments. Collective."""
    cut, layout, dim = geometry.cut, geometry.layout, geometry.dim
    assert cut is not None
    count, corners = len(cut.simplices), cut.simplices.ravel()

    def over_corners(weights: Array) -> csr_array:
        return csr_array((weights.ravel(), corners, np.arange(count + 1) * (dim + 1)), shape=(count, len(cut.x)))

    volumes = _cells.corner_volumes(cut.x, geometry.period, cut.simplices)
    moments = _cells.corner_moments(cut.x, geometry.period, cut.simplices)[:, 0]
    shares = (over_corners(np.ones(len(corners))) @ cut.shares).tocoo()
    mine = (layout.start <= shares.col) & (shares.col < layout.start + layout.owned)
    simplex, point = shares.row[mine], shares.col[mine].astype(np.int64) - layout.start
    keys, site = np.unique(point * geometry.zones.count + cut.zones[simplex], return_inverse=True)
    to_sites = csr_array((shares.data[mine], (site, simplex)), shape=(len(keys), count))
    rows, numbers, weights = _terms([to_sites @ over_corners(moments[:, :, k]) @ cut.values for k in range(dim)])
    return keys, to_sites @ volumes[:, 0], keys[rows], geometry.localise(numbers), weights


_volume_sites: WeakKeyDictionary[Geometry, dict[int, VolumeSites | None]] = WeakKeyDictionary()
