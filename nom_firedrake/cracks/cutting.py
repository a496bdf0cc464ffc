"""The steps from a body's cracks to its `Cut`."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from nom_firedrake.cracks.checks import check_cracks_open
from nom_firedrake.cracks.extrapolation import Extrapolation, links_of
from nom_firedrake.cracks.opening import Opened, incidence, open_cracks
from nom_firedrake.cracks.patch import Patch, gather_patch
from nom_firedrake.cracks.sides import Sides, find_sides, greatest
from nom_firedrake.geometry.cut import Cut
from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.runtime.progress import stage

RAMP, POW = 0.0, 1.0


class NewPoints(NamedTuple):
    """Points that a side needs: each on an edge, from the point that needs it to one beyond the crack."""

    ends: Array
    x: Array


@stage("NOMCutCells", "Cutting the cells along cracks")
def cut_cells(geometry: Geometry, strict: bool = True) -> tuple[Cut, NewPoints]:
    """The cut, and the points that it lacks to be exact. If `strict`, a crack must cut something. Collective."""
    assert geometry.cells is not None
    patch = gather_patch(geometry)
    opened = open_cracks(geometry, patch)
    sides = find_sides(geometry, patch, opened)
    if strict:
        check_cracks_open(geometry, opened, sides.parted)
    zones = np.zeros(len(opened.x), np.int64)
    np.maximum.at(zones, opened.simplices, patch.zones[opened.cells, None])
    links = links_of(geometry, patch, patch.cells)
    values = _values(geometry, patch, opened, sides, zones, links)
    slopes, lacking = _slopes(geometry, patch, opened, sides, zones, links)

    # A cell that was split only by the plane of a crack, beyond its edge, stays whole.
    changed = sides.parted | np.isin(np.arange(len(opened.x)), opened.faces)
    used = np.bincount(opened.cells, changed[opened.simplices].any(axis=1), len(patch.centres)) > 0
    keep, replaced = used[opened.cells], np.zeros(len(geometry.cells), bool)
    replaced[patch.local[0]] = used[patch.local[1]]
    outer = used[opened.cells[opened.facet_simplices]]
    shares = sides.shares.tocoo()

    def by_global_number(matrix: csr_array) -> csr_array:
        columns = patch.numbers[matrix.indices]
        return csr_array((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], geometry.layout.total))

    cut = Cut(
        replaced,
        opened.x,
        by_global_number(values),
        [by_global_number(slope) for slope in slopes],
        by_global_number(sides.shares),
        patch.numbers[shares.col[greatest(shares.row, shares.data)]],
        sides.real,
        opened.simplices[keep],
        patch.zones[opened.cells[keep]],
        opened.faces,
        opened.cracks,
        opened.face_areas,
        opened.facets[outer],
        opened.facet_areas[outer],
        patch.numbers[opened.parents[outer]],
    )
    return cut, _new_points(geometry, patch, opened, sides, links, lacking)


def _values(
    geometry: Geometry, patch: Patch, opened: Opened, sides: Sides, zones: Array, links: csr_array
) -> csr_array:
    """A node that a crack has parted from some of its points is extrapolated from the others."""
    shares, count = sides.shares.tocoo(), len(opened.x)
    parted = np.flatnonzero(sides.parted[shares.row])
    node, origin = shares.row[parted], shares.col[parted]
    search = Extrapolation(geometry, patch, origin, geometry.wrap(opened.x[node] - patch.x[origin]), zones[node])
    if len(outer := np.flatnonzero(np.isin(node, opened.facets) & np.isin(origin, patch.facets))):
        normals = opened.facet_areas / np.linalg.norm(opened.facet_areas, axis=1, keepdims=True).clip(1e-300)
        products = (normals[:, :, None] * normals[:, None, :]).reshape(len(normals), -1)
        at_nodes = (incidence(opened.facets, count).T @ products).reshape(count, geometry.dim, geometry.dim)
        search.along_boundary(outer, at_nodes[node[outer]], links_of(geometry, patch, patch.facets))
    search.within_body(links)
    blend = csr_array((shares.data[parted], (node, np.arange(len(node)))), shape=(count, len(node)))
    values = sides.shares + blend @ search.weights()
    opening = _opening(geometry, patch, opened, sides)
    values = (sparse.diags_array(opening) @ values + sparse.diags_array(1 - opening) @ opened.natural).tocsr()
    values.eliminate_zeros()
    return values


def _opening(geometry: Geometry, patch: Patch, opened: Opened, sides: Sides) -> Array:
    """How far each node follows its own side: not at all at the front of a crack, and wholly a cell behind it."""
    front = np.unique(opened.faces[:, 0][opened.faces[:, 0] == opened.faces[:, 1]])
    opening = np.ones(len(opened.x))
    R = RAMP
    if len(front) and R:
        sizes = np.zeros(len(opened.x))
        h = (np.bincount(opened.cells, opened.volumes) * (2 if patch.cells.shape[1] == 3 else 1)) ** (1 / geometry.dim)
        np.maximum.at(sizes, opened.simplices, h[opened.cells, None])
        opening = np.minimum(1, KDTree(opened.x[front]).query(opened.x)[0] / sizes / R) ** POW
    return opening


def _slopes(
    geometry: Geometry, patch: Patch, opened: Opened, sides: Sides, zones: Array, links: csr_array
) -> tuple[list[csr_array], Array]:
    """The gradient at the nodes on cracks, as a blend of the gradients at their points."""
    shares, dim = sides.shares.tocoo(), geometry.dim
    on_crack = np.flatnonzero(np.isin(shares.row, opened.faces))
    node = shares.row[on_crack]
    keys, request = np.unique(shares.col[on_crack] * np.int64(geometry.zones.count) + zones[node], return_inverse=True)
    origin, zone = np.divmod(keys, geometry.zones.count)
    sizes = np.zeros(len(patch.x))
    np.maximum.at(sizes, patch.cells[: len(patch.centres)], np.abs(np.bincount(opened.cells, opened.volumes))[:, None])
    sizes = sizes[origin] ** (1 / dim) / 2
    steps = (sizes[:, None, None] * np.eye(dim)).reshape(-1, dim)
    search = Extrapolation(geometry, patch, np.repeat(origin, dim), steps, np.repeat(zone, dim))
    search.within_body(links)
    blend = csr_array((shares.data[on_crack] / sizes[request], (node, request)), shape=(len(opened.x), len(keys)))
    weights = search.weights()
    return [blend @ weights[axis::dim] for axis in range(dim)], origin[~search.exact.reshape(-1, dim).all(axis=1)]


def _new_points(
    geometry: Geometry, patch: Patch, opened: Opened, sides: Sides, links: csr_array, lacking: Array
) -> NewPoints:
    """For each point that lacks neighbours, one just short of the crack and far from the line of those that it has."""
    shares, natural = sides.shares.tocoo(), opened.natural
    on_edge = (np.diff(natural.indptr) == 2) & np.isin(np.arange(len(opened.x)), opened.faces)
    keep = np.flatnonzero(on_edge[shares.row] & np.isin(shares.col, lacking))
    node, point = shares.row[keep], shares.col[keep]
    ends = natural.indices[natural.indptr[node, None] + np.arange(2)]
    keep = (ends == point[:, None]).any(axis=1)
    step, point = geometry.wrap(opened.x[node] - patch.x[point])[keep], point[keep]
    ends = np.column_stack([point, ends[keep].sum(axis=1) - point])

    row, neighbour = links[point].nonzero()
    r, shape = geometry.wrap(patch.x[neighbour] - patch.x[point[row]]), np.zeros((len(point), *step.shape[1:] * 2))
    np.add.at(shape, row, r[:, :, None] * r[:, None, :])
    along = np.einsum("kab,kb->ka", shape @ np.linalg.pinv(shape, rcond=1e-11, hermitian=True), step)
    best = greatest(point, np.linalg.norm(step - along, axis=1) / np.linalg.norm(step, axis=1) ** 0.5)
    best = best[np.sort(np.unique(np.sort(ends[best], axis=1), axis=0, return_index=True)[1])]  # one to an edge
    return NewPoints(patch.numbers[ends[best]], patch.x[point[best]] + 0.9 * step[best])
