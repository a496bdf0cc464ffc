"""Values and gradients at the nodes of the cut cells, from the points on their own sides."""

from math import factorial

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from nom_firedrake.cracks.extrapolation import Extrapolation, links_of
from nom_firedrake.cracks.opening import Opened, incidence
from nom_firedrake.cracks.patch import Patch
from nom_firedrake.cracks.sides import Sides
from nom_firedrake.geometry.cracks import crack_tolerance
from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.search.neighbours import cut_by_cracks


def node_values(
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
    """How far each node follows its own side. Within a cell of a crack's front that falls as the root of the distance.

    So the faces close as those of an elastic crack do, and the energy does not jump as the front passes an edge.
    """
    plus, minus = opened.faces.transpose(1, 0, 2)
    front, opening = np.unique(plus[plus == minus]), np.ones(len(opened.x))
    nodes = np.setdiff1d(np.flatnonzero(sides.parted), front)
    if not len(front):
        return opening
    sizes = np.zeros(len(opened.x))
    np.maximum.at(sizes, opened.simplices, _cell_sizes(geometry, patch, opened)[opened.cells, None])
    distances, nearest = KDTree(opened.x[front]).query(opened.x[nodes])
    near = (distances > 0) & (distances < sizes[nodes])
    nodes, distances, tips = nodes[near], distances[near], opened.x[front[nearest[near]]]
    # A point that is hidden even from just ahead of the front lies beyond another crack.
    ahead = tips + 300 * crack_tolerance(geometry) * (tips - opened.x[nodes]) / distances[:, None]
    row, point = opened.natural[nodes].nonzero()
    hidden = cut_by_cracks(geometry, ahead[row], geometry.wrap((patch.x + patch.inward)[point] - ahead[row]))
    opening[nodes] = np.where(np.bincount(row, hidden, len(nodes)) > 0, 1, np.sqrt(distances / sizes[nodes]))
    return opening


def _cell_sizes(geometry: Geometry, patch: Patch, opened: Opened) -> Array:
    """The spacing of a regular grid of cells like each touched one."""
    dim = geometry.dim
    in_a_box = factorial(dim) if patch.cells.shape[1] == dim + 1 else 1
    return np.abs(in_a_box * np.bincount(opened.cells, opened.volumes)) ** (1 / dim)


def node_slopes(
    geometry: Geometry, patch: Patch, opened: Opened, sides: Sides, zones: Array, links: csr_array
) -> tuple[list[csr_array], Array]:
    """The gradient at the nodes on cracks, blended from those at their points; and the points that have none."""
    shares, dim = sides.shares.tocoo(), geometry.dim
    on_crack = np.flatnonzero(np.isin(shares.row, opened.faces))
    node = shares.row[on_crack]
    keys, request = np.unique(shares.col[on_crack] * np.int64(geometry.zones.count) + zones[node], return_inverse=True)
    origin, zone = np.divmod(keys, geometry.zones.count)
    sizes = np.zeros(len(patch.x))
    np.maximum.at(sizes, patch.cells[: len(patch.centres)], _cell_sizes(geometry, patch, opened)[:, None])
    sizes = sizes[origin] / 2
    steps = (sizes[:, None, None] * np.eye(dim)).reshape(-1, dim)
    search = Extrapolation(geometry, patch, np.repeat(origin, dim), steps, np.repeat(zone, dim))
    search.within_body(links)
    blend = csr_array((shares.data[on_crack] / sizes[request], (node, request)), shape=(len(opened.x), len(keys)))
    weights = search.weights()
    return [blend @ weights[axis::dim] for axis in range(dim)], origin[~search.exact.reshape(-1, dim).all(axis=1)]
