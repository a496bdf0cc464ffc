"""A bilinear form with its constraints as a PETSc operator, assembled or matrix-free."""

from typing import Any

import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from nom_firedrake.forms.assemble import assembler
from nom_firedrake.forms.constraints import Constraints
from nom_firedrake.frontend.function import Function
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.runtime.parallel import Array, combine
from nom_firedrake.solvers.changes import ChangeDetector
from nom_firedrake.spaces.field import vector_over


class Jacobian:
    """Reassembles only when something that the form reads has changed, so that PETSc keeps its preconditioner.

    Attributes:
        scale: the diagonal entry of the fixed rows, of the size of the others so that units do not matter.
    """

    def __init__(self, form: Any, constraints: Constraints, mat_type: str, warn: bool = True) -> None:
        self._assembler, self._constraints = assembler(form, warn), constraints
        self.analysis, self.scale = self._assembler.analysis, 1.0
        if self.analysis.spaces != [constraints.space] * 2:
            raise ValueError("The bilinear form's test and trial functions must both be in the space of the solution.")
        if mat_type not in ("aij", "baij", "nest", "matfree"):
            raise UnsupportedError(f"mat_type {mat_type!r} is not supported. Use aij or matfree.")
        self.matrix_free, self._watch = mat_type == "matfree", ChangeDetector(self.analysis.terminals)
        V = constraints.space
        if self.matrix_free:
            self.matrix = PETSc.Mat().createPython((V.sizes, V.sizes), Action(form, constraints), V.comm)
            self.matrix.setBlockSize(V.width)
            self.matrix.setUp()
        else:
            self.matrix = self._assembler.empty()

    def update(self) -> bool:
        """Bring the operator up to date, and say whether it had to be. Collective."""
        if not self._watch.changed():
            return False
        if self.matrix_free:
            self.matrix.assemble()
            return True
        self._assembler(self.matrix)
        if self._constraints.bcs:
            diagonal = self.matrix.getDiagonal()
            free = self._constraints.zero(np.abs(diagonal.array_r))
            self.scale = float(combine(self.analysis.cloud.comm, free.max(initial=0), MPI.MAX)) or 1.0
            diagonal.destroy()
            self._constraints.eliminate(self.matrix, self.scale)
        return True

    def times(self, mode: Array) -> Array:
        """The operator times ``(owned points, components)``. Collective."""
        V, result = self._constraints.space, np.empty_like(mode)
        x, y = vector_over(V, np.ascontiguousarray(mode)), vector_over(V, result)
        self.matrix.mult(x, y)
        x.destroy()
        y.destroy()
        return result


class Action:
    """The context of a PETSc matrix that applies a bilinear form without storing it. Fixed rows are the identity's."""

    def __init__(self, form: Any, constraints: Constraints) -> None:
        self._form, self._constraints, self._x = form, constraints, Function(constraints.space)
        self._action = assembler(ufl.replace(form, {form.arguments()[1]: self._x}))

    def __call__(self, x: Array) -> Array:
        """The product with the flat values of the owned points."""
        self._x.array[:] = x.reshape(self._x.array.shape)
        self._constraints.zero(self._x.array)
        y = self._action().reshape(-1)
        y[self._constraints.fixed] = x[self._constraints.fixed]
        return y

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc's hook for the product."""
        y.array_w[:] = self(x.array_r)

    def getDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """PETSc's hook for the diagonal, which Jacobi's preconditioner needs."""
        values = assembler(self._form).diagonal().reshape(-1)
        values[self._constraints.fixed] = 1
        diagonal.array_w[:] = values
