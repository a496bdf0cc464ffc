"""A function's values under the names that Firedrake's `dat` has."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

import numpy as np
from petsc4py import PETSc

from nom_firedrake.runtime.errors import NotFiredrakes
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.spaces.cloud import read_only
from nom_firedrake.spaces.field import Field, vector_over


class Dat(NotFiredrakes):
    """The values of a function. For a mixed one, indexing and `data` give its fields."""

    def __init__(self, function: Field, fields: Sequence[Field]) -> None:
        self._function, self._fields = function, fields

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, i: int) -> "Dat":
        return Dat(self._fields[i], [self._fields[i]])

    @property
    def data(self) -> Array | tuple[Array, ...]:
        """The writable values, or a tuple of each field's."""
        arrays = tuple(field.values for field in self._fields)
        return arrays if self._function.function_space().is_mixed else arrays[0]

    data_wo = data

    @property
    def data_ro(self) -> Array | tuple[Array, ...]:
        """The same, read only."""
        data = self.data
        return tuple(map(read_only, data)) if isinstance(data, tuple) else read_only(data)

    @property
    def vec(self) -> AbstractContextManager[PETSc.Vec]:
        """The values as a PETSc vector, for a ``with`` block. They are in the order of what `assemble` gives."""
        return self._vec()

    vec_ro = vec_wo = vec

    @contextmanager
    def _vec(self) -> Iterator[PETSc.Vec]:
        array = self._function.array
        packed = np.ascontiguousarray(array)
        yield vector_over(self._function.function_space(), packed)
        array[:] = packed
