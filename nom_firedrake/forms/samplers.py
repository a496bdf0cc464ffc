"""The linear maps that take a field to the numbers a pointwise kernel sees, and the kernel's fluxes back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nom_firedrake.operators import _stencil
from nom_firedrake.operators.graph import Stencil
from nom_firedrake.operators.operators import Operators
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.spaces.field import Field

#: The degrees of the samplers that are not derivatives.
VALUE, HOURGLASS, FORCES = 0, -1, -2


@dataclass(frozen=True, eq=False)
class Sampler:
    """One kind of stencil, on the components `start` to `stop` of a space.

    Attributes:
        degree: of the derivatives; or VALUE; or HOURGLASS for the residuals e_ij; or FORCES, whose stencil is the
            hourglass matrix times `component` of `function`.
    """

    degree: int
    start: int
    stop: int
    slots: int = 1
    operators: Operators | None = None
    corrected: bool = False
    function: Field | None = None
    component: int = 0

    @property
    def width(self) -> int:
        """The number of components."""
        return self.stop - self.start

    def stencil(self) -> Stencil:
        """The weights as they are now. Values have none. Collective."""
        assert self.operators is not None
        if self.degree > 0:
            return self.operators.stencil(self.degree, self.corrected)
        hourglass = self.operators.hourglass()
        if self.function is None:
            return hourglass
        local = self.operators.geometry.layout.gather(self.function.array)
        return Stencil(hourglass.graph, _stencil.hourglass_forces(hourglass, local, self.component))

    def read(self, function: Field) -> Array:
        """``(owned points, components * slots)`` for a function. Collective."""
        values = np.ascontiguousarray(function.array[:, self.start : self.stop])
        if self.degree == VALUE:
            return values
        stencil = self.stencil()  # first, since it may bring new ghosts
        local = function.function_space().geometry.layout.gather(values)
        return _stencil.apply(stencil, local).reshape(len(values), self.width * self.slots)


class Sample(NamedTuple):
    """One number of a test or trial function: a sampler's slot for a component, at the near or far end of a bond."""

    sampler: Sampler
    component: int
    slot: int
    far: bool

    @property
    def column(self) -> int:
        """Its place among the sampler's numbers."""
        return (self.component - self.sampler.start) * self.sampler.slots + self.slot
