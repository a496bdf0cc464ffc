"""A form as groups of pointwise coefficients, one for each product of test and trial samples."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import ufl
from ufl.algorithms.analysis import has_type
from ufl.classes import Expr

from nom_firedrake.forms import axis, measures, quadrature
from nom_firedrake.forms.collocation import by_parts
from nom_firedrake.forms.quadrature import Quadrature
from nom_firedrake.forms.samplers import HOURGLASS, Sample
from nom_firedrake.forms.scalarise import Scalariser, Symbol, expand
from nom_firedrake.forms.terminals import Setting, Terminals
from nom_firedrake.geometry.labels import Label
from nom_firedrake.operators.operators import Operators
from nom_firedrake.operators.sites import volume_sites
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.spaces.cloud import Cloud
from nom_firedrake.spaces.space import Space, require_space


@dataclass
class Group:
    """The integrals with one quadrature: the coefficient of each product of samples, one from each argument."""

    quadrature: Quadrature
    terms: dict[tuple[Sample, ...], int]


class FormAnalysis:
    """The analysis of a form, from which its assemblers generate their kernels.

    Attributes:
        spaces: the test space and the trial space, as far as the form has them.
    """

    def __init__(self, form: ufl.Form, keep_hourglass: bool = False) -> None:
        self.cloud = cloud_of(form)
        self.spaces: list[Space] = [require_space(v.ufl_function_space(), "A form") for v in form.arguments()]
        if [v.number() for v in form.arguments()] not in ([], [0], [0, 1]):
            raise UnsupportedError("A form has a test function, a test and a trial function, or neither.")
        integrals = list(self._integrals(form))
        self.terminals = terminals = Terminals(self.cloud, [integrand for *_, integrand in integrals])
        self._keep_hourglass = keep_hourglass
        volume = [integrand for setting, *_, integrand in integrals if setting == "volume"]
        self._axis = None if self._is_collocated() else axis.radial_axis(self.cloud.geometry, volume)
        terminals.axial = self._axis is not None
        self._groups: dict[Hashable, list[Group]] = {}
        for setting, where, bonds, integrand in integrals:
            for group in self._groups_of(setting, where, bonds, integrand):
                terminals.setting, terminals.sites = setting, group.quadrature.sites
                self._add(group.terms, integrand)
        self.groups = [group for groups in self._groups.values() for group in groups if group.terms]

    def _groups_of(self, setting: Setting, where: Label, bonds: Operators | None, integrand: Expr) -> list[Group]:
        """The groups among which an integral is shared out."""
        geometry = self.cloud.geometry
        has_sites = volume_sites(geometry) is not None
        rule: Callable[..., list[Quadrature]] = quadrature.over_volume
        arguments: tuple[Hashable, ...] = (where,)
        if setting == "crack":
            rule = quadrature.over_crack
        elif setting == "surface" and self._axis is not None and axis.has_factor(integrand, self._axis):
            rule, arguments = axis.over_revolved_boundary, (where, self._axis)
        elif setting == "surface":
            rule = quadrature.over_boundary
        elif bonds or (setting == "volume" and has_sites and not has_type(integrand, ufl.classes.Grad)):
            rule, arguments = quadrature.over_points, (where, bonds)
        if (rule, arguments) not in self._groups:
            self._groups[rule, arguments] = [Group(part, {}) for part in rule(geometry, *arguments)]
        return self._groups[rule, arguments]

    def _add(self, terms: dict[tuple[Sample, ...], int], integrand: Expr) -> None:
        arithmetic = self.terminals.arithmetic
        for symbols, node in sorted(Scalariser(self.terminals)(integrand).items()):
            for samples, factor in self._samples(symbols, self.terminals.setting):
                terms[samples] = arithmetic.add(terms.get(samples, arithmetic.zero), arithmetic.multiply(node, factor))

    def _integrals(self, form: ufl.Form) -> Iterator[tuple[Setting, Label, Operators | None, Expr]]:
        collocated = self._is_collocated()
        for integral in expand(form).integrals():
            tag, kind = integral.metadata().get(measures.KEY), integral.integral_type()
            where, integrand = integral.subdomain_id(), integral.integrand()
            if tag is not None:
                yield "hourglass" if tag == measures.HOURGLASS else "bonds", where, tag.operators, integrand
            elif kind == "exterior_facet":
                yield "surface", where, None, integrand
            elif kind == "interior_facet":
                yield "crack", where, None, integrand
            elif kind != "cell":
                name = ufl.measure.integral_type_to_measure_name[kind]
                raise UnsupportedError(
                    f"The measure {name} ({kind}) is not supported on a cloud. Use dx, ds, dS(crack) or nom.dB(V)."
                )
            else:
                surface = None
                if collocated:
                    integrand, surface = by_parts(integrand, form.arguments()[0], where == "everywhere")
                yield "volume", where, None, integrand
                if surface is not None:
                    yield "surface", where, None, surface

    def _is_collocated(self) -> bool:
        choices = {operators.scheme == "collocation" for V in self.spaces[:1] for operators, *_ in V.fields()}
        if len(choices) > 1:
            raise UnsupportedError('Either all fields of a mixed space have scheme="collocation" or none has.')
        return True in choices

    def _samples(self, symbols: tuple[Symbol, ...], setting: Setting) -> Iterator[tuple[tuple[Sample, ...], int]]:
        """The samples of a product of symbols and the factor that the rest of it becomes; nothing if it is dropped."""
        terminals = self.terminals
        unknown = [symbol for symbol in symbols if symbol.field < 2]
        if [symbol.field for symbol in unknown] != list(range(len(self.spaces))):
            raise UnsupportedError(
                "Every term of a form must be linear in the same test and trial functions. Split a residual that has a "
                "trial function with lhs(F) == rhs(F), and write a nonlinear one with a Function."
            )
        samples, factor = [terminals.sample(symbol) for symbol in unknown], terminals.arithmetic.one
        if setting == "hourglass":
            residuals = [symbol for symbol in symbols if symbol.degree == HOURGLASS]
            operators = {terminals.sample(symbol).sampler.operators for symbol in residuals}
            if len(residuals) != 2 or len(operators) != 1:
                raise UnsupportedError("hourglass(u, v) must be linear in u and in v, whose spaces need one support.")
            if not self._keep_hourglass and all(o and o.scheme == "collocation" for o in operators):
                return
            first, second = residuals
            if first.field >= 2:
                factor = terminals.hourglass_product(first, second)
            elif second.field >= 2:
                samples[first.field] = terminals.forces(second, first.component)
        yield tuple(samples), factor


def cloud_of(form: ufl.Form) -> Cloud:
    """The one cloud that a form is integrated over."""
    if not isinstance(form, ufl.Form) or form.empty():
        raise UnsupportedError(f"Expected a UFL form with an integral, such as f*dx, not {type(form).__name__} {form}.")
    cloud, *others = {id(i.ufl_domain()): i.ufl_domain() for i in form.integrals()}.values()
    if others:
        raise ValueError("This form mixes different clouds, or a cloud and a mesh. Write it on one cloud.")
    if not isinstance(cloud, Cloud):
        raise ValueError("This form is on a Firedrake mesh. Write it on a PointCloud, or give it to Firedrake.")
    return cloud
