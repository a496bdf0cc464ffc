"""The coefficients of a form's tangent under dx, as UFL scalars."""

import math
from collections.abc import Collection, Hashable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_arguments, extract_type
from ufl.classes import Expr

from nom_firedrake.forms.arithmetic import Arithmetic
from nom_firedrake.forms.measures import bond_sum
from nom_firedrake.stabilisation.rules import Term, components
from nom_firedrake.forms.scalarise import OPERATORS, Polynomial, Scalariser, Symbol, expand
from nom_firedrake.geometry.labels import Label
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.spaces.field import Field

_CLASSES = {template: kind for kind, template in OPERATORS.items()}
_SELECT, _POWER = "{} ? {} : {}", "__builtin_powi({}, "

#: For each region, the node of each term's coefficient.
Nodes = dict[Label, dict[Term, int]]


class _Input(NamedTuple):
    """A number that a coefficient reads; and if that is a derivative of a function, which."""

    scalar: Expr
    gradient_of: Field | None = None
    component: int = 0
    axes: tuple[int, ...] = ()


class Tangents:
    """The tangents of some integrals over the volume, by their trial function or by any of their functions.

    Attributes:
        differentiated: the functions whose derivatives they hold.
    """

    def __init__(self, integrals: Iterable[ufl.Integral]) -> None:
        self.arithmetic, self._form = Arithmetic(), expand(ufl.Form(list(integrals)))
        operands = (gradient.ufl_operands[0] for gradient in extract_type(self._form, ufl.classes.Grad))
        self.differentiated = {f for f in operands if isinstance(f, Field)}
        self._axes: list[tuple[int, ...]] = []
        self._names: dict[Hashable, str] = {}
        self._values: dict[Hashable, dict[int, Any]] = {}
        self._slopes: dict[tuple[Field, range], Expr] = {}

    def by(self, function: Field | None) -> Nodes:
        """The tangent by a function, or by the trial function."""
        form, number = self._form, 1
        if function is not None:
            form, number = expand(ufl.derivative(form, function, ufl.Argument(function.function_space(), 2))), 2
        nodes: Nodes = {}
        for integral in form.integrals():
            terms = nodes.setdefault(integral.subdomain_id(), {})
            for symbols, node in sorted(Scalariser(self)(integral.integrand()).items()):
                if [symbol.field for symbol in symbols] == [0, number]:
                    test, trial = symbols
                    term = Term(test.component, self._axes[test.slot], trial.component, self._axes[trial.slot])
                    terms[term] = self.arithmetic.add(terms.get(term, self.arithmetic.zero), node)
        return nodes

    def value(self, node: int, functions: Collection[Field] = (), at_rest: bool = True) -> Expr | float:
        """A node, with the gradients of some functions taken as zero, or else as typical of their differences.

        It is NaN if that leaves it without a value.
        """
        values = self._values.setdefault((frozenset(functions), at_rest), {})
        for step in self.arithmetic.schedule([node], values):
            read = self.arithmetic.inputs.get(step)
            if isinstance(read, _Input):
                values[step] = read.scalar
                if read.gradient_of is not None and read.gradient_of in frozenset(functions):
                    if at_rest:
                        values[step] = 0.0
                    elif len(read.axes) == 1:
                        values[step] = self._typical(read.gradient_of, read.component, *read.axes)
            else:
                template, operands = self.arithmetic.operation(step)
                values[step] = _apply(template, [values[operand] for operand in operands])
        return values[node]

    def reads_gradients(self, node: int, functions: Collection[Field]) -> bool:
        """Whether a node depends on the gradient of one of some functions."""
        reads = map(self.arithmetic.inputs.get, self.arithmetic.schedule([node]))
        return any(isinstance(read, _Input) and read.gradient_of in frozenset(functions) for read in reads)

    def parity(self, nodes: Collection[int], functions: Collection[Field]) -> set[float]:
        """The factors by which nodes change when the functions' gradients change sign.

        NaN stands for any other change, and for a node that switches at some gradient, as at a yield stress.
        """
        signs: dict[int, float] = {}
        moving: set[int] = set()
        for node in self.arithmetic.schedule(nodes):
            read, (template, operands) = self.arithmetic.inputs.get(node), self.arithmetic.operation(node)
            given = [signs[operand] for operand in operands]
            if isinstance(read, _Input) and read.gradient_of in frozenset(functions):
                signs[node] = -1
            elif template == _SELECT and operands[0] in moving:
                signs[node] = math.nan
            elif template in ("{} * {}", "1 / {}"):
                signs[node] = math.prod(given)
            elif template.startswith(_POWER):
                signs[node] = given[0] ** _exponent(template)
            elif template == OPERATORS[ufl.classes.Abs]:
                signs[node] = abs(given[0])
            elif template == "{} + {}" and given == [-1, -1]:
                signs[node] = -1
            else:
                signs[node] = 1 if set(given) <= {1} else math.nan
            if signs[node] == -1 or moving.intersection(operands):
                moving.add(node)
        return {signs[node] for node in nodes}

    def __call__(self, terminal: Expr, component: tuple[int, ...], axes: tuple[int, ...], side: str) -> Polynomial:
        """A component of a terminal's derivative, for the `Scalariser`."""
        if side and isinstance(terminal, ufl.Argument):
            return {}  # within a bond sum, which has a stiffness of its own
        flat = int(np.ravel_multi_index(component, terminal.ufl_shape)) if component else 0
        if isinstance(terminal, ufl.Argument):
            if axes not in self._axes:
                self._axes.append(axes)
            return {(Symbol(terminal.number(), 0, 0, flat, self._axes.index(axes), False, 0),): self.arithmetic.one}
        scalar = terminal
        for _ in axes:
            scalar = ufl.classes.Grad(scalar)
        which = (terminal, flat, axes) if axes and isinstance(terminal, Field) else ()
        return {(): self._input(scalar, component + axes, *which)}

    def summing(self, operand: Expr) -> AbstractContextManager[object]:
        """For the `Scalariser`."""
        return nullcontext()

    def bond_sum(self, operand: Expr, summand: Polynomial, side: str) -> Polynomial:
        """For the `Scalariser`: a sum of known values is read as it stands."""
        if extract_arguments(operand):
            return {}
        if operand.ufl_shape or operand.ufl_free_indices:
            return {(): self.arithmetic.apply("sum")}
        return {(): self._input(ufl.facet_avg(operand), ())}

    def _input(self, tensor: Expr, component: tuple[int, ...], *which: Any) -> int:
        name = self._names.setdefault((tensor, component), f"input {len(self._names)}")
        return self.arithmetic.input(name, _Input(tensor[component] if component else tensor, *which))

    def _typical(self, u: Field, component: int, axis: int) -> Expr | float:
        """An entry of a shear whose size is that of a field's differences over its bonds.

        The gradient itself may vanish amid an oscillation, where the penalty of a power law would be zero or infinite.
        """
        found = [(field, rows) for field, rows in components(u.function_space()) if component in rows]
        if not found:
            return 0.0
        (field, rows), dim = found[0], u.function_space().geometry.dim
        is_shear = field.value_shape == (dim,) and dim > 1
        if (u, rows) not in self._slopes:
            x, values = ufl.SpatialCoordinate(field.mesh()), [u[index] for index in np.ndindex(u.ufl_shape)]
            squares = sum(ufl.jump(values[k]) ** 2 for k in rows) / ufl.dot(ufl.jump(x), ufl.jump(x))
            mean = bond_sum(squares, field) / bond_sum(1.0, field, include_broken=True)
            self._slopes[u, rows] = ufl.sqrt(mean / (len(rows) - is_shear) + 1e-80)
        return 0.0 if is_shear and component - rows.start == axis else self._slopes[u, rows]


