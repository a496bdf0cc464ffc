"""Values at the points of a cloud, as UFL coefficients."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from petsc4py import PETSc

from nom_firedrake.runtime.errors import NotFiredrakes, UnsupportedError
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.spaces.cloud import read_only
from nom_firedrake.spaces.space import Space, require_space


class Function(NotFiredrakes, firedrake.Function):
    """A field on a cloud, zero to begin with; or a copy of another.

    It descends from Firedrake's `Function` because Firedrake's `derivative` accepts nothing else, and shares no
    state with it: `to_firedrake` gives one that the rest of Firedrake can use.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> "Function":
        return object.__new__(cls)

    def __init__(self, V: "Space | Function", name: str | None = None) -> None:
        space = require_space(V.function_space() if isinstance(V, Function) else V, "nom.Function")
        ufl.Coefficient.__init__(self, space)
        self.comm, self._name = space.comm, name or f"function_{self.count()}"
        self._array: Array = np.zeros((space._geometry.layout.owned, space._width))
        self._whole: Function | None = None  # the function of which this is a view
        self._rate: Function | None = None
        if isinstance(V, Function):
            self._array[:] = V._array

    def __dir__(self) -> Any:
        return object.__dir__(self)

    def __str__(self) -> str:
        return self._name

    def __float__(self) -> float:
        raise TypeError("A function on a cloud is not a number. Use u.at(point) or u.values.")

    def name(self) -> str:
        """The name under which files and plots show it."""
        return self._name

    def rename(self, name: str) -> None:
        """Change the name."""
        self._name = name

    def function_space(self) -> Space:
        """Its space."""
        return self.ufl_function_space()

    @property
    def values(self) -> Array:
        """A writable view of shape ``(n, *value_shape)``, ordered as ``cloud.points``."""
        return self._array.reshape(len(self._array), *self.ufl_shape)

    @values.setter
    def values(self, values: Any) -> None:
        self.values[...] = values

    @property
    def dat(self) -> "Dat":
        """The values under Firedrake's names: ``data``, ``data_ro``, ``vec``, ``vec_ro`` and ``vec_wo``."""
        return Dat(self)

    @property
    def subfunctions(self) -> tuple["Function", ...]:
        """Views of the fields of a mixed function, or else the function alone."""
        return self._views if self.function_space()._is_mixed else (self,)

    def sub(self, i: int) -> "Function":
        """A view of one field or component. In a form to be solved for, use ``split(w)`` or ``u[i]`` instead."""
        self.function_space().sub(i)
        return self._views[i]

    @cached_property
    def _views(self) -> tuple["Function", ...]:
        V, views = self.function_space(), []
        for child in V._subspaces:
            view = Function(child, f"{self._name}[{child.index}]")
            view._array = self._array[:, child._offset - V._offset :][:, : child._width]
            view._whole = self if self._whole is None else self._whole
            views.append(view)
        return tuple(views)

    def copy(self, deepcopy: bool = False) -> "Function":
        """A new function, which as in Firedrake shares these values unless `deepcopy` is true."""
        other = Function(self, self._name)
        if not deepcopy:
            other._array = self._array
        return other

    def __deepcopy__(self, memo: Any) -> "Function":
        return self.copy(deepcopy=True)

    def interpolate(self, expression: Any) -> "Function":
        """Take the values at the points of a UFL expression, a Firedrake function, or another cloud's function."""
        from nom_firedrake.forms.pointwise import interpolate

        return interpolate(self, expression)

    def assign(self, expression: Any) -> "Function":
        """Take the values of a number, a constant or an expression in functions."""
        return self.interpolate(expression)

    def project(self, expression: Any) -> "Function":
        """As `interpolate`: under nodal quadrature the two are the same."""
        return self.interpolate(expression)

    def zero(self) -> "Function":
        """Set every value to zero."""
        return self.assign(0)

    def __iadd__(self, other: Any) -> "Function":
        return self.assign(self + other)

    def __isub__(self, other: Any) -> "Function":
        return self.assign(self - other)

    def __imul__(self, other: Any) -> "Function":
        return self.assign(self * other)

    def __itruediv__(self, other: Any) -> "Function":
        return self.assign(self / other)

    def at(self, point: Any, *more: Any, tolerance: float = 1e-6, dont_raise: bool = False) -> Any:
        """The value at a point of the body, or the values at ``(k, d)`` points, to the space's order. Collective.

        A point more than `tolerance` cells outside the body is an error, or with `dont_raise` gives NaN.
        """
        from nom_firedrake.spaces.evaluation import evaluate

        return evaluate(self, (point, *more) if more else point, tolerance, dont_raise)

    def evaluate(self, *args: Any) -> Any:
        """UFL's hook for ``u(x)``."""
        raise UnsupportedError("Evaluate a function on a cloud with u.at(point).")

    def to_firedrake(self, V: Any = None, *, tolerance: float = 0.5) -> firedrake.Function:
        """A new Firedrake function: P1 on the cloud's own mesh, or in a Lagrange space V on any mesh.

        V's nodes may lie `tolerance` cells outside the body, as they do where two meshes follow one curve.
        """
        from nom_firedrake.io.transfer import to_firedrake

        return to_firedrake(self, V, tolerance)


class Dat(NotFiredrakes):
    """A function's values as PyOP2 would offer them."""

    def __init__(self, function: Function) -> None:
        self._function = function

    @property
    def data(self) -> Array:
        """The writable values."""
        return self._function.values

    @property
    def data_ro(self) -> Array:
        """The values, read only."""
        return read_only(self.data)

    @property
    def vec(self) -> AbstractContextManager[PETSc.Vec]:
        """The values as a PETSc vector, for a ``with`` block."""
        return self._vec()

    vec_ro = vec_wo = vec

    @contextmanager
    def _vec(self) -> Iterator[PETSc.Vec]:
        array = self._function._array
        packed = np.ascontiguousarray(array)
        yield vector_over(self._function.function_space(), packed)
        array[:] = packed


def vector_over(V: Space, array: Array) -> PETSc.Vec:
    """A PETSc vector that shares the memory of an array of V's values."""
    return PETSc.Vec().createWithArray(array.reshape(-1), V._sizes, V._width, V.comm)


def Dt(u: Function, order: int = 1) -> Function:
    """The function that holds u's first or second time derivative, and stands for it in a `TimeStepper`'s residual.

    Set an initial velocity with ``Dt(u).interpolate(...)``. For the fields of a mixed w, use ``split(Dt(w))``.
    """
    if not isinstance(u, Function) or u._whole is not None:
        raise UnsupportedError("Dt takes a whole nom.Function: write rho*Dt(u), Dt(u)[0] or split(Dt(w)).")
    if order not in (1, 2):
        raise UnsupportedError(f"Dt gives the first or second time derivative, not number {order!r}.")
    if u._rate is None:
        u._rate = Function(u.function_space(), f"{u.name()}_t")
    return u._rate if order == 1 else Dt(u._rate)
