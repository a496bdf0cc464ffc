"""Warnings for hourglass terms that are missing, of the wrong sign, or far from the right size."""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import ufl

from nom_firedrake.forms.analysis import FormAnalysis
from nom_firedrake.forms.axis import on_axis
from nom_firedrake.forms.penalties import Chooser, Term, components
from nom_firedrake.forms.readings import read_coefficients
from nom_firedrake.forms.samplers import FORCES, HOURGLASS, Sample
from nom_firedrake.forms.sources import Group, Read, Source
from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.runtime.parallel import Array, combine, together
from nom_firedrake.runtime.warning import warn
from nom_firedrake.spaces.field import Field
from nom_firedrake.spaces.space import Space

#: A stiffness in a known function does harm only when its results feed back, so it is judged at this use.
_REPEATS = 5
#: About so many of a rank's points are looked at.
_POINTS = 5000
_uses: WeakKeyDictionary[Geometry, Counter[Hashable]] = WeakKeyDictionary()


def check_tangent(analysis: FormAnalysis) -> bool:
    """Whether a bilinear form is sound, as its coefficients now are. If not, warn of its first slip. Collective."""
    with np.errstate(all="ignore"):
        slip = next(_missing(analysis), None) or next(_misfits(analysis, True), None)
    _say(analysis, slip)
    return slip is None


def check_residual(analysis: FormAnalysis, jacobian: FormAnalysis) -> None:
    """Warn if only one of a residual and its Jacobian, written apart, has a hourglass term. Collective."""
    stiff = {component for component, *_ in _stiffnesses(analysis)}
    if stiff & _held(jacobian) - _held(analysis):
        _say(analysis, "The residual F has derivatives and no hourglass term. One in J alone has no effect")
    elif stiff & _held(analysis) - _held(jacobian):
        _say(analysis, "The Jacobian J lacks the hourglass term of the residual F, so Newton's method may fail")


def watch_loads(form: ufl.Form, analysis: FormAnalysis, unknown: Field | None = None) -> None:
    """Note one use of a linear form, and once it recurs warn of a slip in its known functions' stiffness."""
    stiff = [(component, node, f) for component, node, f in _stiffnesses(analysis) if f is not unknown]
    if not stiff:
        return
    uses = _uses.setdefault(analysis.cloud.geometry, Counter())
    # Loops often write their forms anew, so they are known by their structure.
    key = frozenset(analysis.terminals.arithmetic.fingerprint(node) for _, node, _ in stiff), *_held(analysis)
    uses[key] += 1
    if uses[key] != _REPEATS:
        return
    if {component for component, *_ in stiff} - _held(analysis):
        _say(
            analysis,
            "This right side has the stiffness of a known function and no hourglass term. If its results feed back, "
            "as in explicit steps, they will oscillate",
        )
        return
    penalised = {sample.sampler.function for group in analysis.groups for (sample,) in group.terms}
    for function in dict.fromkeys(f for *_, f in stiff if f in penalised):
        tangent = FormAnalysis(ufl.derivative(form, function, ufl.TrialFunction(function.function_space())))
        with np.errstate(all="ignore"):
            _say(analysis, next(_misfits(tangent, False), None))


def _say(analysis: FormAnalysis, slip: str | None) -> None:
    if slip is not None:
        with together(analysis.cloud.comm):  # a filter may make it an error
            if analysis.cloud.comm.rank == 0:
                warn(
                    f"{slip}. Let nom.stabilise(F, u) choose each field's term, or write nom.hourglass(u, v, penalty)."
                )


def _in_volume(group: Group) -> bool:
    return group.quadrature.normals is None


def _held(analysis: FormAnalysis) -> set[int]:
    """The test function's components that have a hourglass term, or a stiffness on bonds."""
    return {
        samples[0].component
        for group in analysis.groups
        for samples in group.terms
        if samples[0].sampler.degree in (HOURGLASS, FORCES)
        or (group.quadrature.bonds and not any(sample.sampler.degree for sample in samples))
    }


def _missing(analysis: FormAnalysis) -> Iterator[str]:
    pairs = (pair for group in filter(_in_volume, analysis.groups) for pair in group.terms)
    stiff = {test.component for test, trial in pairs if min(test.sampler.degree, trial.sampler.degree) > 0}
    for component in sorted(stiff - _held(analysis)):
        field = _name(analysis.spaces[0], component)
        yield f"This weak form has derivatives and no hourglass term{field}, so its solution may oscillate"


