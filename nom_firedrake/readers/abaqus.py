"""Abaqus input files, flat or as parts and their instances.

meshio knows few element types, and neither places instances nor keeps the numbering of parts apart.
"""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from nom_firedrake.readers.cell_types import SHAPE_OF, side, unsupported
from nom_firedrake.readers.file_mesh import FileMesh, Group, Numbering, ReadOptions, damaged
from nom_firedrake.readers.text import decode, split_lines
from nom_firedrake.runtime.parallel import Array

# Families of elements by dimension. The group is the number of nodes, or for a beam its order.
_FAMILIES = {
    3: r"(?:D?C|AC|DCC|EC|COH|Q)3D([4568]|10|15|20)|SC(6|8)",
    2: r"(?:C?PEG?|CPS|C?G?AX|CGAX|DCAX|ACAX|(?:DC|AC|DCC|COH)2D|M3D|STRI|D?S)(\d)",
    1: r"(?:T[23]D|(?:DC|AC|DCC)1D)(\d)|(?:B|PIPE)[23](\d)",
}
_WITHOUT_VOLUME = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|GAP|JOINT|DCOUP|HEATCAP|R[23]D|RAX|RB[23]D|SFM")
_GENERATORS = {"ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import"}
_NEVER_LAST = ("part", "assembly", "node", "element", "nset", "elset", "surface")
_SIDES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "wedge": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}


@dataclass
class _Card:
    """A keyword line, and the fields of its data lines with the place of each."""

    keyword: str
    options: dict[str, str]
    place: str
    rows: list[tuple[str, list[str]]] = field(default_factory=list)


def read_abaqus(path: Path, options: ReadOptions) -> FileMesh:
    """Read an ``.inp`` file, with its node sets, element sets and surfaces."""
    cards = list(_cards(path, options.encoding, ()))
    parts: dict[str, list[_Card]] = {}
    instances: list[tuple[_Card, list[_Card]]] = []
    model: list[_Card] = []
    scope = model
    opened: list[_Card] = []
    for card in cards:
        if card.keyword in _GENERATORS or (card.keyword == "system" and card.rows):
            raise ValueError(f"{card.place}: *{card.keyword} is not supported. Export the nodes and elements in full.")
        if card.keyword in ("part", "instance", "assembly"):
            opened.append(card)
        if card.keyword == "part":
            scope = parts[card.options.get("name", "").lower()] = []
        elif card.keyword == "instance":
            if (part := card.options.get("part", "")).lower() not in parts:
                raise ValueError(f"{card.place}: the part {part!r} is not defined. Export the whole model.")
            scope = list(parts[part.lower()])
            instances.append((card, scope))
        elif card.keyword in ("endpart", "endinstance", "endassembly"):
            scope, opened = model, opened[:-1]
        else:
            scope.append(card)
    if opened:
        raise damaged(f"*{opened[-1].keyword} on {opened[-1].place} has no end")
    if cards and any(cards[-1].keyword == word[:k] for word in _NEVER_LAST for k in range(len(word))):
        raise damaged(f"it stops in the keyword on {cards[-1].place}")
    if not instances:
        instances = [(_Card("instance", {"name": name}, ""), part) for name, part in parts.items()]

    builder = _Builder()
    for card, scope in instances:
        builder.add(card.options.get("name", ""), scope, card)
    builder.add("", model, None)
    mesh = builder.finish()
    _check_ending(path, cards[-1], mesh)
    return mesh


def _cards(path: Path, encoding: str | None, including: tuple[Path, ...]) -> Iterator[_Card]:
    card = None
    for place, line in _lines(path, encoding, including):
        if line.startswith("*"):
            keyword, options = _keyword(line)
            if card:
                yield card
            card = _Card(keyword, options, place)
        elif card:
            line = line.rstrip(", \t")
            words = next(csv.reader([line], skipinitialspace=True)) if '"' in line else line.split(",")
            card.rows.append((place, [word.strip() for word in words]))
    if card:
        yield card


