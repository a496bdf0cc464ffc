"""Values at the points of a cloud, as UFL coefficients: all that forms know of a function."""

from collections.abc import Iterable
from typing import Self

import firedrake
import numpy as np
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc

from nom_firedrake.runtime.errors import NotFiredrakes
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.spaces.space import Space


class Field(NotFiredrakes, firedrake.Function):
    """The base of `Function`. It descends from Firedrake's because Firedrake's `derivative` accepts nothing else.

    Attributes:
        array: ``(owned points, components)``.
        whole: the field of which this is a view, or None.
    """

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        return object.__new__(cls)

    def __init__(self, V: Space, name: str | None = None) -> None:
        ufl.Coefficient.__init__(self, V)
        self.comm, self._name = V.comm, name or f"function_{self.count()}"
        self.array: Array = np.zeros((V.geometry.layout.owned, V.width))
        self.whole: Field | None = None

    def __dir__(self) -> Iterable[str]:
        return object.__dir__(self)

    def __str__(self) -> str:
        return self._name

    def __float__(self) -> float:
        raise TypeError("A function on a cloud is not a number. Use u.at(point) or u.values.")

    def name(self) -> str:
        """The name under which files and plots show it."""
        return self._name

    def rename(self, name: str) -> None:
        """Change the name."""
        self._name = name

    def function_space(self) -> Space:
        """Its space."""
        return self.ufl_function_space()

    @property
    def values(self) -> Array:
        """A writable view of shape ``(n, *value_shape)``, ordered as ``cloud.points``."""
        return self.array.reshape(len(self.array), *self.ufl_shape)

    @values.setter
    def values(self, values: ArrayLike) -> None:
        self.values[...] = values


def vector_over(V: Space, array: Array) -> PETSc.Vec:
    """A PETSc vector that shares the memory of an array of V's values."""
    return PETSc.Vec().createWithArray(array.reshape(-1), V.sizes, V.width, V.comm)
