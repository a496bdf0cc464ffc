"""Noticing whether anything that a form reads has changed."""

import numpy as np

from nom_firedrake.forms.terminals import Vocabulary
from nom_firedrake.runtime.parallel import Array, anywhere


class Watch:
    """Keeps copies of a form's inputs, since users may write to a function's values at any time."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self._vocabulary = vocabulary
        self._seen: list[Array] | None = None

    def changed(self) -> bool:
        """Whether the constants, functions or broken bonds differ from those at the last call. Collective."""
        vocabulary = self._vocabulary
        now = [vocabulary.constant_values(), np.array(len(vocabulary.geometry.breaks))]
        now += [function._array for function in vocabulary.functions]
        if not anywhere(vocabulary.cloud.comm, self._seen is None or not all(map(np.array_equal, now, self._seen))):
            return False
        self._seen = [array.copy() for array in now]
        return True