def _keyword(line: str) -> tuple[str, dict[str, str]]:
    keyword, *options = next(csv.reader([re.sub(r'([^,=]+)=\s*"', r'"\1=', line[1:])]), [""])
    pairs = (option.partition("=") for option in options)
    return keyword.replace(" ", "").lower(), {key.strip().lower(): value.strip() for key, _, value in pairs}


def _lines(path: Path, encoding: str | None, including: tuple[Path, ...]) -> Iterator[tuple[str, str]]:
    """The lines that are not comments, with their places, and with the files that they name put in."""
    held = ""
    lines = [line.strip() for line in split_lines(decode(path.read_bytes(), encoding))]
    for number, text in enumerate(lines, start=1):
        if not text or text.startswith("**"):
            continue
        line, held = held + text, ""
        place = f"line {number} of {path.name}" if including else f"line {number}"
        if not line.startswith("*"):
            yield place, line
        elif line.endswith(",") and number < len(lines) and re.match(r"[A-Za-z][\w ]*=|(?i:generate)", lines[number]):
            held = line
        else:
            keyword, options = _keyword(line)
            if keyword != "include":
                yield place, line
            if "input" in options and keyword in ("include", "node", "element"):
                other = (path.parent / options["input"].replace("\\", "/")).resolve()
                if not other.is_file() or other in including:
                    raise ValueError(f"{place}: {other} is missing or includes itself. Correct the input= option.")
                yield from _lines(other, encoding, (*including, other))


def _check_ending(path: Path, last: _Card, mesh: FileMesh) -> None:
    """The format has no end mark. A file that stops in mid-line among its elements, short of some nodes, is cut."""
    if last.keyword == "element" and last.rows and not path.read_bytes().rstrip(b" \0").endswith((b"\n", b"\r")):
        used = np.unique(np.concatenate([cells.ravel() for _, cells in mesh.blocks]))
        if len(used) < len(mesh.points):
            raise damaged(f"it stops in {last.rows[-1][0]}, with nodes unused; if it is whole, add a line break")


def _numbers(place: str, words: list[str], kind: type) -> list:
    try:
        return [kind(word.lower().replace("d", "e") or 0) for word in words]
    except ValueError:
        raise ValueError(f"{place}: expected numbers, found {', '.join(words)!r}. Correct the line.") from None


def _element_type(card: _Card) -> tuple[str, int] | None:
    """The shape and the number of nodes of a card's elements, or None for springs and the like."""
    name = card.options.get("type", "").upper()
    if _WITHOUT_VOLUME.match(name):
        return None
    for dimension, pattern in _FAMILIES.items():
        if match := re.match(pattern, name):
            count = int(match[1] or match[2])
            if dimension == 1 and match[2]:
                count = 3 if count == 2 else 2
            if (dimension, count) in SHAPE_OF:
                return SHAPE_OF[dimension, count], count
    raise ValueError(f"{card.place}: {unsupported(repr(name))}")


