"""The assembler of a form."""

import warnings
from typing import Any

import ufl

from nom_firedrake.forms.analysis import FormAnalysis
from nom_firedrake.forms.matrices import MatrixAssembler
from nom_firedrake.forms.numbers import BorderedMatrix, BorderedVector
from nom_firedrake.forms.samplers import FORCES, HOURGLASS
from nom_firedrake.forms.vectors import ScalarAssembler, VectorAssembler
from nom_firedrake.runtime.progress import stage

_PLAIN = ScalarAssembler, VectorAssembler, MatrixAssembler
_BORDERED = ScalarAssembler, BorderedVector, BorderedMatrix


def assembler(form: ufl.Form, warn: bool = False) -> Any:
    """The assembler of a form, made once and kept with it. With `warn`, a missing hourglass term is pointed out."""
    cache = getattr(form, "_cache", {})
    if "nom_firedrake" not in cache:
        with stage("NOMCompileForm", "Compiling a form"):
            analysis = FormAnalysis(form)
            kinds = _BORDERED if any(V.numbers for V in analysis.spaces) else _PLAIN
            cache["nom_firedrake"] = kinds[len(analysis.spaces)](analysis)
    if warn and "nom_firedrake_checked" not in cache:
        cache["nom_firedrake_checked"] = True
        warn_if_unstable(cache["nom_firedrake"].analysis)
    return cache["nom_firedrake"]


def warn_if_unstable(analysis: FormAnalysis) -> None:
    """Warn, on the first rank, if derivatives meet derivatives and nothing holds the hourglass modes down."""
    needy, held = set(), set()
    for group in analysis.groups:
        for samples in group.terms:
            test = samples[0].sampler
            if test.degree in (HOURGLASS, FORCES) or (
                group.quadrature.bonds and not any(s.sampler.degree for s in samples)
            ):
                held.add(samples[0].component)
            elif group.quadrature.normals is None and all(sample.sampler.degree > 0 for sample in samples):
                needy.add(samples[0].component)
    if needy - held and analysis.cloud.comm.rank == 0:
        warnings.warn(
            "This weak form has derivatives and no hourglass term, so its solution may oscillate. Add "
            "nom.hourglass(u, v, penalty), with a penalty of about twice the diffusivity or the shear modulus.",
            stacklevel=4,
        )
