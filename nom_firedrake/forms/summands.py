"""Which parts of an integrand have coefficients that may jump between cells."""

from collections.abc import Iterable, Iterator

import ufl
from ufl import classes
from ufl.algorithms.analysis import has_type
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from nom_firedrake.forms import measures
from nom_firedrake.forms.cell_functions import is_cell_function

#: Conditionals in the coordinates and constants, and DG0 functions, each once.
Piecewise = tuple[Expr, ...]


def by_jumps(integral: ufl.Integral) -> list[tuple[Piecewise, Expr]]:
    """An expanded integrand over the volume in parts, each with the coefficients that split its points.

    Each term has its own, so assembly is additive. In an equation that has been stabilised, a term
    with derivatives also has those of the others.
    """
    integrand = integral.integrand()
    metadata = integral.metadata()
    shared = metadata[measures.KINKS].piecewise if measures.KINKS in metadata else ()
    if measures.RULE in metadata:  # the conditionals of a rule's formula are no jumps
        return [(shared, integrand)]
    has_own = integral.ufl_domain().geometry.cells is not None and piecewise_parts(integrand)
    if not has_own and not shared:
        return [((), integrand)]
    parts: dict[frozenset[Expr], tuple[Piecewise, Expr]] = {}
    for term in summands(integrand):
        piecewise = piecewise_parts(term)
        if has_derivatives(term):
            piecewise = joined([shared, piecewise])
        _, total = parts.get(frozenset(piecewise), ((), 0))
        parts[frozenset(piecewise)] = (piecewise, total + term)
    return list(parts.values())


def piecewise_parts(expression: Expr) -> Piecewise:
    """What may jump between cells in an expanded expression.

    A conditional that chooses between fields is represented by its condition, as 1 or 0.
    """
    found: dict[Expr, None] = {}
    seen: set[int] = set()
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if id(node) in seen or isinstance(node, classes.FacetAvg | classes.Restricted):
            continue
        seen.add(id(node))
        if is_cell_function(node):
            found[node] = None
        if isinstance(node, classes.Conditional) and is_spatial(node.ufl_operands[0]):
            if is_spatial(node):
                found[node] = None
                continue
            found[ufl.conditional(node.ufl_operands[0], 1, 0)] = None
        waiting.extend(node.ufl_operands)
    return tuple(found)


def joined(parts: Iterable[Piecewise]) -> Piecewise:
    """The union of some, in order."""
    return tuple(dict.fromkeys(part for some in parts for part in some))


def is_spatial(expression: Expr) -> bool:
    """Whether an expression depends on the coordinates, and otherwise only on constants."""
    kinds = classes.FormArgument | classes.GeometricQuantity
    varying = [t for t in traverse_unique_terminals(expression) if isinstance(t, kinds)]
    if not varying or not all(isinstance(t, classes.SpatialCoordinate) for t in varying):
        return False
    is_condition = isinstance(expression, classes.Condition)
    scalars = expression.ufl_operands if is_condition else (expression,)
    has_indices = any(scalar.ufl_free_indices for scalar in scalars)
    return not has_indices and not has_type(expression, classes.Restricted)


def has_derivatives(expression: Expr) -> bool:
    """Whether an expanded expression has a derivative of a field or a hourglass residual."""
    kinds = classes.Grad | classes.Restricted
    return any(isinstance(node, kinds) for node in unique_pre_traversal(expression))


def summands(integrand: Expr) -> Iterator[Expr]:
    """The terms of an expanded integrand, with common factors multiplied out.

    A coefficient, such as ``1 + conditional(...)``, stays whole.
    """
    operands = integrand.ufl_operands
    is_term = [_is_term(operand) for operand in operands]
    if isinstance(integrand, classes.Sum) and any(is_term):
        for operand in operands:
            yield from summands(operand)
    elif isinstance(integrand, classes.Division) and is_term == [True, False]:
        for term in summands(operands[0]):
            yield term / operands[1]
    elif isinstance(integrand, classes.Product) and sum(is_term) == 1:
        terms, factor = operands if is_term[0] else operands[::-1]
        for term in summands(terms):
            yield factor * term
    else:
        yield integrand


def _is_term(expression: Expr) -> bool:
    kinds = classes.Grad | classes.Argument
    return any(isinstance(node, kinds) for node in unique_pre_traversal(expression))
