"""`stabilise`: the hourglass terms that a form needs."""

import math
from functools import cache
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import has_type
from ufl.classes import Expr

from nom_firedrake.forms import measures
from nom_firedrake.forms.analysis import FormAnalysis, cloud_of
from nom_firedrake.forms.pairs import PairQuadrature
from nom_firedrake.stabilisation.rules import Chooser, Penalties, Term, components
from nom_firedrake.forms.scalarise import expand
from nom_firedrake.stabilisation.tangent import Nodes, Tangents, is_number
from nom_firedrake.frontend.diagnostics import SupportRadius
from nom_firedrake.geometry.labels import Label
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.spaces.field import Field
from nom_firedrake.spaces.space import Space, require_space

_Regions = dict[Label, dict[Term, Any]]


def stabilise(F: ufl.Form, u: Field | None = None) -> ufl.Form:
    """F plus the hourglass terms that it needs, with penalties from its own tangent.

    The penalties are expressions in F's coefficients, so they follow them, and `derivative` sees through them. A
    field that has a `hourglass` term in F already is left as it is.

    Args:
        F: a bilinear form, a residual, an energy, ``a - L``, or an equation such as ``a == L``.
        u: the unknown of a residual or an energy; or, for the right side of an explicit step, the known state.

    Example:
        >>> cloud = nom.PointCloud.from_mesh(UnitIntervalMesh(50))
        >>> V = nom.FunctionSpace(cloud)
        >>> u, v = nom.Function(V), TestFunction(V)
        >>> F = nom.stabilise(inner(grad(u), grad(v)) * dx - 8 * v * dx, u)
        >>> _ = nom.solve(F == 0, u, bcs=nom.DirichletBC(V, 0, "on_boundary"))
        >>> print(f"{u.at(0.5):.2f}")
        1.00
    """
    if isinstance(F, ufl.equation.Equation):
        left, right = _additions(F.lhs - F.rhs if isinstance(F.rhs, ufl.Form) else F.lhs, u)
        if len(F.lhs.arguments()) < 2:
            return sum(left + right, F.lhs) == F.rhs
        return sum(left, F.lhs) == sum((-form for form in right), F.rhs)
    left, right = _additions(F, u)
    return sum(left + right, F)


def _additions(F: ufl.Form, u: Field | None) -> tuple[list[ufl.Form], list[ufl.Form]]:
    """The hourglass terms of the unknown, and those of other functions that have a stiffness in F."""
    cloud_of(F)
    arguments = F.arguments()
    unknown = None if len(arguments) == 2 else _checked(F, u)
    trial = arguments[1] if unknown is None else unknown
    test = arguments[0] if arguments else trial
    residual = F if arguments else ufl.derivative(F, trial, ufl.TestFunction(trial.function_space()))
    V, W = (require_space(f.ufl_function_space(), "stabilise") for f in (test, trial))
    if V.is_collocated:
        return [], []
    tangents = Tangents(i for i in residual.integrals_by_type("cell") if measures.KEY not in i.metadata())
    others = [f for f in F.coefficients() if f in tangents.differentiated and f is not unknown and arguments]
    own, tangent_by, follows = _coefficients(tangents, unknown, others)
    given, held, on_bonds = _given(ufl.replace(F, {trial: Field(W)}) if unknown is None else residual)
    chooser = Chooser(V, cache(SupportRadius), _where, softens=not follows)

    def penalties(regions: _Regions, space: Space, where: Label) -> Penalties:
        terms = _within(regions, where)
        return chooser.of_all(terms, _within(own, where)) if space == V == W else chooser.of_stiffness(terms, space)

    forms: list[list[ufl.Form]] = []
    for function, regions in [(trial, own), *tangent_by.items()]:
        space, labels = function.ufl_function_space(), dict.fromkeys(["everywhere", *own, *regions])
        everywhere = penalties(regions, space, "everywhere")
        forms.append([])
        for where in labels:
            found = everywhere if where == "everywhere" else _combined(penalties(regions, space, where), everywhere, -1)
            found = {(i, k): value for (i, k), value in found.items() if _is_wanted(given.get(i), where)}
            found = {(i, k): value for (i, k), value in found.items() if V.field_of(i)[0] is space.field_of(k)[0]}
            held |= {i for i, _ in found}
            forms[-1] += _forms(found if arguments else {k: p / 2 for k, p in found.items()}, function, test, where)
    _refuse_unheld(V, own, held.union(given, V.numbers), on_bonds)
    return forms[0], [form for some in forms[1:] for form in some]


def _checked(F: ufl.Form, u: object) -> Field:
    if not isinstance(u, Field) or u not in F.coefficients():
        raise ValueError(
            "This form has no trial function, so stabilise needs its unknown: call nom.stabilise(F, u), with u the "
            "whole nom.Function that F is written in."
        )
    return u


