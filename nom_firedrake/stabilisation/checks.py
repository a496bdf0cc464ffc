"""Checks of a stabilised form against the present values of its coefficients."""

import logging
from collections.abc import Sequence

import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from nom_firedrake.forms import measures
from nom_firedrake.forms.assemble import assembler, cache_of
from nom_firedrake.forms.jumps import Jumps
from nom_firedrake.forms.projection import is_smeared
from nom_firedrake.geometry.labels import Label
from nom_firedrake.operators.volume_sites import volume_sites
from nom_firedrake.runtime.parallel import Array, anywhere, combine
from nom_firedrake.runtime.warning import warn
from nom_firedrake.spaces.field import Field
from nom_firedrake.stabilisation.needs import EVERYWHERE, HourglassTerm, Needs
from nom_firedrake.stabilisation.rules import components
from nom_firedrake.stabilisation.tangent import Scalar, is_number

#: A user's penalty gets a warning outside these multiples of the rule's. Within them the error of
#: Poisson's equation is at most about that of a form with no term.
_LEAST = 1e-4
_MOST = 1e3
#: A value under this share of the greatest is zero but for rounding or a guard against 0 / 0.
_NOTHING = 1e-7

_log = logging.getLogger("nom_firedrake")


def check_penalties(F: object, u: Field | None = None) -> None:
    """Raise if a form's solution cannot be right, as its coefficients now are. Collective.

    A form that passes is not checked again.

    Args:
        F: a stabilised residual or bilinear form, or ``a - L``. Anything else passes.
        u: the unknown of a residual.
    """
    if not isinstance(F, ufl.Form) or "checked" in cache_of(F):
        return
    arguments = F.arguments()
    needs = Needs(F, arguments[1] if len(arguments) == 2 else u)
    V = needs.space
    if components(V) and not V.is_collocated:
        _check_own_terms(needs)
        _check_jumps(needs, F)
        _check_axis(needs)
        _check_doubts(needs)
        if anywhere(V.comm, _log.isEnabledFor(logging.INFO)):
            _log_penalties(needs)
    cache_of(F)["checked"] = True


def _check_own_terms(needs: Needs) -> None:
    """Compare a user's own penalties with those of the rules."""
    V = needs.space
    own = [term for term in needs.present if term.rule is None]
    pairs = list(dict.fromkeys(map(_pair, own)))
    chosen = {_pair(term) for term in needs.chosen} if pairs else set()
    pairs = [pair for pair in pairs if pair in chosen]
    if not pairs:
        return
    sums = [_summands(terms, pair) for terms in (needs.present, needs.chosen) for pair in pairs]
    values = _at_points(needs, sums)
    for number, (test, _, _) in enumerate(pairs):
        given = values[:, number]
        needed = values[:, len(pairs) + number]
        name = f" of field {needs.field_number(test)}" if V.is_mixed else ""
        is_stiff = np.isfinite(needed) & (needed != 0)
        # A material may soften in places, where a penalty rightly keeps the sign that it has elsewhere.
        usual = np.sign(combine(V.comm, np.sign(needed[is_stiff]).sum()))
        V.geometry.refuse(
            is_stiff & (np.sign(given) == -np.sign(needed)) & (np.sign(given) != usual),
            f"The hourglass term{name} has the wrong sign at {{point}}, and works against the form's "
            "stiffness. Change its sign, or leave it out so that nom.stabilise chooses it.",
        )
        ratios = np.abs(given[is_stiff] / needed[is_stiff])
        least = float(combine(V.comm, ratios.min(initial=np.inf), MPI.MIN))
        most = float(combine(V.comm, ratios.max(initial=0), MPI.MAX))
        complaint = None
        if most > 0 and least == 0:
            complaint = f"The hourglass term{name} is missing in a part of the body"
        elif 0 < most < _LEAST:
            complaint = f"The hourglass penalty{name} is far too small for the form's stiffness"
        elif _MOST < least < np.inf:
            complaint = f"The hourglass penalty{name} is far too large for the form's stiffness"
        if complaint is not None and V.comm.rank == 0:
            warn(f"{complaint}. It is used as given. Leave it out, so that nom.stabilise chooses it.")


def _check_jumps(needs: Needs, F: ufl.Form) -> None:
    """Refuse a stiffness whose jump has been smeared, or whose space cannot have a kink there."""
    V = needs.space
    smeared = [f for f in F.coefficients() if is_smeared(f)]
    if smeared:
        penalties = [ufl.as_ufl(term.penalty) for term in needs.chosen if term.function is needs.unknown]
        for function in (f for penalty in penalties for f in extract_coefficients(penalty) if f in smeared):
            raise ValueError(
                f"The stiffness reads {function.name()}, the projection of a field that jumps between cells. "
                "Values at the points smear the jump, and a thin layer would leak. Put the DG0 function "
                "itself in the form, under dx(domain=cloud), or write each material under its own dx(id)."
            )
    for field, rows in components(V):
        operators = field.operators
        if operators.follows_jumps or operators.scheme != "consistent" or not needs.kinks:
            continue
        regions = needs.laws.stiffnesses.get(needs.unknown, {}).values()
        orders = {len(term.axes) for terms in regions for term in terms if term.test in rows and term.trial in rows}
        if max(orders, default=0) == 2:  # a plate must not hinge at a jump, so it needs no kink
            sites = Jumps.of(V.mesh(), needs.kinks, V.geometry.axisymmetric).present_sites()
            is_split = np.zeros(V.geometry.layout.owned, bool)
            is_split[sites.points[sites.is_split]] = True
            V.geometry.refuse(
                is_split,
                "A coefficient jumps near {point}, and the supports of this space reach across the jump. Use the "
                "default space. With a radius, neighbours or a weight, at order 1, label the cells and write "
                "each material under its own dx(id).",
            )


