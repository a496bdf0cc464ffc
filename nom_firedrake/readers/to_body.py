"""From the contents of a file to a `Body`."""

from dataclasses import replace

import numpy as np

from nom_firedrake.bodies.body import Body, LabelKind, describe_point
from nom_firedrake.readers.cell_types import SHAPES, centre_weights, linear_pieces
from nom_firedrake.readers.file_mesh import FileMesh, Group, damaged
from nom_firedrake.readers.tables import column_role
from nom_firedrake.runtime.parallel import Array

# A shape, its (m, corners) cells, and for each of them the index of the file's cell that it is part of.
Piece = tuple[str, Array, Array]
Label = tuple[LabelKind, Group, Array]


def to_body(mesh: FileMesh) -> Body:
    """The cells of the highest dimension make the body, and the others only label it. Without any, all points do."""
    n = len(mesh.points)
    if n == 0:
        raise ValueError("the file holds no points. Check that the export was complete.")
    if any(cells.min() < 0 or cells.max() >= n for _, cells in mesh.blocks):
        raise damaged(f"a cell uses a point that is not among its {n}")
    dimension = max((SHAPES[shape].dimension for shape, _ in mesh.blocks), default=0)
    mesh = replace(mesh, points=np.asarray(mesh.points, dtype=float), data=dict(mesh.data))
    pieces, first_copy = _linear_cells(mesh, dimension)
    solid = [piece for piece in pieces if SHAPES[piece[0]].dimension == dimension > 0]

    used = np.full(len(mesh.points), not solid)
    for _, cells, _ in solid:
        used[cells] = True
    numbers = np.flatnonzero(used)
    _refuse_first(mesh, used & ~np.isfinite(mesh.points).all(axis=1), "is not finite. Correct or remove it.")
    body = Body(_without_constant_axes(mesh.points[used], dimension), numbers)
    if not solid:
        body.volumes = _particle_volumes(mesh)
    elif {shape for shape, _, _ in solid} in ({"triangle"}, {"tetra"}):
        body.cells = np.concatenate([cells for _, cells, _ in solid])
    else:
        body.cells = np.concatenate([_as_box(shape, cells) for shape, cells, _ in solid])
    body.data = {name: values[used] for name, values in mesh.data.items()}

    labels = [_point_label(group, group.members, used) for group in mesh.point_groups]
    for group in mesh.cell_groups:
        chosen = np.zeros(mesh.cell_count, dtype=bool)
        chosen[first_copy[group.members]] = True
        labels += _cell_labels(group, chosen, pieces, dimension, used)
    _store(body, [label for label in labels if (len(label[2]) if label[0] == "boundary" else label[2].any())])
    return body


