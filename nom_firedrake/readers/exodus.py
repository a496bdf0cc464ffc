"""Exodus II files, through SciPy's netCDF reader or h5py.

meshio drops the blocks' ids and names and the side sets, and keeps Exodus's order of second-order nodes.
"""

import re
from pathlib import Path

import h5py
import numpy as np
from scipy.io import netcdf_file

from nom_firedrake.readers.cell_types import SHAPE_OF, SHAPES, reordered, side, unsupported
from nom_firedrake.readers.file_mesh import FileMesh, Group, ReadOptions, damaged
from nom_firedrake.readers.text import decode
from nom_firedrake.runtime.parallel import Array

# Only the first three letters of a type count.
_SHAPES = {
    **dict.fromkeys(["SPH", "CIR"], "vertex"),
    **dict.fromkeys(["BAR", "BEA", "TRU", "EDG"], "line"),
    **dict.fromkeys(["QUA", "SHE"], "quad"),
    **{shape[:3].upper(): shape for shape in ("triangle", "tetra", "pyramid", "wedge", "hexahedron")},
}
_ORDERS = {
    "wedge": "01 12 20 03 14 25 34 45 53 0134 1245 0235",
    "hexahedron": "01 12 23 30 04 15 26 37 45 56 67 74 01234567 0123 4567 0347 1256 0145 2367",
}
_SIDES = {
    "line": "0 1",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "013 123 032 021",
    "pyramid": "014 124 234 304 0321",
    "wedge": "0143 1254 0352 021 345",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}


def read_exodus(path: Path, options: ReadOptions) -> FileMesh:
    """Read blocks, node sets, side sets, and the last step of the nodal variables."""
    arrays, types = _load(path)

    def names(key: str) -> list[str]:
        return [decode(row.tobytes().split(b"\0")[0], options.encoding).strip() for row in arrays.get(key, [])]

    def group(prefix: str, index: int, default: str, members: Array) -> Group:
        number = int(arrays[f"{prefix}_prop1"][index - 1]) if f"{prefix}_prop1" in arrays else index
        name = dict(enumerate(names(f"{prefix}_names"), start=1)).get(index)
        return Group(name or f"{default}_{number}", number, members)

    def numbered(stem: str) -> list[int]:
        return sorted(int(key[len(stem) :]) for key in arrays if re.fullmatch(rf"{stem}\d+", key))

    axes = arrays["coord"] if "coord" in arrays else [arrays[f"coord{x}"] for x in "xyz" if f"coord{x}" in arrays]
    mesh = FileMesh(np.column_stack(list(axes)))
    shells = []
    for k in numbered("connect"):
        name, cells = types[f"connect{k}"].upper(), arrays[f"connect{k}"].astype(np.int64) - 1
        shape = _SHAPES.get(name[:3], "")
        if name.startswith("SHE") and cells.shape[1] in (3, 6):
            shape = "triangle"
        if not shape or SHAPE_OF.get((SHAPES[shape].dimension, cells.shape[1])) != shape:
            raise unsupported(f"{name} with {cells.shape[1]} nodes")
        mesh.cell_groups.append(group("eb", k, "block", mesh.add_cells(shape, reordered(shape, cells, _ORDERS))))
        shells.append("SHE" in name or (shape == "triangle" and mesh.points.shape[1] == 3))
        if shape == "vertex" and f"attrib{k}" in arrays:
            _sphere_volumes(mesh, cells[:, 0], arrays[f"attrib{k}"], names(f"attrib_name{k}"))

    blocks = list(mesh.blocks)
    starts = np.cumsum([0] + [len(cells) for _, cells in blocks])
    for k in numbered("elem_ss"):
        elements, sides = arrays[f"elem_ss{k}"].astype(np.int64) - 1, arrays[f"side_ss{k}"].astype(np.int64) - 1
        owners = np.searchsorted(starts, elements, "right") - 1
        facets = [np.zeros(0, dtype=np.int64)]
        for block, number in np.unique(np.column_stack([owners, sides]), axis=0):
            shape, cells = blocks[block]
            chosen = cells[elements[(owners == block) & (sides == number)] - starts[block]]
            # A shell's first two sides are its faces, and its edges follow.
            if (edge := number - 2 * shells[block]) < 0:
                facets.append(mesh.add_cells(shape, chosen))
            else:
                facets.append(mesh.add_cells(*side(shape, chosen, _SIDES[shape].split()[edge])))
        mesh.cell_groups.append(group("ss", k, "surface", np.concatenate(facets)))
    for k in numbered("node_ns"):
        mesh.point_groups.append(group("ns", k, "nodelist", arrays[f"node_ns{k}"].astype(np.int64) - 1))
    for k, name in enumerate(names("name_nod_var")):
        steps = arrays["vals_nod_var"][:, k] if "vals_nod_var" in arrays else arrays.get(f"vals_nod_var{k + 1}")
        if steps is not None and len(steps):
            mesh.data[name] = steps[-1].astype(float)
    return mesh


def _sphere_volumes(mesh: FileMesh, rows: Array, attributes: Array, names: list[str]) -> None:
    """Spheres have a radius and then a volume, unless the attributes have names."""
    names = [name.lower() for name in names] if any(names) else ["radius", "volume"][: attributes.shape[1]]
    if "volume" in names:
        if mesh.volumes is None:
            mesh.volumes = np.full(len(mesh.points), np.nan)
        mesh.volumes[rows] = attributes[:, names.index("volume")]


def _load(path: Path) -> tuple[dict[str, Array], dict[str, str]]:
    """The file's arrays, and the element type of each block."""
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"CDF\5":
        raise ValueError("netCDF's CDF-5 layout is not supported. Convert the file with `nccopy -k nc4 old new`.")
    try:
        if magic.startswith(b"CDF"):
            with path.open("rb") as file, netcdf_file(file, mmap=False) as source:
                arrays = {key: np.array(variable.data) for key, variable in source.variables.items()}
                types = {key: source.variables[key].elem_type for key in arrays if key.startswith("connect")}
        else:
            with h5py.File(path, "r") as source:
                arrays = {key: item[()] for key, item in source.items() if isinstance(item, h5py.Dataset)}
                types = {key: source[key].attrs["elem_type"] for key in arrays if key.startswith("connect")}
    except (OSError, TypeError, ValueError) as error:
        raise damaged(error) from error
    if "coord" not in arrays and "coordx" not in arrays:
        raise damaged("it has no coordinates")
    return arrays, {key: name.decode() if isinstance(name, bytes) else name for key, name in types.items()}
