"""The hourglass penalties that suit a tangent, whether its coefficients are arrays or UFL expressions.

A wave along a unit vector n meets a term's coefficient times one factor n_a for each derivative. The penalty is a
multiple of the mean of that stiffness over all directions. Nothing is added in place, which would change a function.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import permutations, product
from math import prod
from typing import Any, NamedTuple

from nom_firedrake.spaces.space import Space

#: By dimension, the best penalty for a unit diffusivity.
_SECOND_ORDER = {1: 1.0, 2: 2.0, 3: 3.0}
#: The same for a unit bending stiffness, in a support of unit radius.
_FOURTH_ORDER = 20.0
#: The square of the wave number, in a support of unit radius, at which one field's hold on another is taken.
_WAVE = 1.5


class Term(NamedTuple):
    """The product of a test function's component, differentiated along some axes, and a trial function's."""

    test: int
    test_axes: tuple[int, ...]
    trial: int
    trial_axes: tuple[int, ...]

    @property
    def axes(self) -> tuple[int, ...]:
        """Those of all its derivatives."""
        return self.test_axes + self.trial_axes

    @property
    def sign(self) -> int:
        """Its sign once integration by parts has left half the derivatives, rounded down, on the test function."""
        return (-1) ** abs(len(self.test_axes) - len(self.axes) // 2)


Terms = Mapping[Term, Any]
#: By the component of the test function and that of the trial function.
Penalties = dict[tuple[int, int], Any]


def components(V: Space) -> list[tuple[Space, range]]:
    """Each field of a space that is not "R", and its components."""
    starts = (field.offset - V.offset for field in V)
    return [(field, range(k, k + field.width)) for field, k in zip(V, starts, strict=True) if not field.is_real]


def of_stiffness(terms: Terms, V: Space, W: Space, radius: Callable[[Space], Any]) -> Penalties:
    """The penalties for the terms with an even number of derivatives, between a test space V and a trial space W.

    Args:
        radius: gives a field's support radius.
    """
    dim, parts = V.geometry.dim, defaultdict[tuple[int, int], list[Any]](list)
    solids = [rows for field, rows in components(V) if V == W and _is_solid(_block(terms, rows, rows), field, dim)]
    for (field, rows), (other, columns) in product(components(V), components(W)):
        block, alike = _block(terms, rows, columns), field.value_shape == other.value_shape
        # A solid's penalty leaves its bulk modulus out, so terms that tie it to other fields could outweigh it.
        if not alike and (V != W or rows in solids or columns in solids):
            continue
        if alike and _is_solid(block, field, dim):
            if (shear := _shear_modulus(block, dim)) is not None:
                for pair in zip(rows, columns, strict=True):
                    parts[pair].append(_SECOND_ORDER[dim] * shear)
            block = {term: value for term, value in block.items() if len(term.axes) > 2}
        for term, value in block.items():
            if term.axes and (share := term.sign * _mean_over_directions(term.axes, dim)):
                order = len(term.axes)
                factor = _SECOND_ORDER[dim] if order == 2 else _FOURTH_ORDER / radius(field) ** (order - 2)
                parts[rows[term.test], columns[term.trial]].append(share * factor * value)
    return {pair: sum(some) for pair, some in parts.items()}


def of_constraints(
    terms: Terms, own: Terms, V: Space, radius: Callable[[Space], Any], ratio: Callable[[Any, Any], Any]
) -> Penalties:
    """The penalties of fields, such as a pressure, that are held through another: from the Schur complement.

    Args:
        terms: the tangent by the function that is to be penalised.
        own: the tangent by the unknown, which differs from `terms` for a rate or an earlier step.
        ratio: divides, and gives zero where it cannot.
    """
    dim, parts = V.geometry.dim, defaultdict[tuple[int, int], list[Any]](list)
    for field, rows, columns in _pairs_of_fields(own, V):
        for i, j, axis in product(rows, columns, range(dim)):
            there, back, mass, stiffness = (
                _along(some, *pair, axis, order)
                for some, pair, order in ((terms, (i, j), 1), (own, (j, i), 1), (own, (j, j), 0), (own, (j, j), 2))
            )
            if there and back and (mass or stiffness):
                resistance = sum(mass) + (sum(stiffness) * _WAVE / radius(field) ** 2 if stiffness else 0)
                parts[i, i].append(_SECOND_ORDER[dim] / dim * ratio(sum(there) * sum(back), resistance))
    return {pair: sum(some) for pair, some in parts.items()}


def _pairs_of_fields(terms: Terms, V: Space) -> Iterator[tuple[Space, range, range]]:
    """Each field and its components, with those of a field that could hold it, as a velocity does a pressure."""
    for (field, rows), (other, columns) in permutations(components(V), 2):
        step = len(other.value_shape) - len(field.value_shape)
        if step > 0 or (step == 0 and not _block(terms, rows, rows)):
            yield field, rows, columns


def _block(terms: Terms, rows: range, columns: range) -> dict[Term, Any]:
    """The terms between two fields, with the components counted within each."""
    return {
        term._replace(test=term.test - rows.start, trial=term.trial - columns.start): value
        for term, value in terms.items()
        if term.test in rows and term.trial in columns
    }


def _along(terms: Terms, test: int, trial: int, axis: int, order: int) -> list[Any]:
    """The coefficients that a wave along an axis meets in the terms with a number of derivatives."""
    wanted = (test, trial, (axis,) * order)
    return [term.sign * value for term, value in terms.items() if (term.test, term.trial, term.axes) == wanted]


def _is_solid(block: Terms, field: Space, dim: int) -> bool:
    """Whether a vector's components are coupled across directions, as by a strain or a divergence."""
    crossed = any(len(set(term.axes)) == len(term.axes) == 2 and term.test != term.trial for term in block)
    return crossed and field.value_shape in ((dim,), (3,))


def _shear_modulus(block: Terms, dim: int) -> Any:
    """The mean stiffness of transverse waves, which a bulk modulus has no part in; None if there is none."""
    second = {t: value for t, value in block.items() if len(t.axes) == 2 and max(t.test, t.trial) < dim}
    if not any(t.test == t.trial != t.axes[0] == t.axes[1] for t in second):
        return None
    parts = []
    for term, value in second.items():
        every = _mean_over_directions(term.axes, dim) * (term.test == term.trial)
        longitudinal = _mean_over_directions((*term.axes, term.test, term.trial), dim)
        parts.append(term.sign * (every - longitudinal) / (dim - 1) * value)
    return sum(parts)


def _mean_over_directions(axes: Sequence[int], dim: int) -> float:
    """The mean, over the unit sphere, of the product of the coordinates along some axes."""
    powers = Counter(axes).values()
    if any(power % 2 for power in powers):
        return 0
    return prod(prod(range(1, power, 2)) for power in powers) / prod(range(dim, dim + len(axes), 2))
