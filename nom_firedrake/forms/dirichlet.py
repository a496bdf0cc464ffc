"""Dirichlet conditions."""

from collections.abc import Iterable

import numpy as np
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from nom_firedrake.forms.pointwise import Interpolator, Value
from nom_firedrake.geometry.labels import Label
from nom_firedrake.runtime.parallel import Array, anywhere
from nom_firedrake.spaces.field import Field
from nom_firedrake.spaces.space import Space, require_space


class DirichletBC:
    """Fixes V, which may be a field or component ``W.sub(i)``, to g at the points of `where`.

    Args:
        g: a number, a constant, a function or any UFL expression; evaluated at each solve.
        where: ``"on_boundary"``, an id or a label's name, or several of these. A region's label fixes its points.

    Attributes:
        nodes: the fixed points, as rows of ``cloud.points``.
    """

    def __init__(self, V: Space, g: Value, where: Label | Iterable[Label]) -> None:
        self._space, self.function_arg = require_space(V, "nom.DirichletBC"), g
        geometry = V.geometry
        mask = np.zeros(geometry.layout.owned, bool)
        for label in where if isinstance(where, Iterable) and not isinstance(where, str) else [where]:
            mask |= geometry.labelled_points(label)
        if not anywhere(V.comm, mask.any()):
            raise ValueError(f"The boundary condition on {where!r} selects no point. Give a label that has points.")
        self.nodes = np.flatnonzero(mask).astype(np.int32)
        self._compiled: tuple[Value, Interpolator] | None = None

    def function_space(self) -> Space:
        """The space, or subspace, that is fixed."""
        return self._space

    def apply(self, u: Field) -> None:
        """Set the fixed values of a function in the whole space."""
        u.array[self.nodes, self.columns_in(u.function_space())] = self.values()

    def values(self) -> Array:
        """The present value of g, which broadcasts to ``(nodes, components)``. Collective."""
        if self._compiled is None or self._compiled[0] is not self.function_arg:
            self._compiled = self.function_arg, Interpolator(self._space, self.function_arg, self.nodes)
        return self._compiled[1]()

    def depends_on(self, constant: Expr) -> bool:
        """Whether g holds a constant, such as the time."""
        return _holds(self.function_arg, constant)

    def columns_in(self, V: Space) -> slice:
        """The components of V that are fixed."""
        whole: Space | None = self._space
        while whole is not None and whole != V:
            whole = whole.parent
        if whole is None:
            raise ValueError("A boundary condition is on another space than the problem. Make it on V or on V.sub(i).")
        return slice(self._space.offset - whole.offset, self._space.offset - whole.offset + self._space.width)


def _holds(value: object, terminal: Expr) -> bool:
    if isinstance(value, Expr):
        return any(other is terminal for other in traverse_unique_terminals(value))
    entries = value.tolist() if isinstance(value, np.ndarray) else value
    return isinstance(entries, tuple | list) and any(_holds(entry, terminal) for entry in entries)
