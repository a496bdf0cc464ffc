"""The assembler of a form."""

from typing import Any

import ufl

from nom_firedrake.forms.analysis import FormAnalysis
from nom_firedrake.forms.matrices import MatrixAssembler
from nom_firedrake.forms.numbers import BorderedMatrix, BorderedVector
from nom_firedrake.forms.vectors import ScalarAssembler, VectorAssembler
from nom_firedrake.runtime.progress import stage

_PLAIN = ScalarAssembler, VectorAssembler, MatrixAssembler
_BORDERED = ScalarAssembler, BorderedVector, BorderedMatrix


def assembler(form: ufl.Form) -> Any:
    """The assembler of a form, made once and kept with it."""
    cache = getattr(form, "_cache", {})
    if "nom_firedrake" not in cache:
        with stage("NOMCompileForm", "Compiling a form"):
            analysis = FormAnalysis(form)
            kinds = _BORDERED if any(V.numbers for V in analysis.spaces) else _PLAIN
            cache["nom_firedrake"] = kinds[len(analysis.spaces)](analysis)
    return cache["nom_firedrake"]
