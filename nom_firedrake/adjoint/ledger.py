"""What a tape must remember besides its blocks, so that work done outside UFL never gives a silently wrong gradient.

Nobody can tell what a program does with an array. So the ledger notes which functions were read as arrays, and which
were then written. Such a write casts a `Doubt`, which becomes an error only if a gradient has to pass through it and
something that was read depends on a control.
"""

import zlib
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from pyadjoint import AdjFloat, Tape, annotate_tape, get_working_tape, set_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.tape import TapePackageData
from ufl.classes import FloatValue

from nom_firedrake.adjoint.values import entries, holder
from nom_firedrake.forms.bond_field import BondField
from nom_firedrake.frontend.cofunction import Cofunction
from nom_firedrake.runtime.parallel import Comm, anywhere
from nom_firedrake.runtime.taping import provides, untaped
from nom_firedrake.spaces.field import Field

_LOOKS = 8  # between two blocks, how often a function's exposure is examined; a loop over points makes many more


@dataclass
class Reading:
    """A variable whose values left the tape, unless it turns out that they were only being written."""

    variable: BlockVariable
    was_read: bool = True


class Doubt(NamedTuple):
    """Why a gradient would be wrong if one of some readings depends on a control."""

    message: str
    readings: Sequence[Reading]

    def is_founded(self) -> bool:
        """Whether one does, on this rank."""
        return any(reading.was_read and reading.variable.is_control_dependent for reading in self.readings)


@dataclass
class _Exposure:
    """What this rank knows of a function whose memory a user has had."""

    function: Field
    fingerprint: int = 0
    latest: Reading | None = None
    sources: Sequence[Reading] = ()  # those before it was last written


