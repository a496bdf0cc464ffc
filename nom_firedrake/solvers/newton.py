"""One SNES for a residual, its Jacobian and its constraints."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
import ufl
from firedrake import ConvergenceError
from mpi4py import MPI
from petsc4py import PETSc

from nom_firedrake.forms.assemble import assembler
from nom_firedrake.forms.constraints import Constraints
from nom_firedrake.runtime.parallel import Array, anywhere, combine
from nom_firedrake.solvers import diagnosis
from nom_firedrake.solvers.jacobian import Action
from nom_firedrake.solvers.linear import LinearSystem
from nom_firedrake.solvers.loose import ADRIFT
from nom_firedrake.solvers.options import withdrawn
from nom_firedrake.solvers.supervisor import Supervisor, poison
from nom_firedrake.spaces.field import Field

_REASONS = PETSc.SNES.ConvergedReason


class Callbacks(NamedTuple):
    """A user's functions round the assembly of the residual and of the Jacobian, as Firedrake calls them."""

    pre_function: Callable[[PETSc.Vec], object] | None = None
    post_function: Callable[[PETSc.Vec, PETSc.Vec], object] | None = None
    pre_jacobian: Callable[[PETSc.Vec], object] | None = None
    post_jacobian: Callable[[PETSc.Vec, PETSc.Mat], object] | None = None


def _call(callback: Callable[..., object] | None, *args: PETSc.Object) -> None:
    if callback is not None:
        with withdrawn():
            callback(*args)


