"""The unknowns that Dirichlet conditions fix, and their values."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from nom_firedrake.forms.pointwise import Interpolator
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.spaces.bcs import DirichletBC
from nom_firedrake.spaces.space import Space


class Constraints:
    """None, one or several conditions on a space. Where they overlap, the last holds.

    Attributes:
        fixed: the owned unknowns that they fix, counted from this rank's first.
    """

    def __init__(self, V: Space, bcs: Any) -> None:
        self.bcs = [] if bcs is None else list(bcs) if isinstance(bcs, tuple | list) else [bcs]
        self.space, self._columns = V, [_columns(bc, V) for bc in self.bcs]
        self._values: dict[int, tuple[Any, Interpolator]] = {}
        mask = np.zeros((V._geometry.layout.owned, V._width), bool)
        for bc, columns in zip(self.bcs, self._columns, strict=True):
            mask[bc.nodes, columns] = True
        self.fixed = np.flatnonzero(mask).astype(PETSc.IntType)

    def impose(self, values: Array) -> None:
        """Write the current boundary values into ``(owned points, components)``. Collective."""
        for k, (bc, columns) in enumerate(zip(self.bcs, self._columns, strict=True)):
            if k not in self._values or self._values[k][0] is not bc.function_arg:
                self._values[k] = bc.function_arg, Interpolator(bc.function_space(), bc.function_arg, bc.nodes)
            values[bc.nodes, columns] = self._values[k][1]()

    def zero(self, values: Array) -> Array:
        """Zero the fixed entries of a contiguous array, and return it."""
        values.reshape(-1)[self.fixed] = 0
        return values

    def eliminate(self, matrix: PETSc.Mat, diagonal: float = 1.0) -> None:
        """Zero the fixed rows and columns, but for the diagonal. Collective."""
        if self.bcs:
            matrix.zeroRowsColumns(self.fixed + matrix.getOwnershipRange()[0], diagonal)


def _columns(bc: Any, V: Space) -> slice:
    """The components of V that a condition fixes."""
    if not isinstance(bc, DirichletBC):
        raise ValueError(f"Boundary conditions on a cloud are nom.DirichletBC, not {type(bc).__module__}'s.")
    part = bc.function_space()
    whole: Space | None = part
    while whole is not None and whole != V:
        whole = whole.parent
    if whole is None:
        raise ValueError("A boundary condition is on another space than the problem. Make it on V or on V.sub(i).")
    return slice(part._offset - whole._offset, part._offset - whole._offset + part._width)
