"""A form as groups of pointwise coefficients, one for each product of test and trial slots."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ufl

from nom_firedrake.forms import measures
from nom_firedrake.forms.channels import HOURGLASS, Slot
from nom_firedrake.forms.collocation import by_parts
from nom_firedrake.forms.domains import Domain, domain_of
from nom_firedrake.forms.scalarise import Scalariser, expand
from nom_firedrake.forms.terminals import Setting, Symbol, Vocabulary
from nom_firedrake.operators.operators import Operators
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.spaces.cloud import PointCloud
from nom_firedrake.spaces.space import Space, require_space


@dataclass
class Group:
    """The integrals over one domain: the coefficient of each tuple of a test slot, a trial slot, both or neither."""

    domain: Domain
    terms: dict[tuple[Slot, ...], int]


class Plan:
    """The analysis of a form, from which its assemblers generate their kernels.

    Attributes:
        spaces: the test space and the trial space, as far as the form has them.
    """

    def __init__(self, form: Any, keep_hourglass: bool = False) -> None:
        self.cloud = cloud_of(form)
        self.spaces: list[Space] = [require_space(v.ufl_function_space(), "A form") for v in form.arguments()]
        if [v.number() for v in form.arguments()] not in ([], [0], [0, 1]):
            raise UnsupportedError("A form has a test function, a test and a trial function, or neither.")
        integrals = list(self._integrals(form))
        self.vocabulary = vocabulary = Vocabulary(self.cloud, [integrand for *_, integrand in integrals])
        self._keep_hourglass = keep_hourglass
        tape, groups = vocabulary.tape, {}
        for setting, where, bonds, integrand in integrals:
            vocabulary.setting = setting
            key = ("volume" if setting == "hourglass" else setting, where, bonds)
            if key not in groups:
                groups[key] = Group(domain_of(vocabulary.geometry, *key), {})
            terms = groups[key].terms
            for symbols, node in sorted(Scalariser(vocabulary)(integrand).items()):
                for slots, factor in self._slots(symbols, setting):
                    terms[slots] = tape.add(terms.get(slots, tape.zero), tape.multiply(node, factor))
        self.groups = [group for group in groups.values() if group.terms]

    def _integrals(self, form: Any) -> Iterator[tuple[Setting, Any, Operators | None, Any]]:
        collocated = self._is_collocated()
        for integral in expand(form).integrals():
            tag, kind = integral.metadata().get(measures.KEY), integral.integral_type()
            where, integrand = integral.subdomain_id(), integral.integrand()
            if tag is not None:
                yield "hourglass" if tag == measures.HOURGLASS else "bonds", where, tag.operators, integrand
            elif kind == "exterior_facet":
                yield "surface", where, None, integrand
            elif kind != "cell":
                name = ufl.measure.integral_type_to_measure_name[kind]
                raise UnsupportedError(
                    f"The measure {name} ({kind}) is not supported on a cloud. Use dx, ds or nom.dB(V)."
                )
            else:
                surface = None
                if collocated:
                    integrand, surface = by_parts(integrand, form.arguments()[0], where == "everywhere")
                yield "volume", where, None, integrand
                if surface is not None:
                    yield "surface", where, None, surface

    def _is_collocated(self) -> bool:
        choices = {operators.scheme == "collocation" for V in self.spaces[:1] for operators, *_ in V._fields()}
        if len(choices) > 1:
            raise UnsupportedError('Either all fields of a mixed space have scheme="collocation" or none has.')
        return True in choices

    def _slots(self, symbols: tuple[Symbol, ...], setting: Setting) -> Iterator[tuple[tuple[Slot, ...], int]]:
        """The slots of a product of symbols and the factor that the rest of it becomes; nothing if it is dropped."""
        vocabulary = self.vocabulary
        unknown = [symbol for symbol in symbols if symbol.field < 2]
        if [symbol.field for symbol in unknown] != list(range(len(self.spaces))):
            raise UnsupportedError(
                "Every term of a form must be linear in the same test and trial functions. Split a residual that has a "
                "trial function with lhs(F) == rhs(F), and write a nonlinear one with a Function."
            )
        slots, factor = [vocabulary.slot(symbol) for symbol in unknown], vocabulary.tape.one
        if setting == "hourglass":
            residuals = [symbol for symbol in symbols if symbol.degree == HOURGLASS]
            operators = {vocabulary.slot(symbol).channel.operators for symbol in residuals}
            if len(residuals) != 2 or len(operators) != 1:
                raise UnsupportedError("hourglass(u, v) must be linear in u and in v, whose spaces need one support.")
            if not self._keep_hourglass and all(o and o.scheme == "collocation" for o in operators):
                return
            first, second = residuals
            if first.field >= 2:
                factor = vocabulary.hourglass_product(first, second)
            elif second.field >= 2:
                slots[first.field] = vocabulary.forces(second, first.component)
        yield tuple(slots), factor


def cloud_of(form: Any) -> PointCloud:
    """The one cloud that a form is integrated over."""
    if not isinstance(form, ufl.Form) or form.empty():
        raise UnsupportedError(f"Expected a UFL form with an integral, such as f*dx, not {type(form).__name__} {form}.")
    cloud, *others = {id(i.ufl_domain()): i.ufl_domain() for i in form.integrals()}.values()
    if others:
        raise ValueError("This form mixes different clouds, or a cloud and a mesh. Write it on one cloud.")
    if not isinstance(cloud, PointCloud):
        raise ValueError("This form is on a Firedrake mesh. Write it on a PointCloud, or give it to Firedrake.")
    return cloud
