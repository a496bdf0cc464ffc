"""Numbers on bonds, as users see them."""

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.classes import Expr

from nom_firedrake.forms.bond_field import BondField
from nom_firedrake.forms.bond_values import BondEvaluator, bond_ends
from nom_firedrake.forms.pairs import Bonds
from nom_firedrake.runtime.parallel import Array, together
from nom_firedrake.spaces.cloud import read_only
from nom_firedrake.spaces.space import Space, require_space


class BondFunction(BondField):
    """A number for each bond of V's supports, zero to begin with, for history such as a plastic stretch.

    It needs no restriction under ``dB(V)`` and in `bond_sum`. A bond and its reverse each have their own number.
    """

    def __init__(self, V: Space, name: str | None = None) -> None:
        super().__init__(require_space(V, "nom.BondFunction"), name)
        self.comm = V.comm
        self._compiled: tuple[Expr, BondEvaluator] | None = None

    @property
    def values(self) -> Array:
        """A read-only copy of the numbers on this rank's bonds, broken or not, ordered as `ends`.

        To change them, assign a whole array on every rank: ``f.values = array``.
        """
        return read_only(self.array[bond_ends(self.pairs)[0]])

    @values.setter
    def values(self, values: ArrayLike) -> None:
        array, mask = np.zeros_like(self.array), bond_ends(self.pairs)[0]
        with together(self.comm):
            if np.shape(values) not in ((), (mask.sum(),)):
                raise ValueError(f"Give one number, or one for each of this rank's {mask.sum()} bonds.")
            array[mask] = values
        self.store(array)

    @property
    def ends(self) -> Array:
        """``(bonds, 2)``: each bond's point and neighbour, as in ``cloud.numbers``. Collective."""
        geometry = self.function_space().geometry
        return geometry.layout.gather(geometry.numbers)[np.column_stack(bond_ends(self.pairs)[1:])]

    def interpolate(self, expression: Expr | float) -> "BondFunction":
        """Take the values of a scalar that is written as under ``dB``, and may hold this function. Collective.

        Broken bonds take them too. In a loop, give the same expression each time, so that it is analysed once.
        """
        if isinstance(expression, BondField) and expression.pairs == self.pairs:
            self.store(expression.array)
            return self
        if isinstance(expression, np.ndarray | list | tuple):
            raise ValueError("interpolate takes a number or a UFL scalar. To set each bond's number, assign to values.")
        if self._compiled is None or self._compiled[0] is not expression:
            bonds = Bonds(self.pairs.operators, broken=True)
            self._compiled = expression, BondEvaluator(self.function_space().mesh(), bonds, ufl.as_ufl(expression), "e")
        self.store(self._compiled[1](np.zeros(len(self.array))))
        return self

    def assign(self, expression: Expr | float) -> "BondFunction":
        """As `interpolate`."""
        return self.interpolate(expression)

    def __iadd__(self, other: Expr | float) -> "BondFunction":
        return self.assign(self + other)

    def __isub__(self, other: Expr | float) -> "BondFunction":
        return self.assign(self - other)

    def __imul__(self, other: Expr | float) -> "BondFunction":
        return self.assign(self * other)

    def __itruediv__(self, other: Expr | float) -> "BondFunction":
        return self.assign(self / other)