def is_number(value: Expr | float, number: float) -> bool:
    """Whether a value is plainly a given number, which may be NaN."""
    return isinstance(value, float) and (value == number or (math.isnan(value) and math.isnan(number)))


def _exponent(template: str) -> int:
    return int(template[len(_POWER) : -1])


def _apply(template: str, operands: list[Any]) -> Expr | float:
    """An operation of an `Arithmetic` on UFL scalars and numbers. Numbers fold, so that zeros stay plain to see."""
    if template == "sum":
        raise UnsupportedError(
            "stabilise cannot take a penalty from a bond_sum of vectors or tensors. Interpolate the sum into a "
            "Function, or write the nom.hourglass term yourself."
        )
    if not operands:
        return float(template)
    kind, known = _CLASSES.get(template), [value for value in operands if isinstance(value, float)]
    if template == _SELECT and isinstance(operands[0], float):
        return operands[1] if operands[0] else operands[2]
    if (template == "{} * {}" and 0 in known) or (template == _SELECT and known == [0, 0]):
        return 0.0
    if any(map(math.isnan, known)):
        return math.nan
    if kind in (ufl.classes.AndCondition, ufl.classes.OrCondition, ufl.classes.NotCondition):
        operands = [ufl.gt(value, 0) if isinstance(value, float) else value for value in operands]
    a, *rest = map(ufl.as_ufl, operands)
    try:
        if kind is not None:
            result = kind(a, *rest)
        elif template == _SELECT:
            result = ufl.conditional(a, *rest)
        elif template.startswith(("pow", _POWER)):
            result = a ** (rest[0] if rest else _exponent(template))
        else:
            result = 1 / a if not rest else a + rest[0] if template == "{} + {}" else a * rest[0]
        return float(result.evaluate(None, {}, (), None)) if len(known) == len(operands) else result
    except (ArithmeticError, TypeError, ValueError):
        if len(known) < len(operands):
            raise
        return math.nan
