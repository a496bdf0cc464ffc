"""Linear and Newton solves, with Firedrake's interface."""

from typing import Any, TypeAlias

import numpy as np
import ufl
from petsc4py import PETSc

from nom_firedrake.forms.breaking import BondBreaker
from nom_firedrake.forms.constraints import Conditions
from nom_firedrake.forms.pointwise import Interpolator, Value
from nom_firedrake.frontend.function import Function
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.solvers.linear import LinearSystem, NullSpaces
from nom_firedrake.solvers.loose import LoosePoints
from nom_firedrake.solvers.modes import Basis
from nom_firedrake.solvers.newton import Newton
from nom_firedrake.solvers.options import Options, Parameters
from nom_firedrake.solvers.problems import LinearVariationalProblem, NonlinearVariationalProblem
from nom_firedrake.solvers.supervisor import Supervisor

Bounds: TypeAlias = tuple[Value | None, Value | None]
# PETSc's tolerance for being at a bound is absolute, and the set at a bound may move by only a point in an iteration.
_BOUNDED = {"snes_vi_zero_tolerance": 0, "snes_max_it": 500, "snes_max_funcs": 1_000_000}


class NonlinearVariationalSolver:
    """Newton's method, or whichever SNES the options choose.

    Args:
        solver_parameters: PETSc options, which the command line overrides.
        options_prefix: the prefix of this solver's options on the command line; none by default.
        nullspace, transpose_nullspace, near_nullspace: Firedrake's `VectorSpaceBasis` or `MixedVectorSpaceBasis`, or a
            list of functions or expressions. Multigrid gets the rigid-body modes unless others are given.
        breaker: after each solve it breaks bonds, and the solve is repeated until no more break.

    Attributes:
        snes: the PETSc solver.
    """

    def __init__(
        self,
        problem: NonlinearVariationalProblem,
        *,
        solver_parameters: Parameters | None = None,
        options_prefix: str | None = None,
        nullspace: Basis = None,
        transpose_nullspace: Basis = None,
        near_nullspace: Basis = None,
        breaker: BondBreaker | None = None,
    ) -> None:
        if not isinstance(problem, NonlinearVariationalProblem):
            raise ValueError(
                "A solver on a cloud needs nom.NonlinearVariationalProblem or nom.LinearVariationalProblem."
            )
        self._problem, options = problem, Options(solver_parameters, options_prefix)
        self._is_linear = isinstance(problem, LinearVariationalProblem)
        self._breaker, self._chosen_type = breaker, options.get("snes_type")
        if options.get("snes_type").startswith("vi"):
            options.defaults(**_BOUNDED)
        options.defaults(**({"snes_type": "ksponly"} if self._is_linear else {"snes_linesearch_type": "basic"}))
        self._supervisor = supervisor = Supervisor(problem.u.comm, options)
        nullspaces = NullSpaces(nullspace, transpose_nullspace, near_nullspace)
        loose = LoosePoints(problem.constraints)
        with supervisor.signals:
            system = LinearSystem(
                problem.J, problem.Jp, problem.constraints, supervisor, nullspaces, loose=loose, may_use_cells=True
            )
            self._newton = Newton(problem.F, problem.iterate, problem.constraints, system, supervisor)
        self.snes = self._newton.snes

    def solve(self, bounds: Bounds | None = None) -> None:
        """Solve, or raise Firedrake's `ConvergenceError` and leave the solution and the bonds as they were.

        Args:
            bounds: the least and the greatest values of the solution: functions, expressions or numbers, or None for
                no limit. As in Firedrake, they hold for later solves too.
        """
        u, breaker = self._problem.u, self._breaker
        breaks = u.function_space().geometry.breaks
        with self._supervisor.signals, PETSc.Log.Event("NOMSolve"):
            PETSc.garbage_cleanup(u.comm)
            if bounds is not None:
                self._take_bounds(bounds)
            before, revision = u.array.copy(), breaks.revision
            try:
                self._solve_once()
                while breaker is not None and breaker.update():
                    self._solve_once()
            except BaseException:
                u.array[:] = before
                breaks.undo(revision)
                raise

    def _solve_once(self) -> None:
        problem = self._problem
        start = np.zeros(problem.u.array.shape) if self._is_linear else problem.u.array.copy()
        problem.constraints.impose(start)
        problem.u.array[:] = self._newton.solve(start)

    def _take_bounds(self, bounds: Bounds) -> None:
        u, V = self._problem.u, self._problem.u.function_space()
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError("bounds must be a pair, (lower, upper), of which one may be None.")
        lower, upper = (
            np.broadcast_to(none if bound is None else Interpolator(V, bound)(), u.array.shape)
            for bound, none in zip(bounds, (-np.inf, np.inf), strict=True)
        )
        V.geometry.refuse(
            np.sum(lower <= upper, axis=1) < V.width, "The lower bound is NaN or over the upper one at {point}."
        )
        self._problem.constraints.impose(given := np.full(lower.shape, np.nan))
        slack = 1e-12 * np.abs(given)
        V.geometry.refuse(
            np.sum((given + slack < lower) | (given - slack > upper), axis=1) > 0,
            "The boundary value at {point} is outside the bounds.",
        )
        if not self.snes.getType().startswith("vi"):
            if self._chosen_type:
                raise UnsupportedError(
                    f"snes_type {self._chosen_type} would ignore the bounds. Use vinewtonrsls, or leave it out."
                )
            self._supervisor.options.override(snes_type="vinewtonrsls")
            self._supervisor.options.defaults(**_BOUNDED, snes_linesearch_type="basic")
            self._supervisor.configure(self.snes)
        self._newton.set_bounds(lower, upper)


class LinearVariationalSolver(NonlinearVariationalSolver):
    """One linear solve, with the keywords of `NonlinearVariationalSolver`."""


def solve(
    equation: ufl.equation.Equation,
    u: Function,
    bcs: Conditions = None,
    *,
    J: ufl.Form | None = None,
    Jp: ufl.Form | None = None,
    bounds: Bounds | None = None,
    **keywords: Any,
) -> None:
    """Solve ``a == L`` or ``F == 0`` for u, with the keywords of `NonlinearVariationalSolver` and its `solve`."""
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
    NonlinearVariationalSolver(problem, **keywords).solve(bounds)
