"""Linear and Newton solves on SNES."""

from typing import Any, NoReturn

import numpy as np
import ufl
from firedrake import ConvergenceError
from petsc4py import PETSc

from nom_firedrake.forms.assemble import assembler
from nom_firedrake.frontend.function import Function
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.solvers import diagnosis
from nom_firedrake.solvers.linear import LinearSystem
from nom_firedrake.solvers.options import Options
from nom_firedrake.solvers.problems import LinearVariationalProblem, NonlinearVariationalProblem

_LINEAR_SOLVE = PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE


class NonlinearVariationalSolver:
    """Newton's method, or whichever SNES the options choose.

    Args:
        solver_parameters: PETSc options, which the command line overrides.
        options_prefix: the prefix of this solver's options on the command line; none by default.
        nullspace, transpose_nullspace, near_nullspace: Firedrake's `VectorSpaceBasis` or `MixedVectorSpaceBasis`, or a
            list of functions or expressions. Multigrid gets the rigid-body modes unless others are given.

    Attributes:
        snes: the PETSc solver.
    """

    def __init__(
        self,
        problem: NonlinearVariationalProblem,
        *,
        solver_parameters: dict[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: Any = None,
        transpose_nullspace: Any = None,
        near_nullspace: Any = None,
    ) -> None:
        if not isinstance(problem, NonlinearVariationalProblem):
            raise ValueError(
                "A solver on a cloud needs nom.NonlinearVariationalProblem or nom.LinearVariationalProblem."
            )
        self._problem, self._options = problem, Options(solver_parameters, options_prefix)
        self._is_linear = isinstance(problem, LinearVariationalProblem)
        self._options.defaults(**({"snes_type": "ksponly"} if self._is_linear else {"snes_linesearch_type": "basic"}))
        self._residual = assembler(problem.F)
        nullspaces = nullspace, transpose_nullspace, near_nullspace
        self._system = LinearSystem(problem.J, problem.Jp, problem._constraints, self._options, *nullspaces)
        self._trap = diagnosis.ErrorTrap()
        self._nan: ConvergenceError | None = None
        self._first_residual: Any = None
        self._x, residual = self._system.A.matrix.createVecs()
        self.snes = PETSc.SNES().create(problem.u.comm)
        self.snes.setFunction(self._trap.wrap(self._function, diagnosis.poison), residual)
        jacobian = self._trap.wrap(self._jacobian, diagnosis.ignore)
        self.snes.setJacobian(jacobian, self._system.A.matrix, self._system.P.matrix)
        self._options.set_from_options(self.snes)
        self._system.configure(self.snes.getKSP())

    def solve(self) -> None:
        """Solve, or raise Firedrake's `ConvergenceError` and leave the solution as it was."""
        problem = self._problem
        PETSc.garbage_cleanup(problem.u.comm)
        before = problem._unknown.array.copy()
        try:
            start = np.zeros_like(before) if self._is_linear else before.copy()
            problem._constraints.impose(start)
            with PETSc.Log.Event("NOMSolve"):
                self._run(start)
        except BaseException:
            problem._unknown.array[:] = before
            raise
        problem.u.array[:] = self._values(self._x)

    def _run(self, start: Array) -> None:
        snes = self.snes
        while True:
            self._x.array_w[:], self._nan, self._first_residual = start.ravel(), None, None
            with self._options.inserted_options():
                snes.solve(None, self._x)
            error = self._trap.take()
            if error is not None or self._nan is not None or not self._system.fall_back(snes.getKSP()):
                break
        if error is not None and not isinstance(error, ConvergenceError):
            raise error
        if self._nan is not None and (snes.getConvergedReason() < 0 or snes.getType() == "ksponly"):
            self._fail(diagnosis.NOT_FINITE, self._nan)
        if error is not None:
            self._fail(_LINEAR_SOLVE, error)
        if snes.getConvergedReason() <= 0:
            raise ConvergenceError(f"The solve failed with {diagnosis.newton_failure(snes)}")
        try:
            self._verify(start)
        except ConvergenceError as cause:
            self._fail(_LINEAR_SOLVE, cause)

    def _verify(self, start: Array) -> None:
        """Raise if what PETSc takes for a solution is none."""
        ksp = self.snes.getKSP()
        self._system.verify(ksp)
        diagnosis.require_finite(self._problem.u.function_space(), self._x.array_r, "the solution")
        by_tolerance = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        if self.snes.getType() == "ksponly" and by_tolerance and ksp.getTolerances()[0] < 1e-4:
            self._system.verify_solution(start - self._values(self._x), self._first_residual)

    def _fail(self, reason: int, cause: BaseException) -> NoReturn:
        self.snes.setConvergedReason(reason)
        name = diagnosis.reason_name(PETSc.SNES.ConvergedReason, reason)
        raise ConvergenceError(f"The solve failed with {name}. {cause}") from None

    def _values(self, vector: PETSc.Vec) -> Array:
        return vector.array_r.reshape(self._problem.u.array.shape)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        problem = self._problem
        problem._unknown.array[:] = self._values(x)
        residual = problem._constraints.zero(self._residual())
        try:
            diagnosis.require_finite(problem.u.function_space(), residual, "the residual")
        except ConvergenceError as error:
            self._nan = error.with_traceback(None)  # a line search may yet step back from it
        if self._first_residual is None:
            self._first_residual = residual
        f.array_w[:] = residual.ravel()

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        self._problem._unknown.array[:] = self._values(x)
        if self._system.A.matrix != J:
            J.assemble()  # the finite differences of -snes_mf_operator
        self._system.update(snes.getKSP(), check=snes.getIterationNumber() == 0)


class LinearVariationalSolver(NonlinearVariationalSolver):
    """One linear solve, with the keywords of `NonlinearVariationalSolver`."""


def solve(equation: Any, u: Function, bcs: Any = None, *, J: Any = None, Jp: Any = None, **keywords: Any) -> None:
    """Solve ``a == L`` or ``F == 0`` for u, with the keywords of `NonlinearVariationalSolver`."""
    if not isinstance(equation, ufl.equation.Equation):
        raise ValueError("solve takes an equation, a == L or F == 0, and then the function to solve for.")
    left, right = equation.lhs, equation.rhs
    if isinstance(left, ufl.Form) and len(left.arguments()) == 2:
        if J is not None:
            raise ValueError("A linear problem is its own Jacobian. Leave out J, or give a preconditioner as Jp.")
        problem: NonlinearVariationalProblem = LinearVariationalProblem(left, right, u, bcs, Jp)
    elif isinstance(right, ufl.Form) or right != 0:
        raise ValueError("The left side has no trial function, so the right side must be 0: write F - L == 0.")
    else:
        problem = NonlinearVariationalProblem(left, u, bcs, J, Jp)
    NonlinearVariationalSolver(problem, **keywords).solve()
