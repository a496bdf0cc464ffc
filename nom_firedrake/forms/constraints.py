"""The unknowns that Dirichlet conditions fix, and their values."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from nom_firedrake.forms.dirichlet import DirichletBC
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.spaces.space import Space

Conditions = DirichletBC | Sequence[DirichletBC] | None


class Constraints:
    """None, one or several conditions on a space. Where they overlap, the last holds.

    Attributes:
        fixed: the owned unknowns that they fix, counted from this rank's first.
    """

    def __init__(self, V: Space, bcs: Conditions) -> None:
        self.bcs = [] if bcs is None else list(bcs) if isinstance(bcs, tuple | list) else [bcs]
        for bc in self.bcs:
            if not isinstance(bc, DirichletBC):
                raise ValueError(f"Boundary conditions on a cloud are nom.DirichletBC, not {type(bc).__module__}'s.")
        self.space, self._columns = V, [bc.columns_in(V) for bc in self.bcs]
        mask = np.zeros((V.geometry.layout.owned, V.width), bool)
        for bc, columns in zip(self.bcs, self._columns, strict=True):
            mask[bc.nodes, columns] = True
        self.fixed = np.flatnonzero(mask).astype(PETSc.IntType)

    def impose(self, values: Array) -> None:
        """Write the current boundary values into ``(owned points, components)``. Collective."""
        for bc, columns in zip(self.bcs, self._columns, strict=True):
            values[bc.nodes, columns] = bc.values()

    def zero(self, values: Array) -> Array:
        """Zero the fixed entries of a contiguous array, and return it."""
        values.reshape(-1)[self.fixed] = 0
        return values

    def eliminate(self, matrix: PETSc.Mat, diagonal: float = 1.0) -> None:
        """Zero the fixed rows and columns, but for the diagonal. Collective."""
        if self.bcs:
            matrix.zeroRowsColumns(self.fixed + matrix.getOwnershipRange()[0], diagonal)
