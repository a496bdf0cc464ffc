"""Assembled vectors as terms of a form."""

from typing import TypeAlias

import numpy as np
import ufl
from firedrake import Constant, TestFunction
from petsc4py import PETSc
from ufl.classes import Expr

from nom_firedrake.runtime.parallel import Array, anywhere
from nom_firedrake.spaces.field import Field
from nom_firedrake.spaces.space import Space

#: A linear combination of vectors, whose factors are numbers or expressions in constants.
Terms: TypeAlias = list[tuple[float | Expr, PETSc.Vec]]

_MOST_TERMS = 32  # so that a running total does not keep all its parts alive


class Combination(PETSc.Vec):
    """A vector that remembers the sum which gave it, until it is written to.

    UFL makes ``F - b`` from ``-b``, and in Firedrake such a form follows b as that changes.
    """

    _terms: Terms | None = None

    def remember(self, terms: Terms) -> None:
        """Note that the entries are this sum."""
        self._terms, self._state = terms if len(terms) <= _MOST_TERMS else None, self.stateGet()


def terms_of(vector: PETSc.Vec) -> Terms:
    """The sum that a vector stands for. Collective."""
    if isinstance(vector, Combination) and vector._terms is not None:
        if not anywhere(vector.comm.tompi4py(), vector.stateGet() != vector._state):
            return vector._terms
        vector._terms = None
    return [(1.0, vector)]


def present_entries(vector: PETSc.Vec) -> Array:
    """A new array of what a vector stands for now. Collective."""
    return np.sum([number(factor) * part.array_r for factor, part in terms_of(vector)], axis=0)


def number(factor: float | Expr) -> float:
    """The present value of a factor."""
    return float(factor if isinstance(factor, Constant) or not isinstance(factor, Expr) else factor(()))


class Load(Field):
    """A coefficient that has a vector's entries as they are whenever it is read."""

    def __init__(self, V: Space, vector: PETSc.Vec) -> None:
        super().__init__(V, "load")
        self.vector = vector

    @property
    def array(self) -> Array:
        """``(owned points, components)``. Collective."""
        self._array[:] = self.function_space().unknowns.unpack_loads(present_entries(self.vector))
        return self._array

    @array.setter
    def array(self, array: Array) -> None:
        raise ValueError("Write to the assembled vector itself, with b.assign or b.dat.data.")


def load_form(V: Space, vector: PETSc.Vec) -> ufl.Form:
    """The linear form on V that assembles to the vector."""
    other = getattr(vector, "space", None)
    if vector.getSize() != V.dim() or (other is not None and other != V):
        raise ValueError("The assembled vector is of another space than the problem. Assemble it in that one.")
    cloud = V.mesh()
    return ufl.inner(Load(V, vector), TestFunction(V)) / ufl.CellVolume(cloud) * ufl.dx(domain=cloud)
