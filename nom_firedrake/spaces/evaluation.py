"""Values of a function between the points, as blends of the points' Taylor polynomials."""

from math import prod

import numpy as np
from firedrake.exceptions import PointNotInDomainError
from numpy.typing import ArrayLike

from nom_firedrake.bodies.body import describe_point
from nom_firedrake.operators.basis import monomials, multiplicity
from nom_firedrake.operators.operators import Operators
from nom_firedrake.runtime.parallel import Array, refuse, together
from nom_firedrake.search.location import Located, locate
from nom_firedrake.spaces.field import Field


class OutsideError(PointNotInDomainError, ValueError):
    """A point outside the body."""

    __init__ = ValueError.__init__
    __str__ = ValueError.__str__


def evaluate(u: Field, where: ArrayLike, tolerance: float, dont_raise: bool = False) -> Array:
    """u at one point or at ``(k, d)`` points, which may differ from rank to rank."""
    V = u.function_space()
    geometry, dim = V.geometry, V.geometry.dim
    with together(V.comm):
        points = np.asarray(where, float)
        single = points.shape == (dim,) or (points.shape, dim) == ((), 1)
        if not (single or points.shape[1:] == (dim,) or (points.ndim, dim) == (1, 1)) or not np.isfinite(points).all():
            raise ValueError(
                f"at takes {dim} finite coordinates or a (k, {dim}) array of them; got shape {points.shape}."
            )
    points = np.ascontiguousarray(points.reshape(-1, dim))
    located = locate(geometry, points, tolerance)
    outside = np.flatnonzero(~located.inside)
    if not dont_raise:
        complaint = None
        if len(outside):
            complaint = (
                f"The requested {describe_point(outside[0], points[outside[0]])} is outside the body. "
                "Near a curved boundary, raise the tolerance, which is in cells."
            )
        refuse(V.comm, complaint, OutsideError)
    blends = [_blend(operators, u.array[:, start:stop], located) for operators, start, stop in V.fields()]
    rows = np.concatenate(blends, axis=1) if blends else np.empty((len(located.nodes), V.width))
    rows[:, V.numbers] = u.first_row[list(V.numbers)]
    values = located.answer(rows).reshape(len(points), *u.ufl_shape)
    return values[0] if single else values


def _blend(operators: Operators, values: Array, located: Located) -> Array:
    layout, order = operators.geometry.layout, operators.order
    slopes, values = layout.gather(operators.taylor(values)), layout.gather(values)
    result = np.zeros((len(located.nodes), values.shape[1]))
    for nodes, shares, r in zip(located.nodes.T, located.shares.T, located.offsets.transpose(1, 2, 0), strict=True):
        taylor = values[nodes]
        for slot, axes in enumerate(monomials(len(r), order)):
            # Where the shares reproduce linear fields, these factors make the blend's leading errors cancel.
            factor = (1 - located.linear * len(axes) / (order + 1)) / multiplicity(axes)
            taylor += (factor * prod(r[axis] for axis in axes))[:, None] * slopes[nodes, :, slot]
        result += shares[:, None] * taylor
    return result
