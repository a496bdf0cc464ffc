"""A mesh as a file gives it, whatever the format."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nom_firedrake.runtime.parallel import Array

Columns = Sequence[str | None]


@dataclass(frozen=True)
class ReadOptions:
    """What the user says of a file. `read_body` describes each."""

    format: str
    encoding: str | None = None
    columns: Columns | None = None
    decimal: str | None = None


@dataclass
class Group:
    """Some cells, by their index in the mesh, or some points, by their row. It may lack a name or an id."""

    name: str | None
    id: int | None
    members: Array


@dataclass
class FileMesh:
    """Points, cells of any dimensions, and groups of both.

    Attributes:
        points: ``(n, 1 to 3)`` coordinates.
        blocks: shapes, each with ``(m, w)`` rows of ``points``. Cells are indexed through all blocks.
        cell_groups, point_groups: what becomes labels.
        data: name to ``(n, ...)`` values at the points.
        volumes: ``(n,)`` for particles, if the file has them.
        lines: ``(n,)`` the line of each point in a table.
    """

    points: Array
    blocks: list[tuple[str, Array]] = field(default_factory=list)
    cell_groups: list[Group] = field(default_factory=list)
    point_groups: list[Group] = field(default_factory=list)
    data: dict[str, Array] = field(default_factory=dict)
    volumes: Array | None = None
    lines: Array | None = None
    cell_count: int = 0

    def add_cells(self, shape: str, cells: Array) -> Array:
        """Append a block, and give the indices of its cells."""
        if len(cells):
            self.blocks.append((shape, np.asarray(cells, dtype=np.int64)))
        self.cell_count += len(cells)
        return np.arange(self.cell_count - len(cells), self.cell_count)


class Numbering:
    """Finds rows from the numbers, in any order and with gaps, that a file gives to its nodes or elements."""

    def __init__(self, numbers: Array, what: str) -> None:
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = np.asarray(numbers)[self._order]
        self._what = what
        if len(twice := self._sorted[1:][np.diff(self._sorted) == 0]):
            raise ValueError(f"{what} {twice[0]} is defined twice. Give each {what} its own number.")

    def has(self, numbers: Array) -> Array:
        """Which of the numbers are defined."""
        return np.searchsorted(self._sorted, numbers, "right") > np.searchsorted(self._sorted, numbers)

    def rows(self, numbers: Array) -> Array:
        """The row of each number."""
        if len(missing := numbers[~self.has(numbers)]):
            raise ValueError(f"{self._what} {missing[0]} is used but not defined. Export the whole mesh again.")
        return self._order[np.searchsorted(self._sorted, numbers)]


def damaged(cause: object) -> ValueError:
    """The error for a file that does not follow its format."""
    return ValueError(f"the file is truncated, damaged or of another format ({cause}). Export or copy it again.")