class Newton:
    """Finds the values of `iterate` at which F vanishes on the free unknowns.

    F always sees the exact boundary values, whatever an inexact linear solver adds to PETSc's copy of them. Its arrays
    are packed unknowns.

    Args:
        F: a form, or what gives its entries.
        lift: the Jacobian's action. With it F sees the start's own boundary values, which the first step moves.
    """

    def __init__(
        self,
        F: ufl.Form | Callable[[], Array],
        iterate: Field,
        constraints: Constraints,
        system: LinearSystem,
        supervisor: Supervisor,
        callbacks: Callbacks | None = None,
        objective: ufl.Form | None = None,
        lift: Action | None = None,
    ) -> None:
        self._residual = assembler(F) if isinstance(F, ufl.Form) else F
        self._iterate, self._fixed, self._constraints = iterate, constraints.fixed, constraints
        self._callbacks, self._lift = callbacks or Callbacks(), lift
        self._system, self._supervisor = system, supervisor
        self._boundary = np.zeros(len(self._fixed))
        self._nan: ConvergenceError | None = None
        self._first_residual: Array | None = None
        self._x, residual = system.A.matrix.createVecs()
        self.snes = PETSc.SNES().create(iterate.comm)
        self.snes.setFunction(supervisor.wrap(self._function, poison), residual)
        self.snes.setJacobian(supervisor.wrap_always(self._jacobian), system.A.matrix, system.P.matrix)
        if objective is not None:
            self._energy = assembler(objective)
            self.snes.setObjective(supervisor.wrap(self._objective, lambda *args: np.nan))
        supervisor.configure(self.snes)
        self._ksp = self.snes.getKSP()
        supervisor.keep_callbacks(self._ksp)
        system.configure(self._ksp)

    def solve(self, start: Array, boundary: Array | None = None) -> Array:
        """The solution from a start, whose fixed unknowns go to `boundary` or stay. The iterate stays. Collective."""
        before = self._iterate.array.copy()
        self._boundary = start.take(self._fixed) if boundary is None else boundary
        if self._lift is None:
            start.put(self._fixed, self._boundary)
        try:
            self._system.is_bounded = self.snes.getType().startswith("vi")
            if self._system.loose is not None and self._system.loose.may_exist:
                return self._with_loose_points(start)
            if self._lift is not None:  # the first residual needs the scale of the fixed rows
                self._iterate.set_unknowns(start)
                with self._supervisor.running():
                    self._system.update(self._ksp, self._system.A.matrix, check=False)
            return self._solve(start)
        except BaseException:
            self._system.forget(self._ksp)
            raise
        finally:
            self._iterate.store(before)

    def linearised(self, loads: Array, transposed: bool) -> Array | None:
        """Solve accurately with the Jacobian at the iterate, or its transpose, on the free unknowns. Collective.

        Factors and preconditioners are kept if they are still right. It gives None if this linear solver cannot do it.
        """
        try:
            with self._supervisor.running():
                return self._system.solve_accurately(self._ksp, loads, transposed)
        except (ConvergenceError, ValueError):
            self._system.forget(self._ksp)
            return None

    def set_bounds(self, lower: Array, upper: Array) -> None:
        """Keep the free unknowns between these values from now on. Collective."""
        vectors = self._x.duplicate(), self._x.duplicate()
        for vector, values, none in zip(vectors, (lower, upper), (PETSc.NINFINITY, PETSc.INFINITY), strict=True):
            vector.array_w[:] = np.clip(values, PETSc.NINFINITY, PETSc.INFINITY).ravel()
            vector.array[self._fixed] = none
        self.snes.setVariableBounds(*vectors)
        self.snes.setConvergenceTest(
            self._supervisor.wrap(self._test_bounded, lambda *args: _REASONS.DIVERGED_FUNCTION_NANORINF)
        )

    def _test_bounded(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """PETSc's test for a solve with bounds, which lacks a way to stop if the start is the solution to rounding."""
        (size, step, residual), (rtol, atol, *_) = norms, snes.getTolerances()
        if not iteration:
            self._target = rtol * residual
        if not np.isfinite(residual):
            return _REASONS.DIVERGED_FUNCTION_NANORINF
        if residual < atol:
            return _REASONS.CONVERGED_FNORM_ABS
        if iteration and residual < self._target:
            return _REASONS.CONVERGED_FNORM_RELATIVE
        return _REASONS.CONVERGED_SNORM_RELATIVE if iteration and 0 < step < 1e-13 * size else _REASONS.ITERATING

    def _solve(self, start: Array) -> Array:
        self._run(start)
        while self._nan is None and self._system.fall_back(self._ksp):
            self._run(start)
        self._supervisor.signals.deliver()
        return self._checked(start)

    def _with_loose_points(self, start: Array) -> Array:
        comm, loose = self._iterate.comm, self._system.loose
        assert loose is not None
        self._iterate.set_unknowns(start)
        with self._supervisor.running():
            self._system.update(self._ksp, self._system.A.matrix, check=False)  # to know the idle unknowns
        try:
            solution = self._solve(start)
            if self.snes.getType().startswith("ksp"):  # one more step makes up for the springs
                first, solution = solution, self._solve(solution)
                sizes = [np.abs(change).max(initial=0) for change in (first - start, solution - first)]
                if np.diff(combine(comm, sizes, MPI.MAX) * (0.1, 1)) > 0 and self._is_linear_solve_tight():
                    raise ConvergenceError("The problem is singular.")
        except ConvergenceError as error:
            raise ConvergenceError(f"{error} {ADRIFT}") from None
        if anywhere(comm, len(loose.idle)):
            self._iterate.set_unknowns(solution)
            residual = self._residual().ravel()
            loose.warn_of_loads(residual[loose.idle], combine(comm, np.abs(residual).max(initial=0), MPI.MAX).item())
        return solution

    def _is_linear_solve_tight(self) -> bool:
        ksp = self._ksp
        return ksp.getType() == "preonly" or ksp.getTolerances()[0] < 1e-4

    def _run(self, start: Array) -> None:
        self._x.array_w[:], self._nan, self._first_residual = start.ravel(), None, None
        try:
            with self._supervisor.running(self.snes, self._ksp):
                self.snes.solve(None, self._x)
        except ConvergenceError as cause:
            if self._nan is not None:
                self._fail(_REASONS.DIVERGED_FUNCTION_NANORINF, self._nan)
            self._fail(_REASONS.DIVERGED_LINEAR_SOLVE, cause)

    def _checked(self, start: Array) -> Array:
        """PETSc's result, unless it is no solution."""
        snes, ksp, is_one_step = self.snes, self._ksp, self.snes.getType().startswith("ksp")
        if self._nan is not None and (snes.getConvergedReason() < 0 or is_one_step):
            self._fail(_REASONS.DIVERGED_FUNCTION_NANORINF, self._nan)
        if snes.getConvergedReason() <= 0 or (is_one_step and ksp.getConvergedReason() < 0):
            raise ConvergenceError(f"The solve failed with {diagnosis.newton_failure(snes)}")
        solution = self._x.array_r.reshape(start.shape).copy()
        solution.put(self._fixed, self._boundary)
        self._iterate.set_unknowns(solution)
        try:
            self._system.verify(ksp)
            diagnosis.require_finite(self._iterate.function_space(), solution, "the solution")
            by_tolerance = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
            if is_one_step and by_tolerance and ksp.getTolerances()[0] < 1e-4 and self._first_residual is not None:
                self._iterate.set_unknowns(start)  # where a matrix-free Jacobian was taken
                self._system.verify_solution(start - solution, self._first_residual)
        except ConvergenceError as cause:
            self._fail(_REASONS.DIVERGED_LINEAR_SOLVE, cause)
        return solution

    def _fail(self, reason: int, cause: BaseException) -> NoReturn:
        self.snes.setConvergedReason(reason)
        raise ConvergenceError(f"The solve failed with {diagnosis.reason_name(_REASONS, reason)}. {cause}") from None

    def _take(self, x: PETSc.Vec) -> None:
        values = x.array_r.copy()
        if self._lift is None:
            values[self._fixed] = self._boundary
        self._iterate.set_unknowns(values)

    def _objective(self, snes: PETSc.SNES, x: PETSc.Vec) -> float:
        self._take(x)
        return self._energy()

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._take(x)
        _call(self._callbacks.pre_function, x)
        residual = self._residual()
        if self._lift is not None:
            gap = np.zeros(residual.size)
            gap[self._fixed] = self._boundary - x.array_r[self._fixed]
            if anywhere(self._iterate.comm, gap.any()):
                residual += self._lift.unconstrained(gap)
        residual.put(self._fixed, self._system.A.scale * (x.array_r[self._fixed] - self._boundary))
        if self._system.loose is not None:
            residual.put(self._system.loose.idle, 0)
        try:
            diagnosis.require_finite(self._iterate.function_space(), residual, "the residual")
        except ConvergenceError as error:
            self._nan = error.with_traceback(None)  # a line search may yet step back from it
        if self._first_residual is None:
            self._first_residual = residual
        f.array_w[:] = residual.ravel()
        _call(self._callbacks.post_function, x, f)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        self._take(x)
        _call(self._callbacks.pre_jacobian, x)
        self._system.update(snes.getKSP(), J, check=snes.getIterationNumber() == 0)
        _call(self._callbacks.post_jacobian, x, J)
        if self._system.P.matrix != P:
            self.snes.setJacobian(None, J, self._system.P.matrix)
