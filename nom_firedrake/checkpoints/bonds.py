"""Functions on bonds as rows of a checkpoint, and back."""

import numpy as np

from nom_firedrake.checkpoints.container import Reader
from nom_firedrake.forms.bond_values import bond_ends
from nom_firedrake.frontend.bond_function import BondFunction
from nom_firedrake.runtime.parallel import Array, Route, refuse


def bond_rows(function: BondFunction) -> Array:
    """``(bonds, 2)``: the global numbers of the ends of this rank's bonds, in the order of the values."""
    numbers = function.function_space().geometry.layout.numbers
    return numbers[np.column_stack(bond_ends(function.pairs)[1:])]


def read_bond_values(file: Reader, place: int, ends: Array, function: BondFunction) -> Array:
    """A saved function's values for a function's bonds, from the global numbers of this rank's share. Collective."""
    layout, graph = function.function_space().geometry.layout, function.pairs.graph
    values = file.share(f"bond_functions/{place}")
    damaged = values.shape != ends.shape[:1]
    refuse(file.comm, f"{file.path} is damaged: a bond function does not match its bonds." if damaged else None)
    route = Route(file.comm, layout.owner(ends[:, 0]))
    entries = graph.find(*layout.find(route.send(ends)).T)
    mask = bond_ends(function.pairs)[0]
    differ = not np.array_equal(np.sort(entries), np.flatnonzero(mask))
    message = f"{function.name()!r} is on other bonds in {file.path} than here. Make its space as it was made then."
    refuse(file.comm, message if differ else None)
    array = np.empty(len(mask))
    array[entries] = route.send(values)
    return array[mask]