def _coefficients(
    tangents: Tangents, unknown: Field | None, others: list[Field]
) -> tuple[_Regions, dict[Field, _Regions], bool]:
    """The tangent by the unknown; that by each other function whose derivatives count even where all are small; and
    whether they follow the gradients.
    """

    def survive(nodes: list[int], at_rest: list[Field]) -> bool:
        values = [tangents.value(node, at_rest) for node in nodes]
        return not (all(is_number(value, 0) for value in values) or any(is_number(value, math.nan) for value in values))

    def nodes_of(tangent: Nodes, least: int) -> list[int]:
        return [node for terms in tangent.values() for term, node in terms.items() if len(term.axes) >= least]

    own, moving = tangents.by(unknown), [] if unknown is None else [unknown]
    by = {f: tangents.by(f) for f in others}
    by = {f: tangent for f, tangent in by.items() if survive(nodes_of(tangent, 1), moving + list(by))}
    moving += by
    # The tangent of a finite strain or of a yield law would make the Jacobian unsymmetric, or the residual jump.
    stiff = nodes_of(own, 2)
    follows = tangents.parity(stiff, moving) <= {1} or not survive(stiff, moving)
    follows &= any(tangents.reads_gradients(node, moving) for node in stiff)

    def value(term: Term, node: int) -> Expr | float:
        at_rest = tangents.value(node, moving)
        moves = is_number(at_rest, math.nan) or (follows and len(term.axes) > 1)
        return tangents.value(node, moving, at_rest=False) if moves else at_rest

    def values(tangent: Nodes) -> _Regions:
        found = {where: {term: value(term, node) for term, node in terms.items()} for where, terms in tangent.items()}
        return {where: {t: x for t, x in terms.items() if not is_number(x, 0)} for where, terms in found.items()}

    return values(own), {f: values(tangent) for f, tangent in by.items()}, follows


def _given(residual: ufl.Form) -> tuple[dict[int, set[Label]], set[int], set[int]]:
    """The regions in which hourglass terms hold each component; those that bonds hold; those with slopes on bonds."""
    regions: dict[int, set[Label]] = {}
    held: set[int] = set()
    sloped: set[int] = set()
    for integral in residual.integrals():
        tag = integral.metadata().get(measures.KEY)
        if tag is None and not has_type(integral, ufl.classes.FacetAvg):
            continue
        if (form := expand(ufl.Form([integral]))).empty():
            continue
        for group in FormAnalysis(form).groups:
            for (test,) in group.terms:
                if tag == measures.HOURGLASS:
                    regions.setdefault(test.component, set()).add(integral.subdomain_id())
                elif isinstance(group.quadrature, PairQuadrature):
                    (sloped if test.sampler.degree > 0 else held).add(test.component)
    return regions, held, sloped


def _is_wanted(given: set[Label] | None, where: Label) -> bool:
    if given and where == "everywhere" and where not in given:
        raise UnsupportedError(
            "This form has a hourglass term in a region only, and a stiffness under a plain dx. Leave the term out, "
            "or write the stiffness under dx(id) for each region."
        )
    return not given or not given & {where, "everywhere"}


def _within(regions: _Regions, where: Label) -> dict[Term, Any]:
    everywhere = regions.get("everywhere", {})
    return everywhere if where == "everywhere" else _combined(everywhere, regions.get(where, {}), 1)


def _combined(a: dict[Any, Any], b: dict[Any, Any], sign: int) -> dict[Any, Any]:
    return a | {key: a.get(key, 0) + sign * value for key, value in b.items()}


def _where(test: Expr | float, positive: Expr | float, other: Expr | float) -> Expr | float:
    return (
        ufl.conditional(ufl.gt(test, 0), positive, other) if isinstance(test, Expr) else positive if test > 0 else other
    )


def _forms(penalties: Penalties, u: Expr, v: Expr, where: Label) -> list[ufl.Form]:
    def part(f: Expr, k: int) -> Expr:
        return f[tuple(map(int, np.unravel_index(k, f.ufl_shape)))] if f.ufl_shape else f

    subdomain = None if where == "everywhere" else where
    return [measures.hourglass(part(u, k), part(v, i), penalty, subdomain) for (i, k), penalty in penalties.items()]


def _refuse_unheld(V: Space, own: _Regions, held: set[int], on_bonds: set[int]) -> None:
    """Raise for a field that has got no hourglass term, though derivatives tie it to one that has none either."""
    loose = {term.test for terms in own.values() for term in terms if term.axes and term.trial not in held}
    for field, rows in components(V):
        if ((loose | on_bonds) - held).intersection(rows):
            raise UnsupportedError(
                f"stabilise cannot tell a penalty for {f'field {field.index}' if V.is_mixed else 'this form'}: it "
                "has derivatives, but under dx no diffusivity, shear modulus or bending stiffness, and it is not a "
                "pressure. Add nom.hourglass(u, v, penalty) for it yourself; with Constant(0) if it needs none."
            )
