"""The present values of a bilinear form's coefficients."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from nom_firedrake.forms.analysis import FormAnalysis
from nom_firedrake.forms.matrix_terms import MatrixTerms
from nom_firedrake.forms.pairs import PairQuadrature
from nom_firedrake.forms.penalties import Penalties, Term
from nom_firedrake.forms.program import Program
from nom_firedrake.forms.samplers import HOURGLASS, SUM, Sample
from nom_firedrake.forms.sources import Group
from nom_firedrake.operators.basis import derivatives
from nom_firedrake.runtime.parallel import Array


def read_coefficients(analysis: FormAnalysis, chosen: slice) -> tuple[dict[Term, Array], Penalties]:
    """The coefficients under dx and the penalties, times the volumes, at some of the owned points. Collective."""
    terminals, geometry = analysis.terminals, analysis.cloud.geometry
    groups = [
        Group(group.quadrature, {p: n for p, n in group.terms.items() if all(s.sampler.degree != SUM for s in p)})
        for group in analysis.groups
        if not isinstance(group.quadrature, PairQuadrature)
    ]
    # With the boundary's terms in the tables, the kernels are those that the matrix has compiled already.
    layout = MatrixTerms(terminals, groups)
    program = Program(terminals, {rule: writes for rule, writes in layout.jobs.items() if rule.normals is None})
    targets: dict[Hashable, Array] = {t: np.zeros((t.rows, t.width)) for t in layout.tables[None, None]}
    program.prepare()
    program(targets)
    sites = {write.target: rule.sites for rule, writes in layout.jobs.items() for write in writes}
    in_volume = {pair for group in groups if group.quadrature.normals is None for pair in group.terms}

    def axes(sample: Sample) -> tuple[int, ...]:
        return derivatives(geometry.dim, sample.sampler.degree)[sample.slot] if sample.sampler.degree else ()

    terms: dict[Term, Array] = defaultdict(lambda: np.zeros(1))
    given: Penalties = defaultdict(int)
    for table in layout.tables[None, None]:
        values = targets[table]
        if sites[table]:
            np.add.at(values := np.zeros((geometry.layout.owned, table.width)), sites[table][0].points, targets[table])
        for (test, trial), column in table.columns.items():
            degrees = test.sampler.degree, trial.sampler.degree
            if degrees == (HOURGLASS, HOURGLASS):
                given[test.component, trial.component] += values[chosen, column]
            elif min(degrees) >= 0 and (test, trial) in in_volume:
                term = Term(test.component, axes(test), trial.component, axes(trial))
                terms[term] = terms[term] + values[chosen, column]
    return dict(terms), dict(given)
