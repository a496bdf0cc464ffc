"""The statements of linear and nonlinear problems."""

import firedrake
import ufl

from nom_firedrake.forms.constraints import Conditions, Constraints
from nom_firedrake.frontend.function import Function
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.spaces.space import Space


def check_form(form: object, V: Space, rank: int, name: str) -> None:
    """Refuse what is not a form of the given rank on V."""
    needs = ("a test function and no trial function", "a test and a trial function")[rank - 1]
    if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
        hint = " Use derivative(energy, u) for an energy, and lhs(F) == rhs(F) for a residual with a trial function."
        raise ValueError(f"{name} must be a form with {needs}.{hint}")
    if any(argument.ufl_function_space() != V for argument in form.arguments()):
        raise ValueError(f"{name} is on another space, or another cloud, than the solution. Make both on one space.")


def check_unknown(u: object, *forms: object) -> None:
    """Refuse an unknown that is not a function on a cloud, or that a form reaches through a view."""
    if not isinstance(u, Function):
        raise ValueError(f"The solution must be a nom.Function, not {type(u).__module__}'s {type(u).__name__}.")
    if any(getattr(f, "whole", None) is u for form in forms if isinstance(form, ufl.Form) for f in form.coefficients()):
        raise UnsupportedError("The form holds u.sub(i), which UFL cannot differentiate by u. Write split(u) or u[i].")


class NonlinearVariationalProblem:
    """Find u such that ``F(u; v) = 0`` for all v. J is by default F's derivative, and Jp preconditions it.

    Attributes:
        iterate: the function in F that takes a solver's trial values.
    """

    def __init__(
        self, F: ufl.Form, u: Function, bcs: Conditions = None, J: ufl.Form | None = None, Jp: ufl.Form | None = None
    ) -> None:
        check_unknown(u, F)
        check_form(F, u.function_space(), 1, "The residual F")
        if J is None and u not in F.coefficients():
            raise ValueError("The residual F does not depend on the solution. Write it in terms of that function.")
        self.F, self.u, self.J, self.Jp = F, u, firedrake.derivative(F, u) if J is None else J, Jp
        for name, form in {"J": self.J, "Jp": self.J if Jp is None else Jp}.items():
            check_form(form, u.function_space(), 2, name)
        self.constraints = Constraints(u.function_space(), bcs)
        self.bcs = self.constraints.bcs
        self.iterate = u


class LinearVariationalProblem(NonlinearVariationalProblem):
    """Find u such that ``a(u, v) = L(v)`` for all v. L may be 0, and aP preconditions a.

    The matrix is assembled again only if what it reads has changed, so `constant_jacobian` changes nothing.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | int,
        u: Function,
        bcs: Conditions = None,
        aP: ufl.Form | None = None,
        constant_jacobian: bool = False,
    ) -> None:
        check_unknown(u)
        check_form(a, u.function_space(), 2, "The left side")
        # A stand-in takes the iterates, since a and L may read u's present values.
        unknown = Function(u.function_space())
        F = ufl.replace(a, {a.arguments()[1]: unknown})
        if not (L.empty() if isinstance(L, ufl.Form) else L == 0):
            check_form(L, u.function_space(), 1, "The right side")
            F -= L
        super().__init__(F, unknown, bcs, a, aP)
        self.u = u
