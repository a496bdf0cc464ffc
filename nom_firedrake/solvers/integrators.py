"""Ties an evolution to a PETSc TS: implicitly, by its right-hand side, or by central differences."""

from math import factorial
from typing import Any

import numpy as np
from firedrake import Constant
from petsc4py import PETSc

from nom_firedrake.forms.breaking import BondBreaker
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.solvers import diagnosis
from nom_firedrake.solvers.evolution import Evolution
from nom_firedrake.solvers.linear import LinearSystem
from nom_firedrake.solvers.options import Options
from nom_firedrake.spaces.field import vector_over

#: The explicit methods whose stability function is the exponential's Taylor polynomial, with its degree.
_DEGREES = {"euler": 1, "1fe": 1, "2a": 2, "2b": 2, "3": 3, "3bs": 3, "4": 4}


class Integrator:
    """PETSc integrates its own vectors, in which the fixed unknowns stay zero; these copy to and from the functions."""

    is_explicit = True

    def __init__(
        self, evolution: Evolution, ts: PETSc.TS, trap: diagnosis.ErrorTrap, breaker: BondBreaker | None
    ) -> None:
        self.evolution, self.ts, self.trap, self.breaker = evolution, ts, trap, breaker
        self._carried = evolution.states[:-1]
        self._arrays = np.zeros((len(self._carried), evolution.states[0].array.size))
        self.vectors: list[PETSc.Vec] = []

    def configure(self, options: Options) -> None:
        """Hand PETSc the callbacks, and read the options."""
        raise NotImplementedError

    def stable_step(self) -> float:
        """The longest step that the fastest mode of the present state allows."""
        return np.inf

    def blows_up(self, dt: float, steps: int) -> bool:
        """Whether so many steps surely would, by the fastest mode as it was last found."""
        return False

    def load(self) -> None:
        """Copy the functions to PETSc, which restarts a multistep method if it sees its vector change. Collective."""
        now = [self.evolution.constraints.zero(state.array.copy()).ravel() for state in self._carried]
        if self.ts.comm.tompi4py().allreduce(not all(map(np.array_equal, now, self._arrays))):
            self._arrays[:] = now
            for vector in self.vectors:
                vector.stateIncrease()
            self.ts.restartStep()

    def finish_step(self) -> None:
        """Copy PETSc's result to the functions, and break bonds."""
        self.evolution.set(self.ts.getTime(), self.ts.getTimeStep(), *self._arrays)
        if self.breaker is not None and self.breaker.update():
            self.ts.restartStep()


class Implicit(Integrator):
    """Any of PETSc's implicit methods for a first-order problem, and ``alpha2`` for a second-order one."""

    is_explicit = False

    def configure(self, options: Options) -> None:
        evolution, ts, V = self.evolution, self.ts, self.evolution.space
        if (evolution.order == 2) != (options.get("ts_type") == "alpha2"):
            raise UnsupportedError(
                f"ts_type {options.get('ts_type')} does not suit a problem of order {evolution.order} in time. With "
                "Dt(u, 2) use alpha2, central or rk; or write two first-order equations on a mixed space."
            )
        self._shifts = [Constant(1.0) for _ in evolution.states]
        present = [k for k, state in enumerate(evolution.states) if state in evolution.F.coefficients()]
        J = sum(self._shifts[k] * evolution.tangent(k) for k in present)
        options.defaults(
            snes_linesearch_type="basic", ts_max_snes_failures=10 if options.get("ts_adapt_type") != "none" else 0
        )
        self.system = LinearSystem(J, None, evolution.constraints, options)
        self.vectors = [vector_over(V, array) for array in self._arrays]
        function = self.trap.wrap(self._function, diagnosis.poison)
        jacobian = self.trap.wrap(self._jacobian, diagnosis.ignore)
        matrices = self.system.A.matrix, self.system.P.matrix
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        if evolution.order == 1:
            ts.setIFunction(function, self.vectors[0].duplicate())
            ts.setIJacobian(jacobian, *matrices)
            ts.setSolution(*self.vectors)
        else:
            ts.setI2Function(function, self.vectors[0].duplicate())
            ts.setI2Jacobian(jacobian, *matrices)
            ts.setSolution2(*self.vectors)
        options.set_from_options(ts)
        self.system.configure(ts.getSNES().getKSP())

    def _function(self, ts: PETSc.TS, time: float, *vectors: PETSc.Vec) -> None:
        *states, f = vectors
        self.evolution.set(time, ts.getTimeStep(), *(state.array_r for state in states))
        f.array_w[:] = self.evolution.residual().ravel()

    def _jacobian(self, ts: PETSc.TS, time: float, *arguments: Any) -> None:
        order = self.evolution.order
        self.evolution.set(time, ts.getTimeStep(), *(state.array_r for state in arguments[: order + 1]))
        for shift, value in zip(self._shifts[1:], arguments[order + 1 :], strict=False):
            # The last bits of a step's length wander, and are not worth a new factorisation.
            if abs(value - float(shift)) > 1e-13 * abs(value):
                shift.assign(value)
        self.system.update(ts.getSNES().getKSP(), check=ts.getStepNumber() == 0)