@dataclass
class Ledger(TapePackageData):
    """One for each tape, and emptied with it.

    Attributes:
        shared: formulas and equations by their keys, so that the steps of a loop analyse and factor once.
        doubts: those on a variable, or on the values of a `BondFunction`.
        frozen: those on every block, from numbers of the tape that UFL has taken as plain values.
    """

    shared: dict[Hashable, Any] = field(default_factory=dict)
    solvers: list[Any] = field(default_factory=list)
    doubts: WeakKeyDictionary[Any, list[Doubt]] = field(default_factory=WeakKeyDictionary)
    frozen: dict[BlockVariable, Doubt] = field(default_factory=dict)
    _fingerprints: dict[BlockVariable, int] = field(default_factory=dict)
    _exposures: dict[int, _Exposure] = field(default_factory=dict)
    _readings: list[Reading] = field(default_factory=list)
    _looks: Counter[int] = field(default_factory=Counter)

    def share(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What is shared under a key, made now if need be."""
        if key not in self.shared:
            self.shared[key] = untaped(make)()
        return self.shared[key]

    def doubts_from(self, what: str, sources: Iterable[Any]) -> list[Doubt]:
        """Those on the result of an operation that is not taped, from the terminals that it reads."""
        keys = [source if isinstance(source, BondField) else holder(source)[0].block_variable for source in sources]
        readings = [Reading(key) for key in keys if isinstance(key, BlockVariable)]
        inherited = {id(doubt): doubt for key in keys for doubt in self.doubts.get(key, [])}
        return [*inherited.values(), Doubt(f"{what} is not taped. {_PLAIN}", readings)]

    def doubt_result(self, result: Any, what: str, sources: Iterable[Any]) -> None:
        """Note that such an operation has set a function or a vector."""
        item, places = holder(result)
        doubts = self.doubts_from(what, [*sources] if isinstance(places, slice) else [*sources, item])
        self.doubts[self.new_variable(item)] = doubts

    def doubt_bonds(self, f: BondField) -> None:
        """Note that a `BondFunction` has been given an array."""
        self.doubts[f] = [Doubt(_WRITTEN.format(f), list(self._readings))]

    def read(self, item: Any) -> None:
        """Note that a function's or a constant's values leave the tape."""
        self._readings.append(Reading(item.block_variable))

    def expose(self, function: Field) -> None:
        """Note that a function may be read or written as an array. Not collective."""
        known = self._exposures.setdefault(id(function), _Exposure(function))
        self._looks[id(function)] += 1
        if self._looks[id(function)] <= _LOOKS:
            self._settle(known)
            self.read(function)
            known.latest = self._readings[-1]

    def _settle(self, known: _Exposure) -> None:
        fingerprint = _fingerprint(known.function)
        if known.latest is not None and fingerprint != known.fingerprint:
            known.latest.was_read, known.sources = False, list(self._readings)
        known.fingerprint = fingerprint

    def variable(self, item: Any, comm: Comm) -> BlockVariable:
        """The variable that has an item's present values: a new one if they changed off the tape. Collective."""
        variable, fingerprint = item.block_variable, _fingerprint(item)
        sources: Sequence[Reading] = ()
        if known := self._exposures.get(id(item)):
            self._settle(known)
            sources, known.latest = known.sources, known.latest if known.sources else None
        elif isinstance(item, Cofunction) and not item.is_as_made():  # PETSc's own methods write unseen
            sources = self._readings
        name = item.name() if callable(item.name) else item.name
        if variable not in self._fingerprints:
            variable.save_output()
        elif anywhere(comm, fingerprint != self._fingerprints[variable]):
            before, variable = variable, item.create_block_variable()
            self.doubts[variable] = [*self.doubts.get(before, []), Doubt(_CHANGED.format(name), [Reading(before)])]
        else:
            return variable
        if sources:
            self.doubts.setdefault(variable, []).append(Doubt(_WRITTEN.format(name), list(sources)))
        self._fingerprints[variable] = fingerprint
        return variable

    def new_variable(self, item: Any) -> BlockVariable:
        """A variable for the values that a taped operation has just given an item."""
        variable = item.create_block_variable()
        self._fingerprints[variable] = _fingerprint(item)
        self._exposures.pop(id(item), None)
        for key in self._looks.keys() & self._exposures.keys():  # what is written by now owes nothing to later reading
            self._settle(self._exposures[key])
        self._looks.clear()
        return variable

    def clear(self) -> None:
        """Forget everything."""
        self.__dict__ = Ledger().__dict__

    def copy(self) -> "Ledger":
        """A copy of a tape starts a ledger of its own."""
        return Ledger()

    def reset(self) -> None:
        """Nothing here changes with the controls."""

    def checkpoint(self) -> None:
        """The same."""

    def restore_from_checkpoint(self, state: None) -> None:
        """The same."""

    continue_checkpointing = pause_checkpointing = reset


_CHANGED = (
    "{0} depends on a control, and was then changed off the tape, as through .values or .dat. Change it with assign or "
    "interpolate. If its new values are plain data, write them under `with stop_annotating(modifies=f):`."
)
_WRITTEN = (
    "{0} was filled outside UFL, after something that depends on a control had been read as an array. Compute it with "
    "assign or interpolate. If it is plain data, do the reading or the filling under `with stop_annotating():`."
)
_PLAIN = "Write it in the form itself, or if it is plain data, compute it under `with stop_annotating():`."
_FROZEN = "The number {0} in a form depends on a control, but UFL keeps only its value. Write Constant(number) there."


def _fingerprint(item: Any) -> int:
    arrays = (item.array, item.first_row) if isinstance(item, Field) else (entries(item),)  # none is collective
    return sum(zlib.crc32(array.tobytes()) for array in arrays)


def working_tape() -> Tape:
    """pyadjoint's, which exists only once firedrake.adjoint has been imported or one has been set."""
    return get_working_tape() or set_working_tape(Tape()).tape


def ledger() -> Ledger:
    """That of the working tape."""
    data = working_tape()._package_data
    return data.get("nom_firedrake") or data.setdefault("nom_firedrake", Ledger())


@provides("exposure")
def _expose(function: Field | BondField) -> None:
    if isinstance(function, BondField):
        ledger().doubt_bonds(function)
    else:
        ledger().expose(holder(function)[0])


def _watch_literals() -> None:
    """Have UFL say when it takes a number off the tape. A form does not show that: a factor of 1 leaves no trace."""
    make = FloatValue.__new__

    def watched(cls: type, value: float) -> Any:
        if isinstance(value, AdjFloat) and annotate_tape():
            variable = value.block_variable
            ledger().frozen[variable] = Doubt(_FROZEN.format(float(value)), [Reading(variable)])
        return make(cls, value)

    FloatValue.__new__ = staticmethod(watched)


_watch_literals()
