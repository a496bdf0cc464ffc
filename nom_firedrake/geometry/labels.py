"""Named and numbered parts of a cloud."""

from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

from nom_firedrake.bodies.body import LabelKind
from nom_firedrake.runtime.parallel import Array

#: An id or a name.
Label = int | str


@dataclass
class Labels:
    """Regions and boundaries have ids of their own, as in Firedrake. A set of points serves as either.

    Attributes:
        regions: id to a mask of the local cells.
        boundaries: id to the ``(k, corners)`` local points of its facets that touch an owned point.
        point_sets: id to a mask of the owned points.
        names: name to kind and id.
    """

    regions: dict[int, Array] = field(default_factory=dict)
    boundaries: dict[int, Array] = field(default_factory=dict)
    point_sets: dict[int, Array] = field(default_factory=dict)
    names: dict[str, tuple[LabelKind, int]] = field(default_factory=dict)

    def _tables(self) -> dict[LabelKind, dict[int, Array]]:
        return {"region": self.regions, "boundary": self.boundaries, "points": self.point_sets}

    def resolve(self, label: Label, kinds: tuple[LabelKind, ...]) -> tuple[LabelKind, int]:
        """The kind and id of a name, or of an id among the given kinds, tried in order."""
        tables = self._tables()
        if isinstance(label, str) and label in self.names:
            return self.names[label]
        for kind in kinds:
            if isinstance(label, Integral) and int(label) in tables[kind]:
                return kind, int(label)
        names = {place: name for name, place in self.names.items()}
        known = [
            f"{number} ({names[kind, number]!r})" if (kind, number) in names else str(number)
            for kind in kinds
            for number in sorted(tables[kind])
        ]
        what = " or ".join(kind for kind in kinds if kind != "points")
        raise ValueError(
            f"Unknown {what} label {label!r}. The known ones are: {', '.join(dict.fromkeys(known)) or 'none'}. "
            "Add one with cloud.mark_boundary or cloud.mark_region."
        )

    def add(self, name: str, kind: LabelKind, members: Array) -> int:
        """Store a new label under an id that no other has."""
        if not isinstance(name, str) or name == "on_boundary" or name in self.names:
            raise ValueError(f"The label name {name!r} is taken or is not text. Choose another name.")
        number = int(np.max([0, *self.regions, *self.boundaries, *self.point_sets])) + 1
        self._tables()[kind][number] = members
        self.names[name] = (kind, number)
        return number
