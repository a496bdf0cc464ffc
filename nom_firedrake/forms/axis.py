"""Axisymmetric forms: those whose terms with derivatives all have a coordinate r as a factor.

Sums over points lose accuracy near the axis, where r changes by its own size within a cell. So such a form gets the
cells' mean gradient, with which the sums integrate r exactly, and weights on the boundary that do so too.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from ufl import classes as ufl
from ufl.algorithms import replace as replace_in
from ufl.algorithms.analysis import extract_type, has_type
from ufl.classes import Expr

from nom_firedrake.bodies.checks import bounding_box
from nom_firedrake.forms.quadrature import Quadrature, over_boundary, over_volume
from nom_firedrake.forms.scalarise import expand
from nom_firedrake.geometry import _cells
from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.geometry.labels import Label
from nom_firedrake.operators.sites import Sites, values_at
from nom_firedrake.runtime.parallel import Array

#: The entry of an integral's metadata that gives the radius of a form with no derivatives to be known by.
KEY = "nom_firedrake_axis"

_TRANSPARENT = (ufl.Indexed, ufl.IndexSum, ufl.ComponentTensor, ufl.Variable, ufl.Conj, ufl.Abs, ufl.Division)


def radial_axis(geometry: Geometry, integrands: list[Expr]) -> int | None:
    """Which coordinate is the radius of a form with these expanded volume integrands, if one is. Collective."""
    if geometry.dim != 2 or geometry.boundary is None:
        return None
    integrands = [integrand for integrand in integrands if has_type(integrand, ufl.Grad)]
    for axis in range(2):
        if integrands and all(_weighs_derivatives(integrand, axis) for integrand in integrands):
            lo, hi = bounding_box(geometry.comm, geometry.points)
            if lo[axis] > -1e-12 * hi[axis] and not geometry.period[axis]:
                return axis
    return None


def on_axis(geometry: Geometry, axis: int) -> Array:
    """Which of the owned points lie on the axis."""
    return geometry.points[:, axis] < 1e-9 * np.sqrt(geometry.volumes)


def revolved(form: ufl.Form, axis: int | None) -> ufl.Form:
    """The form as a part of a problem that has this radius, such as its mass."""
    if axis is None:
        return form
    return ufl.Form([part.reconstruct(metadata={**part.metadata(), KEY: axis}) for part in form.integrals()])


def has_factor(expression: Expr, axis: int, known: dict[int, bool] | None = None) -> bool:
    """Whether an expanded expression is plainly a multiple of a coordinate."""
    known = {} if known is None else known
    if id(expression) not in known:
        operands = expression.ufl_operands
        found = (has_factor(operand, axis, known) for operand in operands)
        if isinstance(expression, ufl.Indexed) and isinstance(operands[0], ufl.SpatialCoordinate):
            result = operands[1].indices() == (ufl.FixedIndex(axis),)
        elif isinstance(expression, _TRANSPARENT):
            result = next(found)
        elif isinstance(expression, ufl.Sum | ufl.ListTensor | ufl.Zero):
            result = all(found)
        else:
            result = isinstance(expression, ufl.Product) and any(found)
        known[id(expression)] = result
    return known[id(expression)]


def left_on(expression: Expr, axis: int) -> Expr:
    """What is left of a functional's expanded integrand on the axis: its terms without the factor r."""
    if has_factor(expression, axis):
        return ufl.Zero()
    if not isinstance(expression, ufl.Sum | ufl.Product):
        return expression
    return type(expression)(*(left_on(part, axis) for part in expression.ufl_operands))


def with_limits(integrand: Expr, axis: int) -> Expr:
    """An expanded integrand for the axis, where a hoop strain u/r must be its limit: u is zero, and r is not quite."""
    limits = {}
    for quotient in extract_type(integrand, ufl.Division):
        u, r = quotient.ufl_operands
        is_radius = isinstance(r, ufl.Indexed) and has_factor(r, axis) and r.ufl_operands[0]._ufl_is_terminal_
        is_tested = any(v.number() == 0 for v in extract_type(u, ufl.Argument))
        if is_radius and has_type(u, ufl.FormArgument) and not (is_tested or has_type(u, ufl.Grad)):
            limits[quotient] = quotient + expand(u.dx(axis))
    return replace_in(integrand, limits) if limits else integrand


def over_revolved_volume(geometry: Geometry, where: Label, axis: int) -> list[Quadrature]:
    """The quadratures of ``dx``. A point on the axis counts a little way off, or it would have no load or mass."""
    (whole, *others), known = over_volume(geometry, where), _sites.setdefault(geometry, {})
    if ("volume", axis) not in known:
        assert geometry.cells is not None
        points = np.flatnonzero(on_axis(geometry, axis)).astype(np.int32)
        cells = geometry.cells[np.isin(geometry.cells, points).any(axis=1)]
        shares, r = _cells.corner_volumes(geometry.x, geometry.period, cells), geometry.x[cells, axis]
        # The mean of r over a corner's share of a triangle, or of a rectangle with a side on the axis.
        means = r.sum(axis=1, keepdims=True) / (4 if cells.shape[1] == 3 else 6)
        x, size = geometry.x[points], geometry.layout.size
        moments, volumes = (
            np.bincount(cells.ravel(), part.ravel(), size)[points] for part in (shares * means, shares)
        )
        x[:, axis] = moments / volumes
        known["volume", axis] = Sites(points, x, values_at(points), None)
    sites = known["volume", axis]
    moved = np.isin(whole.points, sites.points)
    rows = np.searchsorted(sites.points, whole.points[moved]).astype(np.int32)
    on_axis_part = Quadrature(rows, whole.weights[moved], sites=(sites,), loads_only=True)
    return [Quadrature(whole.points[~moved], whole.weights[~moved]), on_axis_part, *others]


def over_revolved_boundary(geometry: Geometry, where: Label, axis: int) -> list[Quadrature]:
    """The quadratures of ``ds`` for an integrand with the factor r, which counts as its mean over each piece."""
    boundary, (whole, *cut) = geometry.require_boundary("ds"), over_boundary(geometry, where)
    assert whole.facets is not None
    known = _sites.setdefault(geometry, {})
    if ("surface", axis) not in known:
        points = np.unique(boundary.point)
        x = geometry.x[points]
        x[:, axis] = np.maximum(x[:, axis], 1e-20 * np.sqrt(geometry.volumes[points]))  # so that r divides out
        known["surface", axis] = Sites(points, x, values_at(points), None)
    sites = known["surface", axis]
    rows = np.searchsorted(sites.points, whole.points).astype(np.int32)
    mean = (geometry.x[whole.points, axis] + geometry.x[boundary.facets[whole.facets], axis].sum(axis=1)) / 3
    return [replace(whole, points=rows, weights=whole.weights * mean / sites.x[rows, axis], sites=(sites,)), *cut]


def _weighs_derivatives(expression: Expr, axis: int) -> bool:
    if has_factor(expression, axis) or not has_type(expression, ufl.Grad):
        return True
    parts = expression.ufl_operands
    return isinstance(expression, ufl.Sum | ufl.Product) and all(_weighs_derivatives(part, axis) for part in parts)


_sites: WeakKeyDictionary[Geometry, dict[tuple[str, int], Sites]] = WeakKeyDictionary()
