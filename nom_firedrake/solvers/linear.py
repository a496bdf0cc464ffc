"""The linear algebra under a Newton or time step: operators, null spaces, the choice of solver and its checks."""

from typing import Any

import numpy as np
from firedrake import ConvergenceError
from petsc4py import PETSc

from nom_firedrake.forms.constraints import Constraints
from nom_firedrake.runtime.parallel import Array, anywhere
from nom_firedrake.solvers import diagnosis, modes
from nom_firedrake.solvers.jacobian import Jacobian
from nom_firedrake.solvers.options import FACTORS, Options, choose_linear_solver, split_fields, use_factorisation


class LinearSystem:
    """A Jacobian, and perhaps another form to precondition it, for a KSP."""

    def __init__(
        self,
        J: Any,
        Jp: Any,
        constraints: Constraints,
        options: Options,
        nullspace: Any = None,
        transpose_nullspace: Any = None,
        near_nullspace: Any = None,
    ) -> None:
        V = constraints.space
        self._constraints, self._options, self._comm = constraints, options, V.comm
        mat_type = options.get("mat_type", "aij")
        pmat_type = options.get("pmat_type", mat_type)
        self.A = self.P = Jacobian(J, constraints, mat_type)
        if Jp is not None or pmat_type != mat_type:
            self.P = Jacobian(J if Jp is None else Jp, constraints, pmat_type, warn=False)
        if self.P.matrix_free and options.get("pc_type") in (*FACTORS, "gamg", "ilu", "icc", "sor", "fieldsplit"):
            raise ValueError(f"pc_type {options.get('pc_type')} needs a matrix. Use jacobi, or add pmat_type aij.")
        self._null, self._left_null = modes.given_modes(V, nullspace), modes.given_modes(V, transpose_nullspace)
        self._near_null = near_nullspace
        self._may_fall_back = choose_linear_solver(
            options, self.P.analysis, bool(self._null), self.P.matrix_free, Jp is None
        )
        self._unchecked = True

    def configure(self, ksp: PETSc.KSP) -> None:
        """Finish a KSP that has read its options."""
        V = self._constraints.space
        near = []
        if ksp.getPC().getType() not in (*FACTORS, "none", "jacobi"):
            near = modes.given_modes(V, self._near_null) or modes.rigid_modes(V)

        def within(columns: list[int]) -> tuple[Any, ...]:
            inside = [m for m in self._null if not anywhere(V.comm, np.delete(m, columns, axis=1).any())]
            return tuple(modes.petsc_nullspace(V.comm, [m[:, columns] for m in some]) for some in (inside, near))

        split_fields(ksp.getPC(), self._options, V, within)
        if near:
            self.P.matrix.setNearNullSpace(modes.petsc_nullspace(V.comm, near))
        if self._null:
            self.A.matrix.setNullSpace(modes.petsc_nullspace(V.comm, self._null))
        if self._left_null:
            self.A.matrix.setTransposeNullSpace(modes.petsc_nullspace(V.comm, self._left_null))

    def update(self, ksp: PETSc.KSP, check: bool) -> None:
        """Bring the operators up to date. With `check`, make sure that a new one is finite and not singular."""
        changed = self.A.update()
        self._unchecked |= changed
        if self.P is not self.A:
            self.P.update()
        if check and self._unchecked:
            V = self._constraints.space
            diagnosis.require_finite(V, self.A.times(np.ones((len(V.mesh().points), V.width))), "the Jacobian")
            if diagnosis.has_rigid_null_mode(self.A, self._constraints, self._null):
                raise ConvergenceError(diagnosis.SINGULAR)
        if changed:
            self._use_symmetry(ksp)

    def _use_symmetry(self, ksp: PETSc.KSP) -> None:
        matrix, multigrid = self.A.matrix, ksp.getPC().getType() == "gamg"
        free_choice = self._options.get("ksp_type") is None and (self._may_fall_back or self.P.matrix_free)
        if not (free_choice or multigrid or self._null):
            return
        symmetric = diagnosis.is_symmetric(self.A)
        if multigrid:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)  # which spares GAMG a transpose and a sum
        if symmetric and self._null and not self._left_null:
            matrix.setTransposeNullSpace(matrix.getNullSpace())
        if free_choice:
            ksp.setType("cg" if symmetric else "gmres")

    def verify(self, ksp: PETSc.KSP) -> None:
        """After a solve, raise if the factors of a new operator are those of a singular one."""
        exact = ksp.getPC().getType() in FACTORS and self.P is self.A and not self._null
        if self._unchecked and exact and ksp.getConvergedReason() > 0 and diagnosis.factors_fail(self.A, ksp.getPC()):
            if ksp.getPC().getType() == "cholesky" and not diagnosis.is_symmetric(self.A):
                raise ConvergenceError("The matrix is not symmetric, so pc_type cholesky does not suit it. Use lu.")
            raise ConvergenceError(diagnosis.SINGULAR)
        self._unchecked = False

    def verify_solution(self, x: Array, b: Array) -> None:
        """Raise unless x is somewhere near a solution: a preconditioned norm can converge on a singular system."""
        miss = self.A.times(x) - b
        if not self._null and modes.inner(self._comm, miss, miss) > 1e-2 * modes.inner(self._comm, b, b):
            raise ConvergenceError(diagnosis.SINGULAR)

    def fall_back(self, ksp: PETSc.KSP) -> bool:
        """Change from multigrid of our choosing, which an indefinite problem defeats, to factorisation."""
        if not self._may_fall_back or ksp.getConvergedReason() >= 0:
            return False
        self._may_fall_back = False
        self._options.parameters["pc_type"] = "lu"
        self._options.defaults(ksp_type="preonly" if self.P is self.A else "gmres")
        use_factorisation(self._options, bool(self._null))
        with self._options.inserted_options():
            ksp.setFromOptions()
        return True
