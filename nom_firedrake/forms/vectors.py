"""Assembly of functionals, and of linear forms as B^T p."""

import numpy as np
from petsc4py import PETSc

from nom_firedrake.forms.channels import VALUE
from nom_firedrake.forms.kernel import Inputs, Kernel, Write
from nom_firedrake.forms.plan import Plan
from nom_firedrake.operators import _stencil
from nom_firedrake.runtime.parallel import Array, combine


class ScalarAssembler:
    """Assembles a form with no arguments."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._kernels = [Kernel(plan.vocabulary, g.domain, [Write(0, 1, 0, "i", g.terms[()])]) for g in plan.groups]

    def by_point(self) -> Array:
        """Each owned point's part of the integral."""
        inputs, parts = Inputs(self.plan.vocabulary), np.zeros(self.plan.vocabulary.geometry.layout.owned)
        for kernel in self._kernels:
            kernel.prepare()
        for kernel in self._kernels:
            kernel(inputs, {0: parts})
        return parts

    def __call__(self) -> float:
        """The integral."""
        with PETSc.Log.Event("NOMAssembleScalar"):
            return float(combine(self.plan.cloud.comm, self.by_point().sum()))


class VectorAssembler:
    """Assembles a form with a test function."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        slots = [slot for group in plan.groups for (slot,) in group.terms]
        self._channels = list(dict.fromkeys(slot.channel for slot in slots))
        self._far = {slot.channel for slot in slots if slot.far}
        self._kernels = [
            Kernel(
                plan.vocabulary,
                group.domain,
                [
                    Write(s.channel, s.channel.width * s.channel.slots, s.column, "j" if s.far else "i", node)
                    for (s,), node in group.terms.items()
                ],
            )
            for group in plan.groups
        ]

    def __call__(self) -> Array:
        """A new ``(owned points, components)`` array."""
        with PETSc.Log.Event("NOMAssembleVector"):
            vocabulary = self.plan.vocabulary
            layout, inputs = vocabulary.geometry.layout, Inputs(vocabulary)
            for kernel in self._kernels:
                kernel.prepare()
            stencils = {channel: channel.stencil() for channel in self._channels if channel.degree != VALUE}
            result = np.zeros((layout.size, self.plan.spaces[0]._width))
            fluxes = {c: np.zeros((layout.size, c.width, c.slots)) if c in stencils else result for c in self._channels}
            for kernel in self._kernels:
                kernel(inputs, fluxes)
            for channel, stencil in stencils.items():
                flux = layout.reduce(fluxes[channel]) if channel in self._far else fluxes[channel]
                _stencil.apply_transpose(stencil, flux, result, channel.start)
            return layout.reduce(result)
