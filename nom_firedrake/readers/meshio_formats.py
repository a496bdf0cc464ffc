"""VTK, VTU and XDMF files, through meshio."""

import io
import mmap
import re
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import unquote

import numpy as np

from nom_firedrake.bodies.body import ON_CUT
from nom_firedrake.readers.cell_types import SHAPE_OF, SHAPES, unsupported
from nom_firedrake.readers.file_mesh import FileMesh, Group, ReadOptions, damaged
from nom_firedrake.runtime.parallel import Array

# An integer array with more values than this numbers the cells; it does not group them.
_MOST_TAGS = 256
_LAGRANGE = {"CURVE": "line", "TRIANGLE": "triangle", "QUADRILATERAL": "quad", "TETRAHEDRON": "tetra"}


def read_with_meshio(path: Path, options: ReadOptions) -> FileMesh:
    """Read a file with ``meshio.vtk``, ``meshio.vtu`` or ``meshio.xdmf``. Integer cell data become groups."""
    import meshio  # slow to import

    # meshio parses these two types, and then fails to look up their dimension.
    for _name in ("wedge15", "pyramid13"):
        meshio._mesh.topological_dimension.setdefault(_name, 3)
    module = options.format
    # meshio.read would exit on an error. The readers themselves print a warning when they skip something.
    printed = io.StringIO()
    with _checked(path, module) as readable, redirect_stdout(printed), redirect_stderr(printed):
        try:
            source = getattr(meshio, module).read(str(readable))
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            raise ValueError(
                f"meshio cannot read it as {module.upper()} ({str(error) or type(error).__name__}). It is truncated, "
                "damaged, or not one unstructured grid. Export it again, as one unstructured grid."
            ) from error
    if warning := " ".join(re.sub(r"\x1b\[[\d;]*m", "", printed.getvalue()).split()):
        raise ValueError(f"meshio can read only a part of it ({warning}). Export it again, with common cell types.")

    if "volume" in source.point_data and (on_cut := source.point_data.get("copy", np.zeros(1)) == ON_CUT).any():
        # The cut cells in our own results do not conform, so those are read as particles.
        points = ~on_cut & (source.point_data.pop("copy") == 0)
        return FileMesh(source.points[points], data={k: _native(v[points]) for k, v in source.point_data.items()})
    mesh = FileMesh(source.points)
    dimensions = [np.zeros(0, dtype=int)]
    for block in source.cells:
        shape, cells = _block(block.type, block.data)
        mesh.add_cells(shape, cells)
        dimensions.append(np.full(len(cells), SHAPES[shape].dimension))
    announced = re.search(rb"\nCELL_TYPES\s+(\d+)", path.read_bytes()) if module == "vtk" else None
    if announced and int(announced[1]) != mesh.cell_count:
        raise damaged(f"{int(announced[1])} cells are announced and {mesh.cell_count} are listed")

    def spelt(name: str) -> str:
        return unquote(name) if module == "vtk" else name

    for name, values in source.point_data.items():
        if not name.startswith(("gmsh:", "vtk")):
            mesh.data[spelt(name)] = _native(values)
    for name, blocks in sorted(source.cell_data.items(), key=lambda item: item[0] != "gmsh:physical"):
        if blocks and not name.startswith(("vtk", "gmsh:geometrical")):
            tags = _native(np.concatenate(blocks))
            mesh.cell_groups += _groups(spelt(name), tags, np.concatenate(dimensions), source.field_data)
    return mesh


@contextmanager
def _checked(path: Path, module: str) -> Iterator[Path]:
    """Refuse what meshio would read in part without a word, and give a file that it can read."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if module == "vtu" and content.find(b"<Piece", content.find(b"<Piece") + 1) > 0:
            raise ValueError("the grid is in several pieces. Merge them, for example with ParaView's Clean to Grid.")
        if module == "vtk":
            if re.search(rb"(POINT|CELL)_DATA\s+[1-9]\d*\s*\Z", content[-64:]):
                raise damaged("it stops before its data")
            if re.match(rb"(?i).*\n.*\n\s*BINARY", content[:1024]):
                # Gmsh leaves out the last line break, which meshio insists on.
                if content[-1:] != b"\n" or content[-4:] == b"\0\0\0\n":
                    with TemporaryDirectory() as folder:
                        (Path(folder) / path.name).write_bytes(content[:] + b"\n")
                        yield Path(folder) / path.name
                    return
            elif not content[-1:].isspace() and len(set(content[-64:].split()[-2:])) > 1:
                raise damaged("it stops in mid-line; if it is whole, add a line break")
    yield path


def _native(values: Array) -> Array:
    values = values.astype(float if values.dtype.kind == "f" else np.int64)
    return values[:, 0] if values.shape[1:] == (1,) else values


def _block(name: str, cells: Array) -> tuple[str, Array]:
    if name == "pixel":
        return "quad", cells[:, [0, 1, 3, 2]]
    shape = _LAGRANGE.get(name.removeprefix("VTK_LAGRANGE_"), name.rstrip("0123456789"))
    if name == "polygon" and cells.shape[1] <= 4:
        shape = "triangle" if cells.shape[1] == 3 else "quad"
    if name == "VTK_LAGRANGE_HEXAHEDRON" and cells.shape[1] == 8:
        shape = "hexahedron"
    if shape in SHAPES:
        cells = cells.reshape(len(cells), -1) if cells.ndim == 1 else cells
        if SHAPE_OF.get((SHAPES[shape].dimension, cells.shape[1])) == shape:
            return shape, cells
    raise unsupported(name)


def _groups(name: str, tags: Array, dimensions: Array, named: dict[str, Array]) -> list[Group]:
    """A group for each tag and dimension. Files converted from Gmsh name these pairs in their field data."""
    if tags.dtype.kind != "i" or tags.shape != dimensions.shape or len(np.unique(tags)) > _MOST_TAGS:
        return []
    names = {tuple(np.ravel(pair).tolist()): key for key, pair in named.items() if np.size(pair) == 2}
    groups = []
    for dimension in np.unique(dimensions)[::-1].tolist():
        for tag in np.unique(tags[(dimensions == dimension) & (tags >= (name == "gmsh:physical"))]).tolist():
            members = np.flatnonzero((tags == tag) & (dimensions == dimension))
            groups.append(Group(names.get((tag, dimension), f"{name}_{tag}"), tag, members))
    return groups
