"""`assemble` and the norms."""

import warnings
from typing import Any

import ufl
from petsc4py import PETSc
from ufl.classes import Expr

from nom_firedrake.forms.analysis import FormAnalysis
from nom_firedrake.forms.constraints import Conditions, Constraints
from nom_firedrake.forms.matrices import MatrixAssembler
from nom_firedrake.forms.samplers import FORCES, HOURGLASS
from nom_firedrake.forms.vectors import ScalarAssembler, VectorAssembler
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.runtime.progress import stage
from nom_firedrake.spaces.field import Field, vector_over


def assembler(form: ufl.Form, warn: bool = False) -> Any:
    """The assembler of a form, made once and kept with it. With `warn`, a missing hourglass term is pointed out."""
    cache = getattr(form, "_cache", {})
    if "nom_firedrake" not in cache:
        with stage("NOMCompileForm", "Compiling a form"):
            analysis = FormAnalysis(form)
            cache["nom_firedrake"] = (ScalarAssembler, VectorAssembler, MatrixAssembler)[len(analysis.spaces)](analysis)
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


def assemble(
    form: ufl.Form, bcs: Conditions = None, tensor: PETSc.Vec | PETSc.Mat | Field | None = None
) -> float | PETSc.Vec | PETSc.Mat | Field:
    """A float, a `PETSc.Vec` or a `PETSc.Mat`, as the form has no arguments, one or two.

    Args:
        bcs: a vector's fixed entries become zero, and a matrix's fixed rows and columns those of the identity.
        tensor: a vector, function or matrix of the right size to assemble into, which is then returned.
    """
    assemble_form = assembler(form, warn=isinstance(form, ufl.Form) and len(form.arguments()) == 2)
    spaces = assemble_form.analysis.spaces
    PETSc.garbage_cleanup(assemble_form.analysis.cloud.comm)  # in parallel, PETSc frees dropped objects only when asked
    if not spaces:
        if tensor is not None or bcs:
            raise ValueError("A form with no test function gives a number. Leave out bcs and tensor.")
        return assemble_form()
    constraints = Constraints(spaces[0], bcs)
    sizes = [V.sizes[1] for V in spaces]
    if len(spaces) == 2:
        if constraints.bcs and spaces[0] != spaces[1]:
            raise UnsupportedError("Boundary conditions need the same test and trial space. Leave out bcs.")
        if tensor is not None and not (isinstance(tensor, PETSc.Mat) and list(tensor.getSize()) == sizes):
            raise ValueError(f"tensor must be a PETSc.Mat of size {tuple(sizes)}, such as assemble returns.")
        matrix = assemble_form(tensor)
        constraints.eliminate(matrix)
        return matrix
    values = constraints.zero(assemble_form())
    if tensor is None:
        return vector_over(spaces[0], values)
    if isinstance(tensor, Field) and tensor.function_space() == spaces[0]:
        tensor.array[:] = values
    elif isinstance(tensor, PETSc.Vec) and [tensor.getSize()] == sizes:
        tensor.array[:] = values.ravel()
    else:
        raise ValueError(f"tensor must be a function in the test space or a PETSc.Vec of size {sizes[0]}.")
    return tensor


def norm(u: Expr, norm_type: str = "L2") -> float:
    """The ``"L2"``, other ``"Lp"``, ``"H1"``, ``"Hdiv"`` or ``"Hcurl"`` norm of an expression, by nodal quadrature."""
    kind, square = norm_type.lower(), ufl.inner(u, u)
    derivative = {"h1": ufl.grad, "hdiv": ufl.div, "hcurl": ufl.curl}.get(kind)
    if derivative is not None:
        square, power = square + ufl.inner(derivative(u), derivative(u)), 2
    elif kind[:1] == "l" and kind[1:].isdigit() and int(kind[1:]) > 0:
        power = int(kind[1:])
    else:
        raise ValueError(f"Unknown norm {norm_type!r}. The known ones are L1, L2 and so on, H1, Hdiv and Hcurl.")
    return assemble(square ** (power / 2) * ufl.dx) ** (1 / power)


def errornorm(exact: Expr, u: Expr, norm_type: str = "L2") -> float:
    """The norm of ``exact - u``."""
    return norm(exact - u, norm_type)
