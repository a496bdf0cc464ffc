"""The linear algebra under a Newton or time step: operators, null spaces, the choice of solver and its checks."""

from typing import NamedTuple

import ufl
from firedrake import ConvergenceError
from petsc4py import PETSc

from nom_firedrake.forms.constraints import Constraints
from nom_firedrake.forms.on_cells import suits_cells
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.runtime.warning import warn
from nom_firedrake.solvers import diagnosis, modes
from nom_firedrake.solvers.defaults import (
    FACTORS,
    choose_linear_solver,
    tune_multigrid,
    use_factorisation,
    wants_cells,
)
from nom_firedrake.solvers.jacobian import Jacobian
from nom_firedrake.solvers.loose import LoosePoints
from nom_firedrake.solvers.options import Options
from nom_firedrake.solvers.refusals import require_matrix, settle_options
from nom_firedrake.solvers.splits import Splits
from nom_firedrake.solvers.supervisor import Supervisor


class NullSpaces(NamedTuple):
    """As a user gives them."""

    right: modes.Basis = None
    left: modes.Basis = None
    near: modes.Basis = None


class LinearSystem:
    """A Jacobian, and perhaps another form to precondition it, for a SNES.

    Args:
        may_use_cells: whether multigrid may be built from the form on linear elements. If so, `P` can change to `A`.

    Attributes:
        is_bounded: whether the SNES has bounds, and so solves with parts of the matrix.
    """

    def __init__(
        self,
        J: ufl.Form | PETSc.Mat,
        Jp: ufl.Form | PETSc.Mat | None,
        constraints: Constraints,
        supervisor: Supervisor,
        nullspaces: NullSpaces | None = None,
        loose: LoosePoints | None = None,
        may_use_cells: bool = False,
    ) -> None:
        V, options, nullspaces = constraints.space, supervisor.options, nullspaces or NullSpaces()
        self._constraints, self._supervisor, self._options, self._comm = constraints, supervisor, options, V.comm
        settle_options(options)
        mat_type = options.get("mat_type", "aij")
        pmat_type = options.get("pmat_type", "aij" if isinstance(Jp, PETSc.Mat) else mat_type)
        self.A = self.P = Jacobian(J, constraints, mat_type, supervisor, loose)
        if Jp is not None or pmat_type != mat_type:
            self.P = Jacobian(J if Jp is None else Jp, constraints, pmat_type, supervisor, loose)
        if self.P.matrix_free:
            require_matrix(options)
        if self.P.matrix_free and options.get("ksp_type") == "preonly" and "pc_type" not in options:
            options.remove("ksp_type")  # there are no factors for it to apply
        self._null, self._left_null = modes.given_modes(V, nullspaces.right), modes.given_modes(V, nullspaces.left)
        self._near_null = nullspaces.near
        self._lags = _settle_lags(options)
        self._may_fall_back = choose_linear_solver(
            options, V, self.P.analysis, bool(self._null), self.P.matrix_free, Jp is None and not self._lags
        )
        free = may_use_cells and self.P is self.A and not ("pmat_type" in options or self.A.matrix_free or self._null)
        self._on_cells = free and isinstance(J, ufl.Form) and wants_cells(options, V) and suits_cells(self.A.analysis)
        if self._on_cells:
            self.P = Jacobian(J, constraints, "aij", supervisor, on_cells=True)
        tune_multigrid(options, self.A.analysis, self._on_cells)
        self._unchecked, self.loose, self.is_bounded = True, loose, False

    def configure(self, ksp: PETSc.KSP) -> None:
        """Finish a KSP that has read its options."""
        V = self._constraints.space
        near = []
        if ksp.getPC().getType() not in (*FACTORS, "none", "jacobi"):
            near = modes.given_modes(V, self._near_null) or modes.rigid_modes(V)
        self._splits = Splits(V, self._options, self._null, near)
        self._splits.start(ksp.getPC())
        if near:
            nullspace = modes.petsc_nullspace(V.comm, near)
            for operator in (self.P, self.A) if self._on_cells else (self.P,):
                operator.matrix.setNearNullSpace(nullspace)
        if self._null:
            self.A.matrix.setNullSpace(modes.petsc_nullspace(V.comm, self._null))
        if self._left_null:
            self.A.matrix.setTransposeNullSpace(modes.petsc_nullspace(V.comm, self._left_null))

    def update(self, ksp: PETSc.KSP, J: PETSc.Mat, check: bool) -> None:
        """Bring the operators, and PETSc's J, up to date. With `check`, make sure that a new one is not singular."""
        if self.A.matrix != J:
            J.assemble()  # the finite differences of -snes_mf_operator
        changed = self.A.update()
        self._unchecked |= changed
        if self.P is not self.A:
            self.P.update()
        if changed and self._on_cells and (self.A.space.geometry.breaks.revision or not self.P.resembles(self.A)):
            self._leave_cells()
        if changed:
            diagnosis.require_finite(self.A.space, self.A.times(modes.noise(self.A.space, 8)), "the Jacobian")
            self._use_symmetry(ksp)
        if check and self._unchecked:
            self._check_assumptions()
        check = check and not self.is_bounded  # an obstacle may be what holds the body
        cheapest = self.P if self._on_cells else self.A
        if check and self._unchecked and diagnosis.has_rigid_null_mode(cheapest, self._constraints, self._null):
            raise ConvergenceError(diagnosis.SINGULAR)
        self._splits.finish(ksp, J, self.P.matrix)

    def solve_accurately(self, ksp: PETSc.KSP, loads: Array, transposed: bool) -> Array | None:
        """Outside a SNES, and whatever its tolerances: the flat solution, which is zero where it is held; or None."""
        self.update(ksp, self.A.matrix, check=False)
        pc, is_direct = ksp.getPC(), ksp.getType() == "preonly"
        if is_direct and (pc.getType() not in FACTORS or self.P is not self.A):
            return None
        if transposed and (self._null or pc.getType() != "lu" or not is_direct):
            transposed = not diagnosis.is_symmetric(self.A)
            if transposed and (self._null or self.A.matrix_free or pc.getType() in ("cholesky", "python")):
                return None
        x, b = self.A.matrix.createVecs()
        b.array_w[:] = self._constraints.zero(loads.copy())
        if self.loose is not None:
            b.array[self.loose.idle] = 0
        x.zeroEntries()
        ksp.setOperators(self.A.matrix, self.P.matrix)
        pc.setReusePreconditioner(False)
        rtol, atol, *_ = ksp.getTolerances()
        ksp.setTolerances(rtol if rtol <= 1e-8 else 1e-10, 1e-300)
        try:
            (ksp.solveTranspose if transposed else ksp.solve)(b, x)
        finally:
            ksp.setTolerances(rtol, atol)
        reason, solution = ksp.getConvergedReason(), self._constraints.zero(x.array_r.copy())
        x.destroy()
        b.destroy()
        return solution if reason > 0 and (is_direct or reason != PETSc.KSP.ConvergedReason.CONVERGED_ITS) else None

    def forget(self, ksp: PETSc.KSP) -> None:
        """After a failure, trust neither the operators nor what PETSc has made of them."""
        self.A.forget()
        self.P.forget()
        if ksp.getPC().getType() in FACTORS:
            ksp.getPC().reset()  # MUMPS does not recover from an analysis that has failed

    def _check_assumptions(self) -> None:
        if self.is_bounded and not self.A.space.is_mixed and diagnosis.is_negative(self.A):
            raise ValueError("With bounds, F must be the derivative of an energy that is least. Change its sign.")
        if any(not diagnosis.is_null(self.A, mode) for mode in self._null) and self._comm.rank == 0:
            warn(
                "The matrix does not take the nullspace to zero, so removing it changes the solution. Leave it out if "
                "boundary conditions or other terms now hold the body."
            )

    def _leave_cells(self) -> None:
        self.P, self._on_cells = self.A, False

    def _use_symmetry(self, ksp: PETSc.KSP) -> None:
        matrix, multigrid = self.A.matrix, ksp.getPC().getType() == "gamg"
        free_choice = "ksp_type" not in self._options and (self._may_fall_back or self.P.matrix_free)
        if not (free_choice or multigrid or self._null):
            return
        symmetric = diagnosis.is_symmetric(self.A)
        if multigrid:
            for operator in (self.A, self.P) if self._on_cells else (self.A,):
                operator.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)  # which spares GAMG a transpose
        if self._null and not self._left_null:
            matrix.setTransposeNullSpace(matrix.getNullSpace() if symmetric else PETSc.NullSpace())
        if free_choice:
            ksp.setType("cg" if symmetric and not self.A.space.numbers else "gmres")  # a multiplier is indefinite

    def verify(self, ksp: PETSc.KSP) -> None:
        """After a solve, raise if the factors of a new operator are those of a singular one."""
        exact = ksp.getPC().getType() in FACTORS and self.P is self.A and not self._null and not self._lags
        solved = self._unchecked and ksp.getConvergedReason() > 0 and self.A.is_untouched()
        if exact and solved and not self.is_bounded and diagnosis.Probe.of(self.A).factors_fail(ksp.getPC()):
            if ksp.getPC().getType() == "cholesky" and not diagnosis.is_symmetric(self.A):
                raise ConvergenceError("The matrix is not symmetric, so pc_type cholesky does not suit it. Use lu.")
            raise ConvergenceError(diagnosis.SINGULAR)
        self._unchecked = False

    def verify_solution(self, x: Array, b: Array) -> None:
        """Raise unless x is somewhere near a solution: a preconditioned norm can converge on a singular system."""
        miss = self._constraints.zero(self.A.times(x) - b)
        if not self._null and modes.inner(self._comm, miss, miss) > 1e-2 * modes.inner(self._comm, b, b):
            raise ConvergenceError(diagnosis.SINGULAR)

    def fall_back(self, ksp: PETSc.KSP) -> bool:
        """After a failure, change from the cells' matrix to the form's, or from our own multigrid to factorisation."""
        if self._on_cells and ksp.getConvergedReason() < 0:
            self._leave_cells()
            return True
        if not self._may_fall_back or ksp.getConvergedReason() >= 0:
            return False
        self._may_fall_back = False
        self._options.override(pc_type="lu", ksp_type="preonly" if self.P is self.A and not self._lags else "gmres")
        use_factorisation(self._options, self.A.space, bool(self._null))
        with self._supervisor.running():
            ksp.setFromOptions()
        return True


def _settle_lags(options: Options) -> bool:
    """Keep the options that lag where they cannot make a result wrong, and say whether the preconditioner lags."""
    for key in ("snes_lag_jacobian", "snes_lag_preconditioner"):
        if options.number(key, 1) == -1:
            options.override(**{key: -2})  # never again, but there must be a first
    if options.get("snes_type").startswith("ksp"):
        # No further iteration would make up for an old matrix, and one that is still right is kept anyway.
        options.remove("snes_lag_jacobian")
        if options.get("ksp_type") == "preonly":
            options.remove("snes_lag_preconditioner")
    return options.number("snes_lag_preconditioner", 1) != 1
