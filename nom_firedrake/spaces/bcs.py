"""Dirichlet conditions."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from nom_firedrake.runtime.parallel import anywhere
from nom_firedrake.spaces.function import Function
from nom_firedrake.spaces.space import Space, require_space


class DirichletBC:
    """Fixes V, which may be a field or component ``W.sub(i)``, to g at the points of `where`.

    Args:
        g: a number, a constant, a function or any UFL expression; evaluated at each solve.
        where: ``"on_boundary"``, an id or a label's name, or several of these. A region's label fixes its points.

    Attributes:
        nodes: the fixed points, as rows of ``cloud.points``.
    """

    def __init__(self, V: Space, g: Any, where: Any) -> None:
        self._space, self.function_arg = require_space(V, "nom.DirichletBC"), g
        geometry = V._geometry
        mask = np.zeros(geometry.layout.owned, bool)
        for label in where if isinstance(where, Iterable) and not isinstance(where, str) else [where]:
            mask |= geometry.labelled_points(label)
        if not anywhere(V.comm, mask.any()):
            raise ValueError(f"The boundary condition on {where!r} selects no point. Give a label that has points.")
        self.nodes = np.flatnonzero(mask).astype(np.int32)

    def function_space(self) -> Space:
        """The space, or subspace, that is fixed."""
        return self._space

    def apply(self, u: Function) -> None:
        """Set the fixed values of a function in the whole space."""
        from nom_firedrake.forms.constraints import Constraints

        Constraints(u.function_space(), self).impose(u._array)
