"""Why a solve failed, or would have given meaningless numbers."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError
from petsc4py import PETSc

from nom_firedrake.forms.constraints import Constraints
from nom_firedrake.runtime.parallel import Array, Comm, anywhere
from nom_firedrake.solvers import modes
from nom_firedrake.solvers.jacobian import Jacobian
from nom_firedrake.spaces.space import Space

SINGULAR = (
    "The problem is singular: something is free to move or to shift. Add Dirichlet conditions that hold every piece "
    "of the body, or give nullspace=, and check that the form has an hourglass term."
)


class Probe(NamedTuple):
    """Tests an operator by its products with patternless vectors, which `noise` makes from seeds. All collective."""

    comm: Comm
    times: Callable[[Array], Array]
    noise: Callable[[int], Array]

    @classmethod
    def of(cls, jacobian: Jacobian) -> "Probe":
        """That of an operator on a cloud."""
        return cls(jacobian.space.comm, jacobian.times, partial(modes.noise, jacobian.space))

    def row_sizes(self) -> Array:
        """About how large each row's entries are."""
        return np.sum([np.abs(self.times(self.noise(seed))) for seed in (4, 5, 6)], axis=0)

    def annuls_some(self, candidates: list[Array], tolerance: float, row_sizes: Array) -> bool:
        """Whether some combination of orthonormal modes costs nothing."""
        if not candidates:
            return False
        scramble, sizes, images = self.noise(3), np.where(row_sizes == 0, 1, row_sizes), []
        for mode in candidates:
            typical = self.times(mode * scramble) / sizes
            images.append((self.times(mode) / sizes).ravel() / (np.sqrt(modes.inner(self.comm, typical, typical)) or 1))
        triangles = np.concatenate(self.comm.allgather(np.linalg.qr(np.column_stack(images), mode="r")))
        return bool(np.linalg.svd(triangles, compute_uv=False)[-1] < tolerance)

    def factors_fail(self, pc: PETSc.PC) -> bool:
        """Whether a factorisation cannot solve a generic system: rounding can hide a zero pivot from it."""
        rows, (x, b) = self.row_sizes(), pc.getOperators()[0].createVecs()
        wanted = rows * (1 + self.noise(7) / 2)
        b.array_w[:] = wanted.ravel()
        pc.apply(b, x)
        with np.errstate(all="ignore"):
            miss = np.abs(self.times(x.array_r.reshape(rows.shape).copy()) - wanted) / rows
        b.destroy()
        x.destroy()
        return anywhere(self.comm, not (miss <= 0.1).all())


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a converged reason."""
    names = [
        name for name in dir(reasons) if name.startswith(("DIVERGED", "CONVERGED")) and getattr(reasons, name) == code
    ]
    return names[0] if names else f"reason {code}"


def require_finite(V: Space, values: Array, what: str) -> None:
    """Raise on every rank, naming a point, unless all values are finite."""
    if np.isfinite(V.comm.allreduce(float(np.vdot(values, values)))):
        return
    bad = np.sum(~(np.abs(V.unknowns.unpack(values)) < 1e150), axis=1) > 0
    try:
        V.geometry.refuse(bad, f"{what} is NaN or infinite at {{point}}.")
    except ValueError as error:
        hint = "Look for a division by zero, a root or logarithm of a negative number, or too large a step."
        raise ConvergenceError(f"{error} {hint}") from None


def is_symmetric(jacobian: Jacobian) -> bool:
    """Whether ``x . A y = y . A x`` for two patternless vectors."""
    V = jacobian.space
    x, y = modes.noise(V, 1), modes.noise(V, 2)
    Ax, Ay = jacobian.times(x), jacobian.times(y)
    return abs(modes.inner(V.comm, x, Ay) - modes.inner(V.comm, y, Ax)) <= 1e-12 * np.sqrt(modes.inner(V.comm, Ax, Ax))


def has_rigid_null_mode(jacobian: Jacobian, constraints: Constraints, declared: list[Array]) -> bool:
    """Whether a constant or a rigid motion that is neither fixed nor declared costs nothing.

    A Krylov method may well converge on such a problem, to one of its many solutions.
    """
    V = constraints.space
    known = modes.orthonormal(V.comm, declared)
    candidates = modes.orthonormal(V.comm, known + [constraints.zero(mode) for mode in modes.rigid_modes(V)])[
        len(known) :
    ]
    probe = Probe.of(jacobian)
    # The row of a single number has units of its own, and may be all that holds the body.
    return probe.annuls_some(candidates, 2e-14, probe.row_sizes() if V.numbers else np.ones(1))


def is_null(jacobian: Jacobian, mode: Array) -> bool:
    """Whether a mode costs nothing but rounding."""
    V = jacobian.space
    image, typical = jacobian.times(mode), jacobian.times(modes.noise(V, 3) * np.abs(mode).max(initial=0))
    return modes.inner(V.comm, image, image) <= 1e-18 * modes.inner(V.comm, typical, typical)


def is_negative(jacobian: Jacobian) -> bool:
    """Whether ``x . A x < 0`` for a patternless vector."""
    x = modes.noise(jacobian.space, 1)
    return modes.inner(jacobian.space.comm, x, jacobian.times(x)) < 0


def newton_failure(snes: PETSc.SNES) -> str:
    """PETSc's reasons for a failed solve, and what to try."""
    reason, linear = snes.getConvergedReason(), snes.getKSP().getConvergedReason()
    text = f"{reason_name(PETSc.SNES.ConvergedReason, reason)} after {snes.getIterationNumber()} nonlinear iterations"
    if linear >= 0 and snes.getType().startswith("vi"):
        return f"{text}. Try smaller load steps. If only the bounds hold the body, start with it touching them."
    if linear >= 0:
        return f"{text}. Try smaller load or time steps, a better first guess, or snes_linesearch_type bt."
    text += f" (the linear solver gave {reason_name(PETSc.KSP.ConvergedReason, linear)})."
    if snes.getKSP().getType() == "preonly":
        return f"{text} {SINGULAR}"
    return f"{text} Check that the problem is not singular, and try more iterations or pc_type lu."