class RungeKutta(Integrator):
    """PETSc's explicit methods, on u or on u and its velocity end to end."""

    _rate: Any = None  # of the fastest mode

    def configure(self, options: Options) -> None:
        self.vectors = [
            PETSc.Vec().createWithArray(self._arrays.reshape(-1), (self._arrays.size, None), 1, self.ts.comm)
        ]
        self.ts.setRHSFunction(self.trap.wrap(self._slope, diagnosis.poison), self.vectors[0].duplicate())
        self.ts.setSolution(self.vectors[0])
        options.set_from_options(self.ts)
        self._adapts = options.get("ts_adapt_type") != "none"

    def _degree(self) -> int | None:
        return _DEGREES.get(self.ts.getRKType() if self.ts.getType() == "rk" else self.ts.getType())

    def _gain(self, dt: Any) -> Any:
        """How much more than it should the fastest mode grows in a step. Other methods reach at least as far."""
        degree = self._degree() or (2 if self.ts.getType() == "ssp" else 3)
        z = self._rate * dt
        return np.abs(sum(z**k / factorial(k) for k in range(degree + 1))) / np.exp(np.maximum(np.real(z), 0))

    def stable_step(self) -> float:
        self._rate = -self.evolution.eigenvalue(0)
        if self.evolution.order == 2:
            damping = abs(self.evolution.eigenvalue(1)) / 2
            self._rate = -damping - np.sqrt(complex(damping**2 - abs(self._rate)))
        if not self._rate:
            return np.inf
        steps = np.linspace(0, 3, 601) / abs(self._rate)
        limit = steps[np.argmax(np.append(self._gain(steps[1:]) > 1 + 1e-12, True))]
        return limit if limit > steps[10] else 0.0

    def blows_up(self, dt: float, steps: int) -> bool:
        if self._adapts:
            return False
        if self._rate is None:
            self.stable_step()
        # A method with more stages may reach further, but SSP's default has no more hold on an oscillation.
        oscillates = self.ts.getType() == "ssp" and abs(np.real(self._rate)) < 0.01 * abs(self._rate)
        return bool((self._degree() or oscillates) and steps * np.log(self._gain(dt) + 1e-300) > np.log(100))

    def _slope(self, ts: PETSc.TS, time: float, y: PETSc.Vec, slope: PETSc.Vec) -> None:
        states = y.array_r.reshape(self._arrays.shape)
        self.evolution.set(time, ts.getTimeStep(), *states)
        slope.array_w[:] = np.concatenate([*states[1:], self.evolution.highest_rate().ravel()])


class Central(Integrator):
    """Central differences in their velocity form, which works on the functions themselves."""

    _limit: float | None = None

    def configure(self, options: Options) -> None:
        if self.evolution.order != 2:
            raise UnsupportedError(
                "Central differences need Dt(u, 2). For a first-order problem use ts_type euler or rk."
            )
        if options.get("ts_adapt_type") != "none":
            raise UnsupportedError("Central differences have no error estimate to adapt by. Use ts_type rk or alpha2.")
        self.vectors = [vector_over(self.evolution.space, self.evolution.states[0].array)]
        self.ts.setSolution(self.vectors[0])
        self.ts.setType("python")
        with options.hidden("ts_type"):
            options.set_from_options(self.ts)
        self.ts.setPythonContext(_Stepping(self.trap.wrap(self._advance, diagnosis.ignore)))

    def stable_step(self) -> float:
        stiffness, damping = (abs(self.evolution.eigenvalue(k)) for k in range(2))
        # The damping acts on the velocity of the last half step.
        self._limit = 4 / (damping + np.sqrt(damping**2 + 4 * stiffness)) if stiffness or damping else np.inf
        return self._limit

    def blows_up(self, dt: float, steps: int) -> bool:
        return dt > 1.02 * (self._limit or self.stable_step())

    def load(self) -> None:
        """Work out the acceleration again if the user has changed anything that it depends on."""
        if self.evolution.forces_watch.changed():
            self._accelerate()

    def finish_step(self) -> None:
        self.evolution.t.assign(self.ts.getTime())
        self.evolution.forces_watch.changed()

    def _accelerate(self) -> Array:
        evolution, rate = self.evolution, self.evolution.highest_rate()
        acceleration, fixed = evolution.states[2].array.reshape(-1), evolution.constraints.fixed
        given = acceleration[fixed]
        acceleration[:] = rate.ravel()
        acceleration[fixed] = given
        return rate

    def _advance(self, ts: PETSc.TS) -> None:
        dt, (u, velocity, acceleration) = ts.getTimeStep(), (state.array for state in self.evolution.states)
        velocity += dt / 2 * acceleration
        u += dt * velocity
        self.evolution.set(ts.getTime() + dt, dt)
        if self.breaker is not None:
            self.breaker.update()
        velocity += dt / 2 * self._accelerate()


class _Stepping:
    """The context of a Python TS."""

    def __init__(self, advance: Any) -> None:
        self._advance = advance

    def step(self, ts: PETSc.TS) -> None:
        self._advance(ts)
        ts.setTime(ts.getTime() + ts.getTimeStep())


def integrator_for(ts_type: str) -> type[Integrator]:
    """The kind of integrator that a PETSc type, or ``central``, needs."""
    if ts_type in ("central", "basicsymplectic"):
        return Central
    return RungeKutta if ts_type in ("euler", "rk", "ssp") else Implicit
