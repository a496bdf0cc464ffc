"""Properties of a space's supports, as fields."""

import numpy as np
from ufl.classes import Expr

from nom_firedrake.forms.analysis import FormAnalysis
from nom_firedrake.forms.measures import hourglass
from nom_firedrake.forms.vectors import ScalarAssembler
from nom_firedrake.frontend.function import Function
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.spaces.space import Space, require_space


def _field(V: Space, name: str, values: Array) -> Function:
    field = Function(V.with_shape(()), name)
    field.values[:] = values
    return field


def SupportRadius(V: Space) -> Function:
    """Each point's support radius: the one that V was given, or else the length of the point's longest bond."""
    return _field(V, "support radius", require_space(V, "SupportRadius").operators.radii)


def hourglass_energy(u: Function, penalty: Expr | float = 1.0) -> Function:
    """The density whose integral is ``hourglass(u, u, penalty)``. It is large where the supports do not resolve u."""
    V = u.function_space()
    parts = ScalarAssembler(FormAnalysis(hourglass(u, u, penalty), keep_hourglass=True)).by_point()
    return _field(V.subspaces[0], "hourglass energy", parts / V.geometry.volumes)


def bond_count(V: Space) -> Function:
    """The number of unbroken bonds in each point's support. Cracks show as lines of low counts."""
    return _field(V, "bonds", _live_sum(V, np.ones(require_space(V, "bond_count").geometry.layout.size))[0])


def damage(V: Space) -> Function:
    """The share of the volume in each point's support whose bonds have broken, from 0 to 1."""
    live, whole = _live_sum(V, require_space(V, "damage").geometry.local_volumes)
    return _field(V, "damage", 1 - live / whole)


def _live_sum(V: Space, values: Array) -> tuple[Array, Array]:
    """The sums of a local value over each point's live neighbours, and over all that it ever had."""
    V.operators.follow_breaks()
    support = V.operators.support
    terms = values[support.graph.indices]
    terms[support.graph.indptr[:-1]] = 0
    return support.graph.sum(terms if support.alive is None else terms * support.alive), support.graph.sum(terms)
