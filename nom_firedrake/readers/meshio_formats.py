"""XDMF, PLY, Nastran and Medit files, through meshio, with checks of what it would misread or hang on.

VTK's own reader of PLY rounds the coordinates to single precision, and drops properties such as volumes.
"""

import io
import re
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np

from nom_firedrake.readers.arrays import take_arrays
from nom_firedrake.readers.cell_types import SHAPE_OF, SHAPES, unsupported
from nom_firedrake.readers.file_mesh import FileMesh, ReadOptions, damaged, listed
from nom_firedrake.readers.text import decode, split_lines
from nom_firedrake.runtime.parallel import Array

_NASTRAN_CELLS = re.compile(r"GRID|C(?:BEAM|ROD|BAR|TRIA[R36]|QUAD[R48]|SHEAR|TETRA|PYRAM?|PENTA|HEXA)")
# Rigid links, constraints, contact, replication and any other element, but not coordinate systems.
_NASTRAN_MODEL = re.compile(r"R(?:B|ROD|TRPLT|SPLINE|SSCON|JOINT)\w*|MPC|BGSET|BC(?:TSET|TABL\w|ONECT)|C(?!ORD)\w+")


def read_xdmf(path: Path, options: ReadOptions) -> FileMesh:
    """Read one unstructured grid."""
    text = decode(path.read_bytes(), None)
    for name in set(re.findall(r">\s*([^<>:\s][^<>:]{0,1000}):/", text)):
        if (heavy := path.parent / name).is_file() and h5py.is_hdf5(heavy):
            options.budget.admit(heavy)
            with h5py.File(heavy, "r") as file:
                for key in re.findall(rf">\s*{re.escape(name)}:(/[^<]*)<", text):
                    options.budget.spend(getattr(file.get(key.strip()), "size", 0), f"values in {name}", 32)
    if re.search(r'GridType="(?:Collection|Tree)"', text) or "Version" not in text:
        raise ValueError("only XDMF 2 and 3 with one grid and no time series are supported. Export one step alone.")
    return _read(path, "xdmf")


def read_ply(path: Path, options: ReadOptions) -> FileMesh:
    """Read vertices with their properties, and any faces."""
    content = path.read_bytes()
    header = content[: max(content.find(b"\nend_header"), 0)].decode("latin-1")
    counts = {name: int(count) for name, count in re.findall(r"(?m)^element (\S+) (\d+)", header)}
    if "vertex" not in counts or sum(counts.values()) > len(content) or not re.search(rb"\nend_header\r?\n", content):
        raise damaged("it has no whole PLY header, or is shorter than that says")
    mesh = _read(path, "ply")
    if len(mesh.points) != counts["vertex"]:
        raise damaged(f"{counts['vertex']} vertices are announced and {len(mesh.points)} are listed")
    for name in set(re.findall(r"(?m)^property uchar (\S+)", header)) & set(mesh.data):
        mesh.data[name] %= 256  # meshio reads these bytes as signed
    return mesh


def read_medit(path: Path, options: ReadOptions) -> FileMesh:
    """Read a ``.mesh`` or ``.meshb`` file. The cells' references become groups."""
    content = path.read_bytes()
    if content.startswith(b"MFEM"):
        raise ValueError("it is an MFEM mesh, which is not supported. Export it for VTK or Gmsh.")
    if path.suffix != ".meshb":
        for count in re.findall(rb"(?m)^[ \t]*(?!MeshVersion|Dimension)[A-Za-z]+\s+(\d+)", content):
            if int(count) > len(content):
                raise damaged(f"it is too short for the {int(count)} items that it announces")
    return _read(
        path, "medit", harmless=r"Warning: Meshio doesn't know keyword (?:Required|Tangent|Ridges)\w*\. Skipping\."
    )


def read_nastran(path: Path, options: ReadOptions) -> FileMesh:
    """Read bulk data. The elements' properties become groups."""
    text = decode(path.read_bytes(), options.encoding).upper()
    if len(parts := re.split(r"(?m)^[ \t]*BEGIN +BULK.*", text, maxsplit=1)) > 1 and "ENDDATA" not in parts[1]:
        raise damaged("its bulk data have no ENDDATA")
    cards = list(_nastran_cards(parts[-1].partition("ENDDATA")[0]))
    if refused := [name for name, _ in cards if name in ("INCLUDE", "GRDSET", "BEGIN") or name.startswith("=")]:
        raise ValueError(f"Nastran's {listed(refused)} is not supported. Export the bulk data in full, as one file.")
    if not any(name == "GRID" for name, _ in cards):
        raise ValueError("it has no GRID lines, so it holds no Nastran mesh. Give the file with the bulk data.")
    with TemporaryDirectory() as folder:
        kept = [line for name, lines in cards if _NASTRAN_CELLS.fullmatch(name) for line in lines]
        (copy := Path(folder, path.name)).write_text("\n".join(["BEGIN BULK", *kept, "ENDDATA\n"]), "ascii", "replace")
        mesh = _read(copy, "nastran")
    if mesh.data.pop("nastran:ref", np.zeros(0)).any():
        raise ValueError("GRID lines in a local coordinate system are not supported. Export them in the basic one.")
    mesh.elements = True
    if others := [name for name, _ in cards if _NASTRAN_MODEL.fullmatch(name) and not _NASTRAN_CELLS.fullmatch(name)]:
        mesh.notes.append(f"its {listed(others)} lines are left out. If they matter, put their effect in your form.")
    return mesh


def _nastran_cards(text: str) -> Iterator[tuple[str, list[str]]]:
    """The name and the lines of each card."""
    name = ""
    lines: list[str] = []
    for line in split_lines(text):
        if not (line := line.partition("$")[0].expandtabs(8)).strip():
            continue
        if start := re.match(r"[A-Z=][A-Z\d]{0,7}", line):
            yield name, lines
            name, lines = start[0], []
        lines.append(line if "," in line else line.ljust(80))
    yield name, lines


def _read(path: Path, module: str, harmless: str = "$^") -> FileMesh:
    import meshio  # slow to import

    # meshio parses these two types, and then fails to look up their dimension.
    for name in ("wedge15", "pyramid13"):
        meshio._mesh.topological_dimension.setdefault(name, 3)
    # meshio.read would exit on an error. The readers themselves print a warning when they skip something.
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(printed):
        try:
            source = getattr(meshio, module).read(str(path))
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            raise ValueError(
                f"meshio cannot read it as {module.upper()} ({str(error) or type(error).__name__}). It uses a part of "
                "the format that meshio does not support, or it is not whole. Export it for Gmsh, Exodus or VTK."
            ) from error
    if warning := re.sub(harmless, "", " ".join(re.sub(r"\x1b\[[\d;]*m", "", printed.getvalue()).split())).strip():
        raise ValueError(f"meshio can read only a part of it ({warning}). Export it again, with common cell types.")
    mesh = FileMesh(source.points)
    for block in source.cells:
        if len(block.data):
            mesh.add_cells(*_block(block.type, block.data))
    cell_data = {name: np.concatenate(blocks) for name, blocks in source.cell_data.items() if blocks}
    take_arrays(mesh, source.point_data, cell_data, source.field_data)
    return mesh


def _block(name: str, cells: Array) -> tuple[str, Array]:
    shape, cells = name.rstrip("0123456789"), cells.reshape(len(cells), -1)
    if shape not in SHAPES or SHAPE_OF.get((SHAPES[shape].dimension, cells.shape[1])) != shape:
        raise unsupported(name)
    return shape, cells
