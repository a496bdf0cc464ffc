"""Functions as users see them, and their time derivatives."""

from functools import cached_property
from typing import NoReturn

import firedrake
import numpy as np
import ufl
from numpy.typing import ArrayLike

from nom_firedrake.bridge.transfer import to_firedrake
from nom_firedrake.forms.assignment import assigned_values
from nom_firedrake.forms.pointwise import Interpolator, Value
from nom_firedrake.frontend.dat import Dat
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.spaces.evaluation import evaluate
from nom_firedrake.spaces.field import Field
from nom_firedrake.spaces.space import Space, require_space


class Function(Field):
    """A field on a cloud, zero to begin with; or a copy of another.

    It shares no state with Firedrake's `Function`: `to_firedrake` gives one that the rest of Firedrake can use.
    """

    def __init__(self, V: "Space | Function", name: str | None = None) -> None:
        super().__init__(require_space(V.function_space() if isinstance(V, Function) else V, "nom.Function"), name)
        self._rate: Function | None = None
        if isinstance(V, Function):
            self.array[:] = V.array

    @property
    def dat(self) -> Dat:
        """The values under Firedrake's names: ``data``, ``data_ro``, ``vec``, ``vec_ro`` and ``vec_wo``."""
        return Dat(self, self.subfunctions)

    @property
    def subfunctions(self) -> tuple["Function", ...]:
        """Views of the fields of a mixed function, or else the function alone."""
        return self._views if self.function_space().is_mixed else (self,)

    def sub(self, i: int) -> "Function":
        """A view of one field or component. In a form to be solved for, use ``split(w)`` or ``u[i]`` instead."""
        self.function_space().sub(i)
        return self._views[i]

    @cached_property
    def _views(self) -> tuple["Function", ...]:
        V, views = self.function_space(), []
        for child in V.parts:
            view = Function(child, f"{self._name}[{child.index}]")
            view.array = self.array[:, child.offset - V.offset :][:, : child.width]
            view.whole = self if self.whole is None else self.whole
            views.append(view)
        return tuple(views)

    def copy(self, deepcopy: bool = False) -> "Function":
        """A new function, which as in Firedrake shares these values unless `deepcopy` is true."""
        other = Function(self, self._name)
        if not deepcopy:
            other.array = self.array
        return other

    def __deepcopy__(self, memo: object) -> "Function":
        return self.copy(deepcopy=True)

    def interpolate(self, expression: Value) -> "Function":
        """Take the values at the points of a UFL expression, a Firedrake function, or another cloud's function."""
        self.array[:] = Interpolator(self.function_space(), expression)()
        return self

    def assign(self, expression: Value) -> "Function":
        """Take the values of a number, a constant or an expression in functions. A new number compiles nothing."""
        self.array[:] = assigned_values(self.function_space(), expression)
        return self

    def project(self, expression: Value) -> "Function":
        """As `interpolate`: under nodal quadrature the two are the same."""
        return self.interpolate(expression)

    def zero(self) -> "Function":
        """Set every value to zero."""
        return self.assign(0)

    def __iadd__(self, other: Value) -> "Function":
        return self.assign(self + other)

    def __isub__(self, other: Value) -> "Function":
        return self.assign(self - other)

    def __imul__(self, other: Value) -> "Function":
        return self.assign(self * other)

    def __itruediv__(self, other: Value) -> "Function":
        return self.assign(self / other)

    def at(self, point: ArrayLike, *more: float, tolerance: float = 1e-6, dont_raise: bool = False) -> Array:
        """The value at a point of the body, or the values at ``(k, d)`` points, to the space's order. Collective.

        A point more than `tolerance` cells outside the body is an error, or with `dont_raise` gives NaN.
        """
        return evaluate(self, np.array([point, *more]) if more else point, tolerance, dont_raise)

    def evaluate(self, *args: object) -> NoReturn:
        """UFL's hook for ``u(x)``."""
        raise UnsupportedError("Evaluate a function on a cloud with u.at(point).")

    def to_firedrake(
        self, V: ufl.FunctionSpace | ufl.Mesh | None = None, *, tolerance: float = 0.5
    ) -> firedrake.Function:
        """A new Firedrake function: P1 on the cloud's own mesh, or in a Lagrange space V on any mesh.

        V's nodes may lie `tolerance` cells outside the body, as they do where two meshes follow one curve.
        """
        return to_firedrake(self, V, tolerance)


def Dt(u: Function, order: int = 1) -> Function:
    """The function that holds u's first or second time derivative, and stands for it in a `TimeStepper`'s residual.

    Set an initial velocity with ``Dt(u).interpolate(...)``. For the fields of a mixed w, use ``split(Dt(w))``.
    """
    if not isinstance(u, Function) or u.whole is not None:
        raise UnsupportedError("Dt takes a whole nom.Function: write rho*Dt(u), Dt(u)[0] or split(Dt(w)).")
    if order not in (1, 2):
        raise UnsupportedError(f"Dt gives the first or second time derivative, not number {order!r}.")
    if u._rate is None:
        u._rate = Function(u.function_space(), f"{u.name()}_t")
    return u._rate if order == 1 else Dt(u._rate)
