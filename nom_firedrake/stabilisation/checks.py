"""Checks of a form's hourglass terms against the present values of its coefficients."""

import ufl

from nom_firedrake.spaces.field import Field


def check_penalties(F: ufl.Form, u: Field | None = None) -> None:
    """Raise if a hourglass term cannot be right, as the coefficients now are. Collective."""
