"""A body from a mesh file or a table of particles."""

import errno
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from nom_firedrake.bodies.body import Body
from nom_firedrake.readers.abaqus import read_abaqus
from nom_firedrake.readers.exodus import read_exodus
from nom_firedrake.readers.file_mesh import Columns, FileMesh, Group, ReadOptions, damaged
from nom_firedrake.readers.gmsh import read_gmsh
from nom_firedrake.readers.meshio_formats import read_with_meshio
from nom_firedrake.readers.tables import read_node_set, read_npy, read_table
from nom_firedrake.readers.to_body import to_body
from nom_firedrake.runtime.files import PathLike

#: Each format's reader, and its suffixes.
_FORMATS: dict[str, tuple[Callable[[Path, ReadOptions], FileMesh], str]] = {
    "gmsh": (read_gmsh, ".msh"),
    "abaqus": (read_abaqus, ".inp"),
    "vtk": (read_with_meshio, ".vtk"),
    "vtu": (read_with_meshio, ".vtu"),
    "xdmf": (read_with_meshio, ".xdmf .xmf"),
    "exodus": (read_exodus, ".e .exo .ex2 .g .gen"),
    "table": (read_table, ".csv .tsv .txt .dat .xyz"),
    "npy": (read_npy, ".npy"),
}


def read_body(
    path: PathLike,
    *,
    node_sets: PathLike | Iterable[PathLike] | Mapping[str, PathLike] | None = None,
    encoding: str | None = None,
    columns: Columns | None = None,
    decimal: str | None = None,
    format: str | None = None,
) -> Body:
    """Read a whole body, on one rank.

    Args:
        path: a mesh, or a table of particles.
        node_sets: files that list points by their rows from 1. Each becomes a set of points, named by
            its key or else by the file's stem.
        encoding: of text without a byte-order mark, if it is neither UTF-8, UTF-16 nor Windows-1252.
        columns: the names of a table's columns, in place of its header. None skips a column.
        decimal: ``"."`` or ``","``, where a table leaves its decimal mark in doubt.
        format: gmsh, abaqus, vtk, vtu, xdmf, exodus, table or npy, where the suffix does not tell.

    Raises:
        FileNotFoundError: a file does not exist.
        ValueError: a file cannot be read, or not without doubt. The message has the place, cause and cure.
    """
    path = Path(path)
    with _reading(path):
        mesh = _read(path, format or _format_of(path), encoding, columns, decimal)
    for name, file in _named_files(node_sets):
        with _reading(file):
            mesh.point_groups.append(Group(name, None, read_node_set(file, encoding, len(mesh.points))))
    with _reading(path):
        return to_body(mesh)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Name the file in every error. What a parser trips over is damage to the file."""
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    try:
        if not path.is_file() or path.stat().st_size == 0:
            raise ValueError("it is empty, or not a file. Give a mesh or a table of particles.")
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__
    except OSError as error:
        raise ValueError(f"{path}: it cannot be opened ({error}). Check its permissions.") from error
    except (LookupError, OverflowError, AttributeError) as error:
        raise ValueError(f"{path}: {damaged(repr(error))}") from error


def _format_of(path: Path) -> str:
    for name, (_, suffixes) in _FORMATS.items():
        if path.suffix.lower() in suffixes.split():
            return name
    raise ValueError(
        f"the suffix {path.suffix!r} is unknown. Use one of {' '.join(suffixes for _, suffixes in _FORMATS.values())}, "
        f"or give format= as one of {', '.join(_FORMATS)}."
    )


def _read(path: Path, format: str, encoding: str | None, columns: Columns | None, decimal: str | None) -> FileMesh:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}. Give '.' or ','.")
    if isinstance(columns, str):
        columns = columns.replace(",", " ").split()
    if format not in _FORMATS:
        raise ValueError(f"the format {format!r} is unknown. Give one of {', '.join(_FORMATS)}.")
    if format not in ("table", "npy") and (columns is not None or decimal is not None):
        raise ValueError("columns and decimal are for tables. Leave them out for a mesh.")
    return _FORMATS[format][0](path, ReadOptions(format, encoding, columns, decimal))


def _named_files(files: PathLike | Iterable[PathLike] | Mapping[str, PathLike] | None) -> list[tuple[str, Path]]:
    if isinstance(files, Mapping):
        return [(name, Path(file)) for name, file in files.items()]
    paths = [Path(files)] if isinstance(files, str | os.PathLike) else [Path(file) for file in files or []]
    return [(path.stem, path) for path in paths]