def _refuse_first(mesh: FileMesh, wrong: Array, complaint: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        line = "" if mesh.lines is None else f"line {mesh.lines[row]}: "
        raise ValueError(f"{line}{describe_point(row, mesh.points[row])} {complaint}")


def _first_equal(rows: Array) -> Array:
    """For each row, the index of the first that equals it."""
    order = np.lexsort(rows.T)
    new = np.append(True, np.diff(rows[order], axis=0).any(axis=1))
    first = np.empty_like(order)
    first[order] = order[new][np.cumsum(new) - 1]
    return first


def _particle_volumes(mesh: FileMesh) -> Array | None:
    """Check the particles, and take their volumes out of the data if that is where they are."""
    first = _first_equal(mesh.points)
    if (repeated := first != np.arange(len(first))).any():
        twin = first[repeated.argmax()]
        line = "" if mesh.lines is None else f" on line {mesh.lines[twin]}"
        _refuse_first(mesh, repeated, f"is a duplicate of point {twin}{line}. Remove one of them.")
    volumes = mesh.volumes
    for name in list(mesh.data):
        if volumes is None and column_role(name) == "volume" and mesh.data[name].ndim == 1:
            volumes = mesh.data.pop(name).astype(float)
    if volumes is not None and (wrong := ~(np.isfinite(volumes) & (volumes > 0))).any():
        _refuse_first(mesh, wrong, f"has the volume {volumes[wrong][0]:g}. Give it a positive, finite volume.")
    return volumes


def _without_constant_axes(points: Array, dimension: int) -> Array:
    """Drop the axes that cells of this dimension do not extend along; for particles, constant last axes."""
    extent = np.ptp(points, axis=0)
    varies = extent > 1e-10 * extent.max() + 8 * np.finfo(float).eps * np.abs(points).max(axis=0)
    if dimension == 0:
        return np.ascontiguousarray(points[:, : np.flatnonzero(varies).max(initial=0) + 1])
    if varies.sum() < dimension:
        raise ValueError(f"the cells are {dimension}D, but the points are flat. Check the coordinates.")
    if varies.sum() > dimension:
        what, place = ("a surface", "a plane of constant x, y or z") if dimension == 2 else ("a curve", "one axis")
        raise ValueError(
            f"the cells form {what} in {varies.sum()}D, which has no volume. Mesh the inside too (in Gmsh, put it "
            f"in a physical group, or it is not saved), or for a {dimension}D problem move the mesh into {place}."
        )
    return np.ascontiguousarray(points[:, varies])


def _linear_cells(mesh: FileMesh, dimension: int) -> tuple[list[Piece], Array]:
    """Linear cells over all nodes, without repeats; and the index of the first copy of each cell of the file."""
    by_type: dict[tuple[str, int], list[tuple[Array, Array]]] = {}
    start = 0
    for shape, cells in mesh.blocks:
        by_type.setdefault((shape, cells.shape[1]), []).append((cells, start + np.arange(len(cells))))
        start += len(cells)
    if len({width > SHAPES[shape].corners for shape, width in by_type if SHAPES[shape].dimension == dimension}) > 1:
        raise ValueError("first- and second-order cells are mixed, so they do not fit together. Export one order.")

    first_copy = np.arange(mesh.cell_count)
    linear: list[Piece] = []
    curved: list[Piece] = []
    for (shape, width), blocks in by_type.items():
        cells, indices = (np.concatenate(arrays) for arrays in zip(*blocks, strict=True))
        first_copy[indices] = indices[_first_equal(np.sort(cells, axis=1))]
        once = first_copy[indices] == indices
        (curved if width > SHAPES[shape].corners else linear).append((shape, cells[once], indices[once]))
    for shape, cells, _ in curved:
        _check_node_order(mesh, shape, cells)
    for shape, cells, indices in _completed(mesh, curved):
        for name, local in linear_pieces(shape):
            linear.append((name, cells[:, local].reshape(-1, local.shape[1]), np.repeat(indices, len(local))))
    return linear, first_copy


def _check_node_order(mesh: FileMesh, shape: str, cells: Array) -> None:
    """Programs disagree on the order of middle nodes. One in the wrong place is far from the middle."""
    for column, node in enumerate(SHAPES[shape].nodes[: cells.shape[1]]):
        if len(node) > 1:
            corners = mesh.points[cells[:, sorted(node)]]
            middles = corners.mean(axis=1)
            reach = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
            astray = (np.linalg.norm(mesh.points[cells[:, column]] - middles, axis=1) > 1.2 * reach) & (reach > 0)
            _refuse_first(
                mesh,
                np.isin(np.arange(len(mesh.points)), cells[astray, column]),
                f"is far from its place in a second-order {shape}. Check the nodes' order, or export linear cells.",
            )


def _completed(mesh: FileMesh, pieces: list[Piece]) -> list[Piece]:
    """Give serendipity cells the centres that they lack, and append these to the mesh's points and data."""
    whole = [
        (shape, np.pad(cells, [(0, 0), (0, len(SHAPES[shape].nodes) - cells.shape[1])], constant_values=-1), indices)
        for shape, cells, indices in pieces
    ]
    if all(cells.min() >= 0 for _, cells, _ in whole):
        return whole
    for corners in (4, 8):
        slots = [
            (cells, column, *centre_weights(shape, column))
            for shape, cells, _ in whole
            for column, node in enumerate(SHAPES[shape].nodes)
            if len(node) == corners
        ]
        if not slots:
            continue
        # The centres that the file has come first, so that a neighbour which lacks one takes it.
        slots.sort(key=lambda slot: slot[0][0, slot[1]] < 0)
        around = np.concatenate([cells[:, local] for cells, _, local, _ in slots])
        centres = np.concatenate([cells[:, column] for cells, column, _, _ in slots])
        first = _first_equal(np.sort(around[:, :corners], axis=1))
        new = (first == np.arange(len(first))) & (centres < 0)
        centres[new] = len(mesh.points) + np.arange(new.sum())
        ends = np.cumsum([len(slot[0]) for slot in slots])
        for (cells, column, _, _), values in zip(slots, np.split(centres[first], ends[:-1]), strict=True):
            cells[:, column] = values
        mesh.points, *data = (
            np.concatenate([values, np.einsum("k,mk...->m...", slots[0][3], values[around[new]])])
            for values in (mesh.points, *mesh.data.values())
        )
        mesh.data = dict(zip(mesh.data, data, strict=True))
        for group in mesh.point_groups:
            group.members = np.append(group.members, centres[new][np.isin(around[new], group.members).all(axis=1)])
    return whole


def _as_box(shape: str, cells: Array) -> Array:
    return cells[:, [int(k) for k in SHAPES[shape].as_box]]


def _point_label(group: Group, rows: Array, used: Array) -> Label:
    mask = np.zeros(len(used), dtype=bool)
    mask[rows] = True
    return "points", group, mask[used]


def _cell_labels(group: Group, chosen: Array, pieces: list[Piece], dimension: int, used: Array) -> list[Label]:
    """A group's region, boundary and set of points, from the mask of its cells. Any of them may be empty."""
    region, facets, rows = [np.zeros(0, dtype=bool)], [], [np.zeros(0, dtype=np.int64)]
    for shape, cells, indices in pieces:
        if SHAPES[shape].dimension == dimension > 0:
            region.append(chosen[indices])
        elif SHAPES[shape].dimension == dimension - 1:
            facets.append(_as_box(shape, cells[chosen[indices]]))
        else:
            rows.append(cells[chosen[indices]].ravel())
    boundary = np.concatenate(facets or [np.zeros((0, 1), dtype=np.int64)])
    return [
        ("region", group, np.concatenate(region)),
        ("boundary", group, boundary[used[boundary].all(axis=1)]),
        _point_label(group, np.concatenate(rows), used),
    ]


def _store(body: Body, labels: list[Label]) -> None:
    """Keep the file's ids and names where they do not clash. Cells have first claim to ids, and node sets to names."""
    tables = {"region": body.regions, "boundary": body.boundaries, "points": body.point_sets}
    spare = max([0, *(group.id or 0 for _, group, _ in labels)]) + 1
    ids = {}
    for index in sorted(range(len(labels)), key=lambda k: labels[k][0] == "points"):
        kind, group, members = labels[index]
        rivals = tables.values() if kind == "points" else [tables[kind]]
        number = group.id
        if number is None or any(number in table for table in rivals):
            number, spare = spare, spare + 1
        ids[index] = int(number)
        tables[kind][int(number)] = members
    for index, (kind, group, _) in enumerate(labels):
        if name := group.name:
            while name in body.names or name == "on_boundary":
                name = f"{name}_{kind}"
            body.names[name] = (kind, ids[index])
