"""A residual in u and its time derivatives, in the shapes that PETSc's integrators ask for."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from petsc4py import PETSc
from slepc4py import SLEPc

from nom_firedrake.forms.analysis import FormAnalysis
from nom_firedrake.forms.assemble import assembler, warn_if_unstable
from nom_firedrake.forms.constraints import Constraints
from nom_firedrake.forms.samplers import VALUE
from nom_firedrake.frontend.function import Dt, Function
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.solvers import diagnosis, modes
from nom_firedrake.solvers.changes import ChangeDetector
from nom_firedrake.solvers.jacobian import Action
from nom_firedrake.solvers.problems import check_form, check_unknown
from nom_firedrake.spaces.field import vector_over


class Evolution:
    """``F(t, u, Dt(u), Dt(u, 2); v) = 0``. The fixed unknowns follow their conditions and are never integrated.

    Attributes:
        states: u and its derivatives up to the highest that F holds.
    """

    def __init__(self, F: ufl.Form, u: Function, t: Any, bcs: Any) -> None:
        check_unknown(u, F)
        self.space = u.function_space()
        check_form(F, self.space, 1, "The residual F")
        if not isinstance(t, firedrake.Constant) or t.ufl_shape:
            raise ValueError("t must be a scalar Constant, which the stepper keeps at the present time.")
        self.F, self.t, self.states = F, t, [u, Dt(u), Dt(u, 2)]
        for rate in self.states[1:]:
            check_unknown(rate, F)
        if self.states[2] not in F.coefficients():
            self.states.pop()
        if self.states[-1] not in F.coefficients():
            raise ValueError("The residual has no time derivative of this function. Write it with nom.Dt(u).")
        self.order = len(self.states) - 1
        self.constraints = Constraints(self.space, bcs)
        self._moving = any(t in _constants(bc.function_arg) for bc in self.constraints.bcs)
        self._drift: Any = 0.0
        self._scratch = np.zeros_like(u.array)

    def set(self, time: float, dt: float, *values: Array) -> None:
        """Take the time and the first few states, with the conditions' values and rates on the fixed unknowns."""
        for state, array in zip(self.states, values, strict=False):
            state.array[:] = array.reshape(state.array.shape)
        fixed, delta = self.constraints.fixed, dt / 64
        if self.constraints.bcs:
            # Differences look ahead only, since a boundary value need not be defined before the start.
            g = [self._boundary_values(time + k * delta) for k in range(3 if self._moving else 1)] * 3
            velocity = (4 * (g[1] - g[0]) - (g[2] - g[0])) / (2 * delta) + self._drift
            rates = g[0], velocity, (g[2] - 2 * g[1] + g[0]) / delta**2
            for state, rate in zip(self.states, rates, strict=False):
                state.array.reshape(-1)[fixed] = rate
        self.t.assign(time)

    @contextmanager
    def between_steps(self, dt: float) -> Iterator[None]:
        """Take what the block changes in the boundary values as their velocity over the next step."""
        time = float(self.t)
        before = self._boundary_values(time)
        yield
        self._drift = (self._boundary_values(time) - before) / dt

    def _boundary_values(self, time: float) -> Array:
        self.t.assign(time)
        self.constraints.impose(self._scratch)
        return self._scratch.reshape(-1)[self.constraints.fixed]

    def residual(self) -> Array:
        """F at the present states, and zero on the fixed unknowns."""
        values = self.constraints.zero(assembler(self.F)())
        diagnosis.require_finite(self.space, values, "the residual")
        return values

    def tangent(self, k: int) -> ufl.Form:
        """F's derivative by state k."""
        return firedrake.derivative(self.F, self.states[k])

    def highest_rate(self) -> Array:
        """Solve for the highest derivative with the diagonal mass. It is zero on the fixed unknowns."""
        rate = self.constraints.zero(self._forces())
        rate *= self._inverse_mass()
        np.negative(rate, out=rate)
        diagnosis.require_finite(self.space, rate, "the solution's rate of change")
        return rate

    @cached_property
    def _forces(self) -> Any:
        """The assembler of F less its mass term."""
        highest = self.states[-1]
        rest = ufl.replace(self.F, {highest: ufl.zero(*highest.ufl_shape)})
        return assembler(rest) if rest.arguments() else lambda: np.zeros_like(highest.array)

    @cached_property
    def forces_watch(self) -> ChangeDetector:
        """Notices changes in what `highest_rate` reads."""
        return ChangeDetector(assembler(self.F).analysis.terminals)

    @cached_property
    def _mass_analysis(self) -> FormAnalysis:
        return FormAnalysis(self.tangent(self.order))

    @property
    def has_algebraic_field(self) -> bool:
        """Whether some equation holds no highest time derivative."""
        return (
            len({test.component for group in self._mass_analysis.groups for test, _ in group.terms}) < self.space.width
        )

    @property
    def has_varying_mass(self) -> bool:
        """Whether the mass depends on the time or on the solution."""
        terminals = self._mass_analysis.terminals
        return self.t in terminals.constants or any(f is state for f in terminals.functions for state in self.states)

    @cached_property
    def _mass(self) -> tuple[Any, ChangeDetector]:
        form, analysis = self.tangent(self.order), self._mass_analysis
        diagonal = all(
            group.quadrature.bonds is None
            and test.sampler.degree == trial.sampler.degree == VALUE
            and test[1] == trial[1]
            for group in analysis.groups
            for test, trial in group.terms
        )
        if not diagonal or any(f is self.states[-1] for f in analysis.terminals.functions):
            raise UnsupportedError(
                "Explicit steps need a diagonal mass: the highest time derivative may stand only in terms such as "
                "rho*inner(Dt(u, 2), v)*dx. Use an implicit integrator."
            )
        ones = Function(self.space).assign(1)
        row_sums = assembler(ufl.replace(form, {form.arguments()[1]: ones}))
        return row_sums, ChangeDetector(analysis.terminals)

    def _inverse_mass(self) -> Array:
        row_sums, watch = self._mass
        if watch.changed():
            mass = row_sums()
            mass.reshape(-1)[self.constraints.fixed] = np.inf
            message = (
                "{point} has an unknown with no mass, so explicit steps cannot move it. Use an implicit integrator."
            )
            self.space.geometry.refuse(~(np.abs(mass) > 0).all(axis=1), message)
            self._reciprocal = 1 / mass
        return self._reciprocal

    @cached_property
    def _tangent_actions(self) -> dict[int, Action]:
        coefficients, actions = self.F.coefficients(), {}
        for k in range(self.order):
            if self.states[k] in coefficients:
                actions[k] = Action(self.tangent(k), self.constraints)
        if 0 in actions:
            warn_if_unstable(FormAnalysis(self.tangent(0)))
        return actions

    def eigenvalue(self, k: int) -> complex:
        """The eigenvalue of greatest modulus of F's derivative by state k over the mass, without a matrix."""
        if k not in self._tangent_actions:
            return 0.0
        V, start = self.space, self.constraints.zero(modes.noise(self.space, 0))
        action, root = self._tangent_actions[k], np.sqrt(np.abs(self._inverse_mass())).ravel()
        image = root * action(root * start.ravel())
        diagnosis.require_finite(V, image, "the Jacobian")
        scale = np.sqrt(modes.inner(V.comm, image, image) / (modes.inner(V.comm, start, start) or 1))
        if not scale:
            return 0.0

        class Scaled:
            def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
                y.array_w[:] = root * action(root * x.array_r) / scale

        matrix = PETSc.Mat().createPython((V.sizes, V.sizes), Scaled(), V.comm).setUp()
        eps = SLEPc.EPS().create(V.comm)
        eps.setOperators(matrix)
        eps.setInitialSpace(vector_over(V, start))
        eps.setTolerances(5e-3, 200)
        eps.solve()
        if not eps.getConverged():
            raise firedrake.ConvergenceError(
                "The estimate of the stable step did not converge. Use an implicit integrator."
            )
        return complex(eps.getEigenvalue(0)) * scale


def _constants(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return [constant for entry in value for constant in _constants(entry)]
    if not isinstance(value, ufl.core.expr.Expr):
        return []
    return [t for t in ufl.corealg.traversal.traverse_unique_terminals(value) if isinstance(t, firedrake.Constant)]
