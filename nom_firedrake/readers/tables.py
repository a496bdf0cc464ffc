"""Tables of particles: delimited text, XYZ, NumPy arrays, and Peridigm's files and node sets."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nom_firedrake.readers.file_mesh import Columns, FileMesh, Group, ReadOptions, damaged
from nom_firedrake.readers.table_layout import Table, find_table
from nom_firedrake.readers.text import decimal_mark, decode, is_missing, is_number, parse_numbers, split_lines
from nom_firedrake.runtime.parallel import Array

_PLACE = "(?:coord(?:inate)?s?|pos(?:ition)?|points?)"
_ROLES = {
    **{x: re.compile(rf"{_PLACE}?{x}|{x}{_PLACE}|{_PLACE}{k}") for k, x in enumerate("xyz")},
    "volume": re.compile(r"(?:nodal|node|point|particle|cell)?vol(?:umes?|umen)?"),
    "block": re.compile(r"block(?:id|number)?"),
}


def column_role(name: str) -> str | None:
    """Which of x, y, z, volume and block a column's name means, in any case and with any unit in brackets."""
    bare = re.sub(r"\[.*\]|\(.*\)|/\s*[a-zµ]{1,2}\^?[23²³]?\s*$|_(?:mm|cm|m)[23]?$|[\s_:.#'\"-]", "", name.lower())
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(bare)), None)


def _is_header(cells: Sequence[str], commented: bool) -> bool:
    roles = [column_role(cell) for cell in cells]
    # A comment that merely mentions x is not a header.
    convincing = not commented or "y" in roles or roles in (["x"], ["x", "volume"])
    return "x" in roles and convincing and not any(map(is_number, cells))


def read_table(path: Path, options: ReadOptions) -> FileMesh:
    """Read delimited text. ``columns`` replaces the header, with None for a column to skip."""
    text = decode(path.read_bytes(), options.encoding)
    table = _atoms(text) if path.suffix.lower() == ".xyz" else None
    table = table or find_table(text, _is_header, options.columns is not None)
    cells = list(zip(*table.rows, strict=True))
    names = table.header if options.columns is None else options.columns
    if names is None:
        mark = options.decimal or decimal_mark(cells, table.lines, table.delimiter)
        values = [parse_numbers(column, table.lines, str(k + 1), mark, True) for k, column in enumerate(cells)]
        names = _usual_columns(values)
    named = _by_name(names, len(cells))

    # Columns of text are left out, or name the blocks.
    numeric = {
        name: cells[k] for name, k in named.items() if name in ("x", "y", "z", "volume") or _mostly_numbers(cells[k])
    }
    mark = options.decimal or decimal_mark(list(numeric.values()), table.lines, table.delimiter)
    arrays = {name: parse_numbers(column, table.lines, name, mark, name in _ROLES) for name, column in numeric.items()}
    if "block" in named and "block" not in arrays:
        arrays["block"] = np.array(cells[named["block"]])
    if not text.rstrip(" \t").endswith(("\n", "\r")) and len(cells) - 1 in named.values():
        _check_last_cell(cells[-1], arrays.get("volume") if named.get("volume") == len(cells) - 1 else None, table)
    return _particles(arrays, np.array(table.lines))


def read_npy(path: Path, options: ReadOptions) -> FileMesh:
    """Read an array with a row for each particle, or with named fields."""
    try:
        with path.open("rb") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
    except ValueError as error:
        raise damaged(error) from error
    fields = array.dtype.names
    if array.ndim not in ((1,) if fields else (1, 2)) or array.size == 0 or array.dtype.kind not in "iufV":
        raise ValueError(f"the array is {array.dtype} of shape {array.shape}. Save real numbers of shape (n, d).")
    values = [array[name] for name in fields] if fields else list(array.reshape(len(array), -1).T)
    named = _by_name(options.columns or fields or _usual_columns(values), len(values))
    return _particles(
        {name: values[k].astype(float) for name, k in named.items() if values[k].dtype.kind in "iuf"}, None
    )


def read_node_set(path: Path, encoding: str | None, count: int) -> Array:
    """The rows, from 0, of the points that a file lists by their numbers from 1 to ``count``."""
    rows = []
    for number, line in enumerate(split_lines(decode(path.read_bytes(), encoding)), start=1):
        for word in re.findall(r'[^\s,;"]+', re.split(r"#|%|//|!", line)[0]):
            try:
                value = float(word)
            except ValueError:
                value = np.nan
            if not (1 <= value <= count and value.is_integer()):
                raise ValueError(
                    f"line {number}: {word!r} is not a point's number. Number the points from 1 to {count}, "
                    "and start comments with #."
                )
            rows.append(int(value) - 1)
    if not rows:
        raise ValueError("the node set is empty. List the numbers of its points, from 1.")
    return np.array(rows)


