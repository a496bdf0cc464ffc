"""The hourglass penalties that suit a tangent, whether its coefficients are arrays or UFL expressions.

A wave along a unit vector n meets a term's coefficient times one factor n_a for each derivative. A penalty is a
multiple of the mean of that stiffness over all directions, less the stiff directions, which would lock the soft ones.
Nothing here is added in place, since that would change a function.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations, product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from nom_firedrake.bodies.checks import bounding_box
from nom_firedrake.spaces.space import Space

#: The best penalty for a unit bending stiffness, in a support of unit radius.
_BENDING = 20.0
#: The penalty for a unit speed of advection, in a support of unit radius.
_ADVECTION = 0.15
#: The square of the wave number, in a support of unit radius, at which one field's hold on another is taken.
_WAVE = 1.5
#: The factor on advection in that hold.
_SWEEP = 3.0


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


@dataclass
class Chooser:
    """Chooses penalties for forms whose test function is in V. Its methods are collective.

    Attributes:
        radius: gives a field's support radius.
        where: gives its second argument where its first is positive, and elsewhere its third.
        softens: whether to leave out stiff directions. Those of a nonlinear law turn with the state, and do not lock.
    """

    V: Space
    radius: Callable[[Space], Any]
    where: Callable[[Any, Any, Any], Any]
    softens: bool = True

    @property
    def _dim(self) -> int:
        return self.V.geometry.dim

    def of_stiffness(self, terms: Terms, W: Space) -> Penalties:
        """The penalties for the terms with an even number of derivatives, when the trial function is in W."""
        V, parts = self.V, defaultdict[tuple[int, int], list[Any]](list)
        solids = [rows for field, rows in components(V) if V == W and self._is_solid(_block(terms, rows, rows), field)]
        for (field, rows), (other, columns) in product(components(V), components(W)):
            block, alike = _block(terms, rows, columns), field.value_shape == other.value_shape
            # A solid's penalty leaves its bulk modulus out, so terms that tie it to other fields could outweigh it.
            if not alike and (V != W or rows in solids or columns in solids):
                continue
            is_solid, is_own = alike and self._is_solid(block, field), alike and (V != W or rows == columns)
            shear = self._shear_modulus(block) if is_solid else None
            for i, k in dict.fromkeys((term.test, term.trial) for term in block):
                own = {term: value for term, value in block.items() if (term.test, term.trial) == (i, k)}
                modulus = (shear if i == k else None) if is_solid else self._diffusivity(own, is_own and i == k)
                if modulus is not None:
                    penalty = self._dim * modulus
                    parts[rows[i], columns[k]].append(
                        self._swept(penalty, own, field) if is_own and i == k else penalty
                    )
                for term, value in own.items():
                    if len(term.axes) > 2 and (share := term.sign * _mean_over_directions(term.axes, self._dim)):
                        length = self.radius(field) ** (len(term.axes) - 2)
                        parts[rows[i], columns[k]].append(share * _BENDING / length * value)
        return {pair: sum(some) for pair, some in parts.items()}

    def of_constraints(self, terms: Terms, own: Terms, on_body: bool = False) -> Penalties:
        """The penalties of fields, such as a pressure, that are held through another: from the Schur complement.

        Args:
            terms: the tangent by the function that is to be penalised.
            own: the tangent by the unknown, which differs from `terms` for a rate or an earlier step.
            on_body: whether to take waves as long as the body, and only fields that are tied to another's slope.
        """
        parts = defaultdict[tuple[int, int], list[Any]](list)
        for (field, rows), (other, columns) in permutations(components(self.V), 2):
            step = len(other.value_shape) - len(field.value_shape)
            is_held = not on_body and (step > 0 or not _block(own, rows, rows))
            if step < 0 or not (is_held or _is_slope(own, rows, columns)):
                continue
            for i, j, axis in product(rows, columns, range(self._dim)):
                there, back = _along(terms, i, j, (axis,)), _along(own, j, i, (axis,))
                mass, stiffness = _along(own, j, j, ()), _along(own, j, j, (axis, axis))
                if there and back and (mass or stiffness):
                    square = (2 * np.pi / self._extent) ** 2 if on_body else _WAVE / self.radius(field) ** 2
                    resistance = self._resistance(sum(mass), stiffness, self._speed_squared(own, j), square)
                    parts[i, i].append(self._ratio(sum(there) * sum(back), resistance))
        return {pair: sum(some) for pair, some in parts.items()}

    def of_all(self, terms: Terms, own: Terms) -> Penalties:
        """Both kinds together, for a trial function in V."""
        found, slopes = self.of_stiffness(terms, self.V), self.of_constraints(terms, own, on_body=True)
        for pair, held in self.of_constraints(terms, own).items():
            total = found.get(pair, 0) + held
            if pair in slopes and pair in found:
                shear = sum(sum(_along(terms, *pair, (a, a))) for a in range(self._dim))
                # A thick plate's rotations undo its shear. What is left is bending, which at order 1 must not be
                # penalised as on the scale of a support.
                total = self.where(-held * shear, found[pair] * abs(1 + self._ratio(slopes[pair], shear)), total)
            found[pair] = total
        return found

    @cached_property
    def _extent(self) -> float:
        lo, hi = bounding_box(self.V.comm, self.V.geometry.points)
        return float(np.max(hi - lo))

    def _ratio(self, a: Any, b: Any) -> Any:
        return 0 if _is_same(b, 0) else self.where(abs(b), a / b, 0)

    def _root(self, square: Any, sign: Any) -> Any:
        return self.where(square, self.where(-sign, -1, 1) * square**0.5, 0)

    def _speed_squared(self, terms: Terms, i: int) -> Any | None:
        speeds = [sum(some) for axis in range(self._dim) if (some := _along(terms, i, i, (axis,)))]
        return sum(speed**2 for speed in speeds) if speeds else None

    def _swept(self, penalty: Any, own: Terms, field: Space) -> Any:
        """One component's penalty, raised where advection outweighs diffusion."""
        speed = self._speed_squared(own, next(iter(own)).test)
        return (
            penalty
            if speed is None
            else self._root(penalty**2 + (_ADVECTION * self.radius(field)) ** 2 * speed, penalty)
        )

    def _resistance(self, mass: Any, stiffness: list[Any], speed: Any | None, square: Any) -> Any:
        """What a component opposes to a wave. It has the stiffness's sign, since a reaction may have either."""
        if not stiffness:
            return mass
        viscous = sum(stiffness) * square
        size = (abs(viscous) + abs(mass)) ** 2 + (0 if speed is None else _SWEEP**2 * square * speed)
        return self._root(size, viscous + 1e-9 * mass)

    def _diffusivity(self, own: Terms, softens: bool) -> Any | None:
        """The mean over all directions, or several times the least if that is less."""
        axes = range(self._dim)
        parts = [[_along(own, *next(iter(own))[::2], (a, b)) for b in axes] for a in axes]
        if not any(parts[a][a] for a in axes):
            return None
        K = [[(sum(parts[a][b]) + sum(parts[b][a])) / 2 if a != b else sum(parts[a][a]) for b in axes] for a in axes]
        mean = sum(K[a][a] for a in axes) / self._dim
        is_round = all(_is_same(K[a][b], K[0][0] if a == b else 0) for a in axes for b in axes)
        if is_round or not (softens and self.softens):
            return mean
        K = [[self._ratio(entry, mean) for entry in row] for row in K]
        minors = sum(_determinant(K, some) for some in combinations(axes, self._dim - 1))
        roundness = self._dim * self._ratio(_determinant(K, axes), minors)  # the harmonic mean over the mean
        return mean * (1 - (1 - 1e-6) * (1 - self.where(roundness, roundness, 0)) ** 3)

    def _is_solid(self, block: Terms, field: Space) -> bool:
        """Whether a vector's components are coupled across directions, as by a strain or a divergence."""
        crossed = any(len(set(term.axes)) == len(term.axes) == 2 and term.test != term.trial for term in block)
        return crossed and field.value_shape in ((self._dim,), (3,))

    def _shear_modulus(self, block: Terms) -> Any | None:
        """The stiffness of transverse waves, which neither a bulk modulus nor a fibre has a part in.

        In a plane it is ``a + b cos 4t + c sin 4t`` at the angle t. This is the harmonic mean of its extremes.
        """
        second = {t: value for t, value in block.items() if len(t.axes) == 2 and max(t.test, t.trial) < self._dim}
        if not any(t.test == t.trial != t.axes[0] == t.axes[1] for t in second):
            return None
        angles, moduli = np.arange(16) * np.pi / 16, []
        for plane in map(list, combinations(range(self._dim), 2)):
            along, across = np.zeros((2, self._dim, len(angles)))
            along[plane], across[plane] = (np.cos(angles), np.sin(angles)), (-np.sin(angles), np.cos(angles))
            shapes = {
                t: t.sign * across[t.test] * across[t.trial] * along[t.axes[0]] * along[t.axes[1]] for t in second
            }
            a, b, c = (
                sum(round(float(np.mean(shapes[t] * wave)), 12) * value for t, value in second.items())
                for wave in (1, 2 * np.cos(4 * angles), 2 * np.sin(4 * angles))
            )
            moduli.append(a - self._ratio(b**2 + c**2, a) if self.softens else a)
        return sum(moduli) / len(moduli)


