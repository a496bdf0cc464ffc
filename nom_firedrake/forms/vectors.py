"""Assembly of functionals, and of linear forms as B^T p."""

import numpy as np
from petsc4py import PETSc

from nom_firedrake.forms.analysis import FormAnalysis
from nom_firedrake.forms.kernel import Inputs, Kernel, Write
from nom_firedrake.operators import _stencil
from nom_firedrake.runtime.parallel import Array, combine


class ScalarAssembler:
    """Assembles a form with no arguments."""

    def __init__(self, analysis: FormAnalysis) -> None:
        self.analysis = analysis
        self._kernels = [
            Kernel(analysis.terminals, g.quadrature, [Write(0, 1, 0, "i", g.terms[()])]) for g in analysis.groups
        ]

    def by_point(self) -> Array:
        """Each owned point's part of the integral."""
        inputs, parts = Inputs(self.analysis.terminals), np.zeros(self.analysis.terminals.geometry.layout.owned)
        for kernel in self._kernels:
            kernel.prepare()
        for kernel, group in zip(self._kernels, self.analysis.groups, strict=True):
            sites = group.quadrature.sites
            kernel(inputs, {0: (terms := np.zeros(len(sites[0])) if sites else parts)})
            if sites:
                np.add.at(parts, sites[0].points, terms)
        return parts

    def __call__(self) -> float:
        """The integral."""
        with PETSc.Log.Event("NOMAssembleScalar"):
            return float(combine(self.analysis.cloud.comm, self.by_point().sum()))


class VectorAssembler:
    """Assembles a form with a test function."""

    def __init__(self, analysis: FormAnalysis) -> None:
        self.analysis = analysis
        samples = [sample for group in analysis.groups for (sample,) in group.terms]
        self._samplers = list(dict.fromkeys(sample.sampler for sample in samples))
        self._far = {sample.sampler for sample in samples if sample.far}
        self._kernels = [
            Kernel(
                analysis.terminals,
                group.quadrature,
                [
                    Write(s.sampler, s.sampler.width * s.sampler.slots, s.column, "j" if s.far else "i", node)
                    for (s,), node in group.terms.items()
                ],
            )
            for group in analysis.groups
        ]

    def __call__(self) -> Array:
        """A new ``(owned points, components)`` array."""
        with PETSc.Log.Event("NOMAssembleVector"):
            terminals = self.analysis.terminals
            layout, inputs = terminals.geometry.layout, Inputs(terminals)
            for kernel in self._kernels:
                kernel.prepare()
            stencils = {sampler: sampler.stencil() for sampler in self._samplers if sampler.has_stencil}
            result = np.zeros((layout.size, self.analysis.spaces[0].width))
            fluxes = dict.fromkeys(self._samplers, result)
            fluxes |= {c: np.zeros((len(c.sites or result), c.width, c.slots)) for c in stencils}
            for kernel in self._kernels:
                kernel(inputs, fluxes)
            for sampler, stencil in stencils.items():
                flux = layout.reduce(fluxes[sampler]) if sampler in self._far else fluxes[sampler]
                _stencil.apply_transpose(stencil, flux, result, sampler.start)
            return layout.reduce(result)
