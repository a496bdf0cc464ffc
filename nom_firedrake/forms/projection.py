"""L2 projection onto a space on a cloud."""

import numpy as np
import ufl
from firedrake import TestFunction
from ufl.algorithms.analysis import has_type
from ufl.classes import Expr

from nom_firedrake.bridge.projection import project_into
from nom_firedrake.forms.assemble import assembler
from nom_firedrake.forms.pointwise import Interpolator, Value, as_expression, foreign_parts, point_space, with_stand_ins
from nom_firedrake.forms.scalarise import expand
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.spaces.field import Field
from nom_firedrake.spaces.space import Space


def projected(V: Space, source: Value) -> Array:
    """New packed unknowns that have the integral of the source. The mass matrix is diagonal. Collective."""
    volumes, expression = V.geometry.volumes[:, None].repeat(V.width, axis=1), as_expression(source, V.value_shape)
    if isinstance(expression, Expr):
        source = _on_cloud(V, expression)
    if isinstance(source, Expr) and has_type(expand(source), ufl.classes.Grad):
        # Under an integral a derivative has other weights, and several values on an interface or a crack.
        loads = assembler(ufl.inner(source, TestFunction(point_space(V, V.value_shape))) * ufl.dx(V.mesh()))()
    else:
        values = np.broadcast_to(Interpolator(V, source)(), volumes.shape)
        if not V.numbers:
            return values.copy()
        loads = values * volumes
    return V.unknowns.pack_loads(loads) / V.masses()


def _on_cloud(V: Space, expression: Expr) -> Expr:
    """The expression, with projections in place of the parts that live on a mesh or on another cloud."""
    foreign = {part: Field(point_space(V, part.ufl_shape)) for part in foreign_parts(V.mesh(), expression)}
    for part, stand_in in foreign.items():
        project_into(stand_in, part)
    return with_stand_ins(expression, foreign)