def _block(terms: Terms, rows: range, columns: range) -> dict[Term, Any]:
    """The terms between two fields, with the components counted within each."""
    return {
        term._replace(test=term.test - rows.start, trial=term.trial - columns.start): value
        for term, value in terms.items()
        if term.test in rows and term.trial in columns
    }


def _is_slope(terms: Terms, rows: range, columns: range) -> bool:
    """Whether the second field is tied by its values to the first one's gradient."""
    ends = (rows, columns), (columns, rows), (columns, columns)
    orders = ({(len(t.test_axes), len(t.trial_axes)) for t in _block(terms, *pair)} for pair in ends)
    return all(wanted in found for wanted, found in zip(((1, 0), (0, 1), (0, 0)), orders, strict=True))


def _along(terms: Terms, test: int, trial: int, axes: tuple[int, ...]) -> list[Any]:
    """The coefficients of the terms between two components that have just these derivatives."""
    return [t.sign * value for t, value in terms.items() if (t.test, t.trial, t.axes) == (test, trial, axes)]


def _is_same(a: Any, b: Any) -> bool:
    """Whether two numbers or expressions are plainly equal. Arrays never are, since ranks might differ on that."""
    return not isinstance(a, np.ndarray) and not isinstance(b, np.ndarray) and bool(a == b)


def _determinant(K: list[list[Any]], axes: Sequence[int]) -> Any:
    """That of some rows and the same columns."""
    return sum(
        (-1) ** sum(a > b for a, b in combinations(order, 2)) * prod(K[a][b] for a, b in zip(axes, order, strict=True))
        for order in permutations(axes)
    )


def _mean_over_directions(axes: Sequence[int], dim: int) -> float:
    """The mean, over the unit sphere, of the product of the coordinates along some axes."""
    powers = Counter(axes).values()
    if any(power % 2 for power in powers):
        return 0
    return prod(prod(range(1, power, 2)) for power in powers) / prod(range(dim, dim + len(axes), 2))
