"""Evaluation of expressions at the points."""

from numbers import Real
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.domain import extract_domains

from nom_firedrake.forms.domains import Domain, unweighted
from nom_firedrake.forms.kernel import Inputs, Kernel, Write
from nom_firedrake.forms.scalarise import Scalariser, expand
from nom_firedrake.forms.terminals import Vocabulary
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.spaces.cloud import PointCloud
from nom_firedrake.spaces.function import Function
from nom_firedrake.spaces.space import Space


class Evaluator:
    """A UFL expression on a cloud, at the points or on the bonds of a domain."""

    def __init__(self, cloud: PointCloud, expression: Any, domain: Domain) -> None:
        if isinstance(expression, ufl.classes.Condition):
            expression = ufl.conditional(expression, 1.0, 0.0)
        expression = expand(expression)
        self.vocabulary = vocabulary = Vocabulary(cloud, [expression])
        if vocabulary.arguments or expression.ufl_free_indices:
            raise UnsupportedError("An expression with a test or trial function, or a free index, has no values.")
        vocabulary.setting = "points" if domain.bonds is None else "bonds"
        scalariser = Scalariser(vocabulary)
        nodes = [scalariser(expression, c).get((), vocabulary.tape.zero) for c in np.ndindex(expression.ufl_shape)]
        rows = vocabulary.geometry.layout.owned if domain.bonds is None else len(domain.bonds.support.graph.indices)
        self._shape = rows, len(nodes)
        writes = [Write(0, len(nodes), k, "i" if domain.bonds is None else "e", node) for k, node in enumerate(nodes)]
        self._kernel = Kernel(vocabulary, domain, writes, weighted=False)

    def __call__(self) -> Array:
        """A row of components for each owned point, or each entry of the supports; zero off the domain. Collective."""
        values = np.zeros(self._shape)
        self._kernel.prepare()
        self._kernel(Inputs(self.vocabulary), {0: values})
        return values


class Interpolator:
    """The current values, at some owned points, of whatever a space's function can be set to."""

    def __init__(self, V: Space, source: Any, points: Array | None = None) -> None:
        self._rows: Any = slice(None) if points is None else points
        self._foreign: dict[Any, Function] = {}  # parts that live elsewhere, and their stand-ins on this cloud
        self._source, self._evaluator = _as_expression(source, V.value_shape), None
        if isinstance(self._source, np.ndarray | firedrake.Constant):
            return
        cloud = V.mesh()
        domains = extract_domains(self._source)
        on_mesh = len(domains) == 1 and not isinstance(domains[0], PointCloud)
        for part in [self._source] if on_mesh else extract_coefficients(self._source):
            if extract_domains(part)[0] is not cloud:
                self._foreign[part] = Function(V.subspaces[0]._with_shape(part.ufl_shape))
        if self._foreign:
            self._source = self._foreign[self._source] if on_mesh else ufl.replace(self._source, self._foreign)
        if not isinstance(self._source, Function):
            where = np.arange(V._geometry.layout.owned) if points is None else points
            self._evaluator = Evaluator(cloud, self._source, unweighted(where))

    def __call__(self) -> Array:
        """Values that broadcast to ``(points, components)``. Collective."""
        for part, stand_in in self._foreign.items():
            from nom_firedrake.io.transfer import transfer_into

            transfer_into(stand_in, part)
        if self._evaluator is not None:
            return self._evaluator()[self._rows]
        if isinstance(self._source, Function):
            return self._source._array[self._rows]
        return self._source if isinstance(self._source, np.ndarray) else self._source.values()


def _as_expression(source: Any, shape: tuple[int, ...]) -> Any:
    """UFL of the given shape, or plain numbers. A scalar constant stands for all components."""
    if not isinstance(source, ufl.core.expr.Expr):
        if isinstance(source, np.ndarray) and source.dtype == object:  # as a NumPy number times a UFL vector gives
            source = source.tolist()
        if isinstance(source, tuple | list) and not all(isinstance(entry, Real) for entry in source):
            source = ufl.as_tensor(source)
        elif np.shape(source) in ((), shape) and np.asarray(source).dtype.kind in "biuf":
            return np.array(source, float).ravel()
        else:
            raise ValueError(
                f"Expected a UFL expression, or numbers of shape {shape}, not {type(source).__name__} of shape "
                f"{np.shape(source)}. To set a value for each point, write to u.values."
            )
    if source.ufl_shape != shape and (source.ufl_shape or extract_domains(source)):
        raise ValueError(f"A value of shape {source.ufl_shape} does not suit a space of shape {shape}. Match the two.")
    return source


def interpolate(u: Function, source: Any) -> Function:
    """Set u at every point."""
    u._array[:] = Interpolator(u.function_space(), source)()
    return u


def holds(cloud: PointCloud, condition: Any) -> Array:
    """Where a UFL condition holds, among the owned points."""
    if not isinstance(condition, ufl.classes.Condition):
        raise ValueError("Expected a UFL condition, such as x < 0.5 or And(x > 0, y > 0).")
    return Evaluator(cloud, condition, unweighted(np.arange(len(cloud.points))))()[:, 0] != 0