def _check_axis(needs: Needs) -> None:
    """Refuse a stiffness that vanishes along an axis, as with the weight r, where that is not integrated well."""
    V = needs.space
    geometry = V.geometry
    if geometry.dim != 2 or geometry.axisymmetric or not needs.present:
        return
    owned = geometry.layout.owned
    is_inexact = np.full(owned, not all(field.operators.is_cell_mean for field, _ in components(V)))
    sites = volume_sites(geometry)
    if sites is not None:
        is_inexact[sites.points[sites.is_mean]] = True
    sides = [geometry.on_axis(coordinate)[:owned] for coordinate in range(2)]
    sides = [side for side in sides if anywhere(V.comm, np.any(side & is_inexact))]
    terms = [term for term in needs.chosen if term.function is needs.unknown] if sides else []
    if not terms:
        return
    sizes = np.abs(_at_points(needs, [[(term.where, abs(term.penalty)) for term in terms]])[:, 0])
    scale = float(combine(V.comm, np.max(sizes, initial=0, where=np.isfinite(sizes)), MPI.MAX))
    for side in sides:
        # The stiffness must vanish on the whole side, and not in the next row, as in a soft layer.
        is_nothing = sizes <= _NOTHING * scale
        counts = combine(V.comm, [side.sum(), np.sum(side & is_nothing), np.sum(~side & is_nothing)])
        if counts[0] == counts[1] > max(1, counts[2]):
            geometry.refuse(
                side & is_inexact,
                "The stiffness vanishes on a coordinate axis, as with the weight r. At {point} the "
                "gradient is not exact for that. Make the cloud with axisymmetric=True and the radius as x.",
            )


def _check_doubts(needs: Needs) -> None:
    """Refuse two fields of which either could be a pressure."""
    V = needs.space
    if not V.is_mixed or needs.present:
        return
    doubts = needs.chooser.doubts if needs.chosen is not None else {}
    for (first, second), doubt in doubts.items():
        if first < second and not is_number(doubt, 0):
            values = _at_points(needs, [[(EVERYWHERE, doubt)]])
            if not anywhere(V.comm, np.any(values <= 0)):
                raise ValueError(
                    f"Either of fields {first} and {second} could be a pressure, which needs a hourglass term. "
                    'Say which, as in nom.stabilise(F, u, rule=["none", "pressure"]).'
                )


def _log_penalties(needs: Needs) -> None:
    V = needs.space
    pairs = [pair for pair in dict.fromkeys(map(_pair, needs.present)) if pair[1] == needs.unknown]
    if not pairs:
        return
    values = _at_points(needs, [_summands(needs.present, pair) for pair in pairs])
    least = combine(V.comm, values.min(axis=0, initial=np.inf), MPI.MIN)
    most = combine(V.comm, values.max(axis=0, initial=-np.inf), MPI.MAX)
    for (test, _, component), low, high in zip(pairs, least, most, strict=True):
        if low or high:
            _log.info("The hourglass penalty of components %d and %d is from %.3g to %.3g.", test, component, low, high)


def _pair(term: HourglassTerm) -> tuple[int, Expr, int]:
    return term.test, term.function, term.component


def _summands(terms: list[HourglassTerm], pair: tuple[int, Expr, int]) -> list[tuple[Label, Scalar]]:
    return [(term.where, term.penalty) for term in terms if _pair(term) == pair]


def _at_points(needs: Needs, sums: Sequence[Sequence[tuple[Label, Scalar]]]) -> Array:
    """``(owned points, sums)``: the mean over each point's volume of some sums of values in regions."""
    field = components(needs.space)[0][0]
    test = ufl.TestFunction(field.with_shape((len(sums),)))
    kinks = measures.Tag("kinks")
    kinks.piecewise = needs.kinks
    metadata = {measures.RULE: "", measures.KINKS: kinks}
    form = ufl.Form([])
    for column, values in enumerate(sums):
        for where, value in values:
            if not is_number(value, 0):
                form += value * test[column] * ufl.Measure("dx", field.mesh(), where, metadata)
    if form.empty():
        return np.zeros((field.geometry.layout.owned, len(sums)))
    return assembler(form)() / field.geometry.volumes[:, None]
