"""The hourglass terms of whole problems, which solvers add by themselves."""

import ufl

from nom_firedrake.spaces.field import Field


def stabilise_evolution(F: ufl.Form, u: Field) -> ufl.Form:
    """A residual in u and its time derivatives, with its terms."""
    return F


def stabilise_pencil(A: ufl.Form, M: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
    """The two forms of an eigenproblem, with their terms."""
    return A, M
