"""Time stepping on TS."""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake import ConvergenceError
from petsc4py import PETSc

from nom_firedrake.checkpoints.restart import restore_run, save_run
from nom_firedrake.forms.breaking import BondBreaker
from nom_firedrake.frontend.function import Function
from nom_firedrake.runtime.parallel import Array, combine, together
from nom_firedrake.runtime.progress import on_terminal, progress_bar
from nom_firedrake.solvers import diagnosis
from nom_firedrake.solvers.evolution import Evolution
from nom_firedrake.solvers.integrators import Implicit, integrator_for
from nom_firedrake.solvers.methods import choose_method
from nom_firedrake.solvers.options import Options

_SAFETY = 0.9  # the share of the stable step that is taken when none is given


class TimeStepper:
    """Integrates ``F = 0``, a residual in u and ``Dt(u)``, ``Dt(u, 2)`` or both, from their present values.

    Args:
        t: a `Constant` that holds the time. F and the boundary values may depend on it.
        dt: the step. An explicit integrator estimates a stable one if it is left out.
        breaker: breaks bonds after each step's motion.
        solver_parameters: PETSc options. ``ts_type`` is by default ``cn`` or ``bdf``, and ``alpha2`` with
            ``Dt(u, 2)``; ``central`` gives explicit central differences.

    Attributes:
        ts: the PETSc integrator.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: Function,
        t: Any,
        dt: float | None = None,
        bcs: Any = None,
        *,
        breaker: BondBreaker | None = None,
        solver_parameters: dict[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        self._evolution = evolution = Evolution(F, u, t, bcs)
        self._options = options = Options(solver_parameters, options_prefix)
        choose_method(evolution, options)
        self._trap, self.ts = diagnosis.ErrorTrap(), PETSc.TS().create(u.comm)
        self.ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        self.ts.setErrorIfStepFails(False)
        self._integrator = integrator_for(options.get("ts_type"))(evolution, self.ts, self._trap, breaker)
        self._integrator.configure(options)
        self.ts.setPostStep(self._trap.wrap(self._after_step, _stop))
        dt = options.get("ts_time_step", options.get("ts_dt", dt))
        if dt is None and not self._integrator.is_explicit:
            raise ValueError("An implicit integrator needs a step. Give dt.")
        self.dt = _SAFETY * self.stable_step() if dt is None else float(dt)
        if dt is None and not self.dt:
            raise ValueError(
                f"ts_type {self.ts.getType()} makes this problem's waves grow at any step. Use rk or central."
            )
        if not 0 < self.dt < np.inf:
            raise ValueError(f"The step must be positive and finite, not {self.dt}. Give dt.")

    def stable_step(self) -> float:
        """The longest step at which the integrator is stable about the present state; infinite if it is implicit."""
        self._evolution.set(float(self._evolution.t), 1.0)
        return self._integrator.stable_step()

    def solve(self, end: float, callback: Callable[[float], Any] | None = None) -> None:
        """Step to the time `end`, in equal steps of at most `dt` unless they adapt.

        The callback gets the time before the run's first step and after every step, and may change any function.
        On failure, which raises `ConvergenceError`, t and the functions are left at the last good step.
        """
        evolution, ts, start = self._evolution, self.ts, float(self._evolution.t)
        end = float(self._options.get("ts_max_time", end))
        if not start - 1e-9 * self.dt <= end < np.inf:
            raise ValueError(f"The end time {end} must be finite, and not before the present time {start}.")
        steps = math.ceil((end - start) / self.dt - 1e-6)
        PETSc.garbage_cleanup(evolution.space.comm)
        evolution.set(start, self.dt)
        if callback is not None and ts.getStepNumber() == 0:
            with evolution.between_steps(self.dt), together(evolution.space.comm):
                callback(start)
        if steps <= 0:
            return
        self._require_stable((end - start) / steps, steps)
        ts.setTime(start)
        ts.setTimeStep((end - start) / steps)
        ts.setMaxTime(end - 1e-6 * ts.getTimeStep() * (ts.getType() == "python"))
        self._callback, self._growth = callback, _Growth(evolution.states[0])
        self._bar = progress_bar("Time", total=end - start, bar_format=_BAR) if on_terminal() else None
        self._integrator.load()
        self._remember()
        try:
            with PETSc.Log.Event("NOMTimeSteps"), self._options.inserted_options():
                ts.solve()
        finally:
            if self._bar is not None:
                self._bar.close()
            self._callback = None
        self._conclude(end)

    def save(self, path: str | os.PathLike[str], *functions: Function) -> None:
        """Write a checkpoint of the run, with any other functions, from which `restore` continues it."""
        state = {"time": float(self._evolution.t), "dt": self.ts.getTimeStep() if self.ts.getStepNumber() else self.dt}
        save_run(path, self._evolution.states, functions, state | {"step": self.ts.getStepNumber()})

    def restore(self, path: str | os.PathLike[str], *functions: Function) -> None:
        """Take the time, the step, u and its rates, the broken bonds and the other functions from such a checkpoint."""
        state = restore_run(path, self._evolution.states, functions)
        self._evolution.t.assign(state["time"])
        self.dt = float(state["dt"])
        self.ts.setStepNumber(int(state["step"]))
        self.ts.setTimeStep(self.dt)
        if state["step"] and self.ts.getType() == "python":
            self._evolution.forces_watch.changed()  # the stored acceleration is the one that the run would go on with

    def _require_stable(self, dt: float, steps: int) -> None:
        if not self._integrator.blows_up(dt, steps):
            return
        limit = self.stable_step()  # afresh, since the problem may have softened
        if self._integrator.blows_up(dt, steps):
            raise ConvergenceError(
                f"The run would blow up: the step {dt:.4g} is over the stable {limit:.4g}. Use a smaller dt, leave it "
                "out to have it estimated, or use another ts_type."
            )

    def _remember(self) -> None:
        self._good = (
            float(self._evolution.t),
            self.ts.getStepNumber(),
            [f.array.copy() for f in self._evolution.states],
        )

    def _after_step(self, ts: PETSc.TS) -> None:
        try:
            if ts.getConvergedReason() < 0:
                return
            self._integrator.finish_step()
            self._growth.check()
            if self._bar is not None:
                self._bar.update(min(ts.getTime() - self._good[0], self._bar.total - self._bar.n))
            self._remember()
            if self._callback is not None:
                with self._evolution.between_steps(ts.getTimeStep()), together(self._evolution.space.comm):
                    self._callback(ts.getTime())
                self._integrator.load()
        except BaseException:
            _stop(ts)
            raise

    def _conclude(self, end: float) -> None:
        ts, error = self.ts, self._trap.take()
        time, step, arrays = self._good
        if error is None and ts.getConvergedReason() > 0:
            if abs(time - end) < 1e-5 * self.dt:
                self._evolution.t.assign(end)
                self._evolution.forces_watch.changed()
            if isinstance(self._integrator, Implicit):
                self._integrator.system.verify(ts.getSNES().getKSP())
            return
        for state, array in zip(self._evolution.states, arrays, strict=True):
            state.array[:] = array
        self._evolution.t.assign(time)
        ts.setStepNumber(step)
        if error is not None and not isinstance(error, ConvergenceError):
            raise error
        cause = f"{diagnosis.reason_name(PETSc.TS.ConvergedReason, ts.getConvergedReason())}."
        if error is not None:
            cause = f"{error} The run has blown up, or its data are not finite."
        elif not self._integrator.is_explicit and ts.getSNES().getConvergedReason() < 0:
            cause += f" Newton's method gave {diagnosis.newton_failure(ts.getSNES())}"
        raise ConvergenceError(f"Time stepping failed after step {step}, at t = {time:.6g}: {cause}")


_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def _stop(ts: PETSc.TS) -> None:
    if ts.getConvergedReason() >= 0:
        ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)


class _Growth:
    """Knows an instability long before it overflows: each step undoes the last and more, again and again."""

    def __init__(self, u: Function) -> None:
        self._u, self._last, self._change, self._streak = u, u.array.copy(), np.zeros_like(u.array), 0

    def check(self) -> None:
        change: Array = self._u.array - self._last
        diagnosis.require_finite(self._u.function_space(), change, "the solution")
        pairs = (change, change), (self._change, self._change), (change, self._change)
        new, old, both = combine(self._u.comm, [np.vdot(*pair) for pair in pairs])
        grows = new > 1.1 * old and both < -0.95 * np.sqrt(new) * np.sqrt(old)
        self._streak = self._streak + 1 if grows else 0
        self._last[:], self._change = self._u.array, change
        if self._streak >= 12:
            raise ConvergenceError("The solution oscillates from step to step and grows. Use a smaller step.")
