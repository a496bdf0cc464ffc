"""Linear and Newton solves, with Firedrake's interface."""

from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from nom_firedrake.forms.constraints import Conditions
from nom_firedrake.frontend.function import Function
from nom_firedrake.solvers.linear import LinearSystem, NullSpaces
from nom_firedrake.solvers.modes import Basis
from nom_firedrake.solvers.newton import Newton
from nom_firedrake.solvers.options import Options, Parameters
from nom_firedrake.solvers.problems import LinearVariationalProblem, NonlinearVariationalProblem
from nom_firedrake.solvers.supervisor import Supervisor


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
        solver_parameters: Parameters | None = None,
        options_prefix: str | None = None,
        nullspace: Basis = None,
        transpose_nullspace: Basis = None,
        near_nullspace: Basis = None,
    ) -> None:
        if not isinstance(problem, NonlinearVariationalProblem):
            raise ValueError(
                "A solver on a cloud needs nom.NonlinearVariationalProblem or nom.LinearVariationalProblem."
            )
        self._problem, options = problem, Options(solver_parameters, options_prefix)
        self._is_linear = isinstance(problem, LinearVariationalProblem)
        options.defaults(**({"snes_type": "ksponly"} if self._is_linear else {"snes_linesearch_type": "basic"}))
        self._supervisor = supervisor = Supervisor(problem.u.comm, options)
        nullspaces = NullSpaces(nullspace, transpose_nullspace, near_nullspace)
        with supervisor.signals:
            system = LinearSystem(problem.J, problem.Jp, problem.constraints, supervisor, nullspaces)
            self._newton = Newton(problem.F, problem.iterate, problem.constraints, system, supervisor)
        self.snes = self._newton.snes

    def solve(self) -> None:
        """Solve, or raise Firedrake's `ConvergenceError` and leave the solution as it was."""
        problem = self._problem
        with self._supervisor.signals, PETSc.Log.Event("NOMSolve"):
            PETSc.garbage_cleanup(problem.u.comm)
            start = np.zeros(problem.u.array.shape) if self._is_linear else problem.u.array.copy()
            problem.constraints.impose(start)
            problem.u.array[:] = self._newton.solve(start)


class LinearVariationalSolver(NonlinearVariationalSolver):
    """One linear solve, with the keywords of `NonlinearVariationalSolver`."""


def solve(
    equation: ufl.equation.Equation,
    u: Function,
    bcs: Conditions = None,
    *,
    J: ufl.Form | None = None,
    Jp: ufl.Form | None = None,
    **keywords: Any,
) -> None:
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
