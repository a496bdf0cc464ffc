"""Bonds that break."""

import numpy as np
import ufl
from petsc4py import PETSc

from nom_firedrake.forms.pointwise import Evaluator
from nom_firedrake.forms.quadrature import unweighted
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.runtime.parallel import Route
from nom_firedrake.spaces.space import Space, require_space


class BondBreaker:
    """Breaks the bonds of V's supports on which a UFL condition holds, written as under ``dB(V)``.

    A bond breaks for good, in both directions, and in every space on the cloud.

    >>> breaker = BondBreaker(V, stretch > 0.01)  # doctest: +SKIP
    """

    def __init__(self, V: Space, criterion: ufl.classes.Condition) -> None:
        if not isinstance(criterion, ufl.classes.Condition):
            raise ValueError("The criterion must be a UFL condition on a bond, such as stretch > critical_stretch.")
        self._operators = require_space(V, "BondBreaker").operators
        if self._operators.scheme == "collocation":
            raise UnsupportedError('Collocation has no boundary terms where bonds break. Use scheme="consistent".')
        everywhere = unweighted(np.arange(V.geometry.layout.owned), self._operators)
        self._criterion = Evaluator(V.mesh(), criterion, everywhere)

    def update(self) -> int:
        """Break the bonds that meet the criterion now, and return how many pairs of points that parts. Collective."""
        with PETSc.Log.Event("NOMBreakBonds"):
            geometry, graph = self._operators.geometry, self._operators.support.graph
            layout, entries = geometry.layout, np.flatnonzero(self._criterion()[:, 0] != 0)
            if not geometry.comm.allreduce(len(entries)):
                return 0
            rows = np.searchsorted(graph.indptr, entries, side="right") - 1
            pairs = np.column_stack([layout.start + rows, layout.numbers[graph.indices[entries]]])
            reverse = Route(geometry.comm, layout.owner(pairs[:, 1])).send(pairs[:, ::-1])
            pairs = np.unique(np.concatenate([pairs, reverse]), axis=0)
            geometry.breaks.add(pairs)
            return geometry.comm.allreduce(len(pairs)) // 2