def _atoms(text: str) -> Table | None:
    """The table of an XYZ file that starts with a count and a comment, or None if it does not."""
    lines = split_lines(text)
    rows = [(number, line.split()) for number, line in enumerate(lines[1:], start=2) if line.strip()]
    if not (lines[0].strip().isdecimal() and rows and any(len(cells) > 1 for _, cells in rows)):
        return None
    count = int(lines[0])
    if rows[0][0] == 2 and not (len(rows) == count and len(rows[0][1]) > 1 and all(map(is_number, rows[0][1]))):
        rows = rows[1:]
    if len(rows) != count or not rows:
        raise ValueError(
            f"line 1 announces {count} points, but {len(rows)} lines follow. The file is truncated or has several "
            "frames. Save one whole frame."
        )
    width = len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise ValueError(f"line {number}: expected {width} columns, found {len(cells)}. Complete the line.")
    header = None
    if width > 3 and not is_number(rows[0][1][0]):
        header = ["block", "x", "y", "z"] + [f"column_{k + 1}" for k in range(4, width)]
    return Table(header, [cells for _, cells in rows], [number for number, _ in rows], " ")


def _usual_columns(values: list[Array]) -> list[str]:
    """The names of columns that have none, where there is only one custom."""
    if len(values) <= 3:
        return ["x", "y", "z"][: len(values)]
    if len(values) == 5 and (values[3] >= 1).all() and (values[3] == np.round(values[3])).all():
        return ["x", "y", "z", "block", "volume"]
    raise ValueError(
        f"the {len(values)} columns have no names, and are neither coordinates alone nor Peridigm's "
        "x y z block volume. Add a header, or give for example columns=['x', 'y', 'z', 'volume']."
    )


def _by_name(names: Columns, width: int) -> dict[str, int]:
    """The index of each column that has a name, by its role if it has one."""
    if len(names) != width:
        raise ValueError(f"columns has {len(names)} names for {width} columns. Give None for a column to skip.")
    named: dict[str, int] = {}
    for k, name in enumerate(names):
        if name:
            if (key := column_role(name) or name) in named:
                raise ValueError(f"the columns {names[named[key]]!r} and {name!r} both mean {key}. Rename one.")
            named[key] = k
    if "x" not in named or ("z" in named and "y" not in named):
        raise ValueError(f"the columns {list(names)} need to include x; x and y; or x, y and z. Rename them.")
    return named


def _mostly_numbers(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells[:: len(cells) // 1000 + 1] if not is_missing(cell)]
    # Dates and versions have several marks.
    return 2 * sum(is_number(cell) and not re.search(r"\d-\d\d?$|\.\d\d?\.", cell) for cell in filled) > len(filled)


def _check_last_cell(cells: Sequence[str], volumes: Array | None, table: Table) -> None:
    """A table has no end mark. With no line break either, a last number that is out of line has been cut."""
    lengths = {len(cell.lstrip("+-")) for cell in cells[:-1]}
    short = len(cells) > 8 and len(lengths) == 1 and min(lengths) > max(3, len(cells[-1].lstrip("+-")))
    huge = volumes is not None and len(cells) > 2 and volumes[-1] > 100 * volumes[:-1].max() > 0
    if (short and is_number(cells[-1])) or huge:
        raise damaged(f"line {table.lines[-1]} stops at {cells[-1]!r}; if that is whole, add a line break")


def _particles(arrays: dict[str, Array], lines: Array | None) -> FileMesh:
    points = np.column_stack([arrays.pop(x) for x in "xyz" if x in arrays])
    mesh = FileMesh(points, volumes=arrays.pop("volume", None), lines=lines)
    blocks = arrays.pop("block", np.zeros(0))
    for block in np.unique(blocks).tolist():
        members = np.flatnonzero(blocks == block)
        if isinstance(block, str):
            mesh.point_groups += [Group(block, None, members)] if block else []
        elif block.is_integer():
            mesh.point_groups.append(Group(f"block_{int(block)}", int(block), members))
        else:
            row = int(np.argmax(~np.isfinite(blocks) | (blocks != np.round(blocks))))
            place = f"row {row}" if lines is None else f"line {lines[row]}"
            raise ValueError(f"{place}: the block {blocks[row]:g} is not a whole number. Check the columns' order.")
    mesh.data = arrays
    return mesh