class _Builder:
    """Joins instances, each with its own numbers and names, into one mesh. The model itself is the instance ''."""

    def __init__(self) -> None:
        self.mesh = FileMesh(np.zeros((0, 3)))
        # By instance and kind of set: the numbers that it defines, and the rows or cell indices that they stand for.
        self.numberings: dict[tuple[str, str], tuple[Numbering, Array]] = {}
        # By kind, instance and name, which ignore case.
        self.sets: dict[tuple[str, str, str], list[Array]] = defaultdict(list)
        self.spellings: dict[str, str] = {}

    def add(self, instance: str, cards: list[_Card], placement: _Card | None) -> None:
        instance = self._key(instance)
        self._add_nodes(instance, [card for card in cards if card.keyword == "node"], placement)
        self._add_elements(instance, [card for card in cards if card.keyword == "element"])
        for card in cards:
            if card.keyword in ("nset", "elset"):
                self._add_set(instance, card)
        for card in cards:
            if card.keyword == "surface":
                self._add_surface(instance, card)

    def finish(self) -> FileMesh:
        if not self.mesh.blocks:
            raise damaged("it has no *Element lines")
        # A part's set goes by its own name, over all instances, unless the model has that name too.
        labels: dict[tuple[str, str], list[Array]] = defaultdict(list)
        several = len({instance for instance, _ in self.numberings} - {""}) > 1
        for (kind, instance, name), members in self.sets.items():
            shadowed = instance and (kind, "", name) in self.sets
            if not shadowed:
                labels[kind, self.spellings[name]] += members
            if shadowed or (instance and several):
                labels[kind, f"{self.spellings[instance]}.{self.spellings[name]}"] += members
        for (kind, name), members in sorted(labels.items(), key=lambda item: item[0][0] != "surface"):
            if members and not re.fullmatch(r".*_.+_S(\d|POS|NEG)", name):
                groups = self.mesh.point_groups if kind == "nset" else self.mesh.cell_groups
                groups.append(Group(name, None, np.concatenate(members)))
        return self.mesh

    def _key(self, name: str) -> str:
        self.spellings.setdefault(name.lower(), name)
        return name.lower()

    def _add_nodes(self, instance: str, cards: list[_Card], placement: _Card | None) -> None:
        numbers: list[int] = []
        coordinates = []
        start = len(self.mesh.points)
        for card in cards:
            if card.options.get("system", "R").upper() != "R":
                raise ValueError(f"{card.place}: only Cartesian coordinates are supported. Export them so.")
            if "nset" in card.options:
                rows = start + len(numbers) + np.arange(len(card.rows))
                self.sets["nset", instance, self._key(card.options["nset"])].append(rows)
            for place, words in card.rows:
                numbers += _numbers(place, words[:1], int)
                coordinates.append(_numbers(place, (words + [""] * 3)[1:4], float))
        points = np.reshape(coordinates, (-1, 3))
        moves = [_numbers(place, words, float) for place, words in placement.rows] if placement else []
        if moves:
            points = points + (moves[0] + [0.0] * 3)[:3]
        if len(moves) > 1:
            origin, axis = np.array(moves[1][:3]), np.subtract(moves[1][3:6], moves[1][:3])
            turn = Rotation.from_rotvec(moves[1][6] * axis / np.linalg.norm(axis), degrees=True)
            points = origin + turn.apply(points - origin)
        self.mesh.points = np.concatenate([self.mesh.points, points])
        numbering = Numbering(np.array(numbers, dtype=np.int64), "node")
        self.numberings[instance, "nset"] = numbering, start + np.arange(len(points))

    def _add_elements(self, instance: str, cards: list[_Card]) -> None:
        numbers, indices = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
        for card in cards:
            kind = _element_type(card)
            if kind is None:
                numbers.append(np.array([_numbers(p, words[:1], int)[0] for p, words in card.rows], dtype=np.int64))
                indices.append(np.full(len(card.rows), -1))
            else:
                shape, count = kind
                table = _element_table(card, count)
                cells = self._find(instance, "nset", table[:, [1, 3, 2]] if kind == ("line", 3) else table[:, 1:], card)
                numbers.append(table[:, 0])
                indices.append(self.mesh.add_cells(shape, cells))
            if "elset" in card.options:
                self.sets["elset", instance, self._key(card.options["elset"])].append(indices[-1][indices[-1] >= 0])
        self.numberings[instance, "elset"] = Numbering(np.concatenate(numbers), "element"), np.concatenate(indices)

    def _find(self, instance: str, kind: str, numbers: Array, card: _Card) -> Array:
        if (instance, kind) not in self.numberings:
            raise ValueError(f"{card.place}: the instance {instance!r} is not defined. Export the whole model.")
        numbering, rows = self.numberings[instance, kind]
        try:
            return rows[numbering.rows(numbers)]
        except ValueError as error:
            raise ValueError(f"{card.place}: {error}") from None

    def _members(self, instance: str, kind: str, words: list[str], card: _Card) -> Array:
        """What a list of numbers and names of sets stands for. Either may start with an instance and a dot."""
        found = [self._find(instance, kind, np.array([int(w) for w in words if w.isdecimal()], dtype=np.int64), card)]
        for word in (word.lower() for word in words if word and not word.isdecimal()):
            owner, _, name = (part.strip('"') for part in word.rpartition("."))
            if (kind, instance, word) in self.sets:
                found += self.sets[kind, instance, word]
            elif (kind, owner, name) in self.sets:
                found += self.sets[kind, owner, name]
            elif name.isdecimal():
                found.append(self._find(owner, kind, np.array([int(name)]), card))
            else:
                raise ValueError(f"{card.place}: the set {word!r} is not defined. Define it before this line.")
        members = np.concatenate(found)
        return members[members >= 0]

    def _add_set(self, scope: str, card: _Card) -> None:
        kind, instance = card.keyword, card.options.get("instance", scope).lower()
        if not card.options.get(kind) or not (card.rows or "elset" in card.options):
            raise damaged(f"the set on {card.place} has no name or no members")
        if kind == "nset" and "elset" in card.options:
            chosen = self._members(instance, "elset", [card.options["elset"]], card)
            members = np.concatenate([cells.ravel() for _, cells in self._cells(chosen)])
        elif "generate" in card.options:
            ranges = [_numbers(place, words, int) + [1] for place, words in card.rows]
            if any(len(bounds) < 3 for bounds in ranges):
                raise damaged(f"the set on {card.place} needs a first and a last number")
            numbers = np.concatenate([np.arange(first, last + 1, step or 1) for first, last, step, *_ in ranges])
            # A range may run over gaps in the numbering.
            if (instance, kind) in self.numberings:
                numbers = numbers[self.numberings[instance, kind][0].has(numbers)]
            members = self._find(instance, kind, numbers, card)
        else:
            members = self._members(instance, kind, [word for _, words in card.rows for word in words], card)
        self.sets[kind, scope, self._key(card.options[kind])].append(members[members >= 0])

    def _cells(self, indices: Array) -> Iterator[tuple[str, Array]]:
        start = 0
        for shape, cells in list(self.mesh.blocks):
            if len(chosen := indices[(indices >= start) & (indices < start + len(cells))]):
                yield shape, cells[chosen - start]
            start += len(cells)

    def _add_surface(self, instance: str, card: _Card) -> None:
        name, kind = self._key(card.options.get("name", "")), card.options.get("type", "element").lower()
        if kind == "node":
            self.sets["nset", instance, name].append(
                self._members(instance, "nset", [w[0] for _, w in card.rows], card)
            )
        by_side = defaultdict(list)
        for _, words in card.rows if kind == "element" else []:
            # Leave out the whole of a surface that is not given side by side, rather than a part of it.
            if len(words) < 2 or not re.fullmatch(r"[SE][1-6]", words[1].upper()):
                return
            by_side[int(words[1][1]) - 1].append(words[0])
        for number, words in by_side.items():
            for shape, cells in self._cells(self._members(instance, "elset", words, card)):
                if number >= len(sides := _SIDES.get(shape, "0 1").split()):
                    raise ValueError(f"{card.place}: a {shape} has no side {number + 1}. Correct the surface.")
                self.sets["surface", instance, name].append(self.mesh.add_cells(*side(shape, cells, sides[number])))


def _element_table(card: _Card, count: int) -> Array:
    """Rows of an element's number and its ``count`` nodes, which may run over several lines."""
    values: list[int] = []
    held = 0
    for index, (place, words) in enumerate(card.rows):
        values += _numbers(place, words, int)
        held += len(words)
        if held > count + 1 or (held <= count and index == len(card.rows) - 1):
            raise damaged(f"{place}: a {card.options['type']} element needs {count} nodes")
        held %= count + 1
    if not values:
        raise damaged(f"*Element on {card.place} lists none")
    return np.array(values, dtype=np.int64).reshape(-1, count + 1)
