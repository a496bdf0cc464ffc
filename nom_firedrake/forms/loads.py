"""Assembled vectors as terms of a form."""

import ufl
from firedrake import TestFunction
from petsc4py import PETSc

from nom_firedrake.runtime.parallel import Array
from nom_firedrake.spaces.field import Field
from nom_firedrake.spaces.space import Space


class Load(Field):
    """A coefficient that has a vector's entries as they are whenever it is read."""

    def __init__(self, V: Space, vector: PETSc.Vec) -> None:
        super().__init__(V, "load")
        self.vector = vector

    @property
    def array(self) -> Array:
        """``(owned points, components)``. Collective."""
        self._array[:] = self.function_space().unknowns.unpack_loads(self.vector.array_r)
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
