"""From a derivative to a gradient."""

from typing import Any

import firedrake
import ufl

from nom_firedrake.forms.measures import hourglass
from nom_firedrake.frontend.cofunction import Cofunction
from nom_firedrake.frontend.function import Function
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.runtime.taping import provides, untaped
from nom_firedrake.solvers.variational import solve

# pyadjoint gives SciPy the L2 gradient as if it were the slope, which it overstates by one over a point's volume. That
# suits SciPy's tolerances, but from about 500 its line search fails. So by default SciPy gets at most this multiple.
_STEEPEST = 100.0


@provides("riesz")
@untaped
def gradient(derivative: Cofunction | Function, riesz_map: Any) -> Function:
    """In the inner product ``"L2"``, ``"l2"`` or ``"H1"``, or that of a bilinear form; or by a function's choice."""
    if not isinstance(derivative, Cofunction):
        raise UnsupportedError("An assembled vector has no gradient. Make the control a nom.Function in its form.")
    V = derivative.function_space().dual()
    if isinstance(riesz_map, ufl.Form):
        return solve(riesz_map == derivative, Function(V))
    if callable(riesz_map):
        return riesz_map(derivative)
    if riesz_map is None:
        result = derivative.riesz_representation("L2")
        scale = (
            1.0 if V.is_real else min(V.geometry.layout.total / V.comm.allreduce(V.geometry.volumes.sum()), _STEEPEST)
        )
        result.as_listed = scale * derivative.array_r
        return result
    if str(riesz_map) != "H1":
        return derivative.riesz_representation(str(riesz_map))
    u, v = firedrake.TrialFunction(V), firedrake.TestFunction(V)
    product = ufl.inner(u, v) * ufl.dx
    parts = zip(V, ufl.split(u), ufl.split(v), strict=True) if V.is_mixed else [(V, u, v)]
    for field, a, b in parts:
        if not field.is_real:
            product += ufl.inner(ufl.grad(a), ufl.grad(b)) * ufl.dx + hourglass(a, b, 2)
    return gradient(derivative, product)