def _misfits(analysis: FormAnalysis, is_tangent: bool) -> Iterator[str]:
    """What the coefficients' values show. A pressure's needs are known only from the tangent by the unknown."""
    V, W = analysis.spaces
    if not any(s.sampler.degree > 0 for group in analysis.groups for pair in group.terms for s in pair):
        return
    if V.is_collocated:
        return
    chosen = slice(None, None, 1 + V.geometry.layout.owned // _POINTS)
    terms, given = read_coefficients(analysis, chosen)

    def radius(field: Space) -> Array:
        return field.operators.radii[chosen]

    def share(holds: Array, among: Array) -> float:
        part, whole = combine(V.comm, [np.sum(holds & among), np.sum(among)])
        return part / whole if whole else 0

    chooser = Chooser(V, radius, lambda test, positive, other: np.where(test > 0, positive, other))
    own = chooser.of_stiffness(terms, W)
    through = chooser.of_constraints(terms, terms) if is_tangent and V == W else {}
    # Any penalty between those for the softest direction and for the mean may be meant.
    mean = replace(chooser, softens=False).of_stiffness(terms, W)
    # A tangent that depends on the state may well be negative, or degenerate, in places.
    is_fixed = not analysis.terminals.functions
    # A sound penalty vanishes with the radius.
    at_axis = np.False_ if analysis.axis is None else on_axis(V.geometry, analysis.axis)[chosen]
    for pair, penalty in given.items():
        needs = [found[pair] for found in (mean, through) if pair in found]
        where = sum(map(np.abs, needs), np.zeros(len(penalty))) > 1e-9 * np.abs(penalty)
        wrong = np.all([penalty * need < 0 for need in needs], axis=0)
        if needs and share(wrong, where) > (0 if is_fixed and pair not in through else 0.5):
            yield f"The hourglass term{_name(V, pair[0])} has the wrong sign, and works against the form's stiffness"
        if pair in own and pair not in through and pair[0] == pair[1]:
            size, is_stiff, name = np.abs(penalty), np.abs(mean[pair]) > 0, _name(V, pair[0])
            if share(size < 1e-4 * np.abs(own[pair]), is_stiff) == 1:
                yield f"The hourglass penalty{name} is far too small for the form's stiffness"
            if share(size > 1e3 * np.abs(mean[pair]), is_stiff) == 1 and is_fixed:
                yield f"The hourglass penalty{name} is far too large for the form's stiffness"
            if share((size == 0) & ~at_axis, is_stiff) > 0.02 and is_fixed:
                yield f"The hourglass term{name} is missing in a part of the body, where the solution may oscillate"
    for field, rows in components(V):
        for i in sorted(set(rows) - _held(analysis)):
            if (i, i) in through:
                mass, need = terms.get(Term(i, (), i, ()), 0), np.abs(through[i, i]) / radius(field) ** 2
                if share(np.abs(mass) < 3e-3 * need, need > 0) > 0.5:
                    yield f"Field {field.index} acts as a pressure and has no hourglass term, so it may oscillate"


def _name(V: Space, component: int) -> str:
    return next(f" of field {field.index}" for field, rows in components(V) if component in rows) if V.is_mixed else ""


def _stiffnesses(analysis: FormAnalysis) -> list[tuple[int, int, Field]]:
    """Where a test function's derivative meets that of a like field: the component, the node and the function."""
    if analysis not in _found:
        arithmetic, _found[analysis] = analysis.terminals.arithmetic, []
        for group in filter(_in_volume, analysis.groups):
            for (test,), node in group.terms.items():
                reads = map(arithmetic.inputs.get, arithmetic.schedule([node] if test.sampler.degree > 0 else []))
                for source in dict.fromkeys(read.source for read in reads if isinstance(read, Read)):
                    if isinstance(source.function, Field) and _is_alike(source, test):
                        _found[analysis].append((test.component, node, source.function))
    return _found[analysis]


def _is_alike(source: Source, test: Sample) -> bool:
    sampler = source.samplers[0]
    return sampler.degree > 0 and (sampler.width, sampler.operators) == (test.sampler.width, test.sampler.operators)


_found: WeakKeyDictionary[FormAnalysis, list[tuple[int, int, Field]]] = WeakKeyDictionary()
