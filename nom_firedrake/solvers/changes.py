"""Noticing whether anything that a form reads has changed."""

import numpy as np

from nom_firedrake.forms.terminals import Terminals
from nom_firedrake.runtime.parallel import Array, anywhere


class ChangeDetector:
    """Keeps copies of a form's inputs, since users may write to a function's values at any time."""

    def __init__(self, terminals: Terminals) -> None:
        self._terminals = terminals
        self._seen: list[Array] | None = None

    def changed(self) -> bool:
        """Whether the constants, functions or broken bonds differ from those at the last call. Collective."""
        terminals = self._terminals
        now = [terminals.constant_values(), np.array(terminals.geometry.breaks.revision)]
        now += [function.array for function in terminals.functions]
        if not anywhere(terminals.cloud.comm, self._seen is None or not all(map(np.array_equal, now, self._seen))):
            return False
        self._seen = [array.copy() for array in now]
        return True
