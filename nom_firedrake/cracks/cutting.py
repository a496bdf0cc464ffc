"""The steps from a body's cracks to its `Cut`."""


import numpy as np
from scipy.sparse import csr_array

from nom_firedrake.cracks.checks import check_cracks_open
from nom_firedrake.cracks.extrapolation import links_of
from nom_firedrake.cracks.new_points import NewPoints, find_new_points
from nom_firedrake.cracks.nodes import node_slopes, node_values
from nom_firedrake.cracks.opening import open_cracks
from nom_firedrake.cracks.patch import gather_patch
from nom_firedrake.cracks.sides import find_sides, greatest
from nom_firedrake.geometry.cut import Cut
from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.runtime.progress import stage


@stage("NOMCutCells", "Cutting the cells along cracks")
def cut_cells(geometry: Geometry, strict: bool = True) -> tuple[Cut, NewPoints]:
    """The cut, and the points that it lacks to be exact. If `strict`, a crack must cut something. Collective."""
    assert geometry.cells is not None
    patch = gather_patch(geometry)
    opened = open_cracks(geometry, patch)
    sides = find_sides(geometry, patch, opened)
    if strict:
        check_cracks_open(geometry, opened, sides.parted)
    # A node on an interface may take its value from either side. The larger zone is likelier to have the points.
    of_corners = np.repeat(patch.zones[opened.cells], geometry.dim + 1)
    zones = of_corners[greatest(opened.simplices.ravel(), np.bincount(patch.zones)[of_corners] + 1 / (2 + of_corners))]
    links = links_of(geometry, patch, patch.cells)
    values = node_values(geometry, patch, opened, sides, zones, links)
    slopes, lacking = node_slopes(geometry, patch, opened, sides, zones, links)

    shares = sides.shares.tocoo()

    def by_global_number(matrix: csr_array) -> csr_array:
        columns = patch.numbers[matrix.indices]
        return csr_array((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], geometry.layout.total))

    cut = Cut(
        patch.touched,
        opened.x,
        by_global_number(values),
        [by_global_number(slope) for slope in slopes],
        by_global_number(sides.shares),
        patch.numbers[shares.col[greatest(shares.row, shares.data)]],
        sides.real,
        opened.simplices,
        patch.zones[opened.cells],
        opened.faces,
        opened.cracks,
        opened.face_areas,
        opened.facets,
        opened.facet_areas,
        patch.numbers[opened.parents],
    )
    return cut, find_new_points(geometry, patch, opened, sides, links, lacking)
