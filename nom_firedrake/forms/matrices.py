"""Assembly of bilinear forms as B^T D B."""

from collections import defaultdict
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from nom_firedrake.forms.channels import VALUE, Channel, Slot
from nom_firedrake.forms.kernel import Inputs, Kernel, Write
from nom_firedrake.forms.pattern import Pattern, Product
from nom_firedrake.forms.plan import Plan
from nom_firedrake.forms.rows import Rows, Table
from nom_firedrake.geometry.layout import Layout
from nom_firedrake.operators.graph import Graph, Stencil
from nom_firedrake.operators.matrices import stencil_matrix
from nom_firedrake.runtime.parallel import Array, anywhere


class MatrixAssembler:
    """Assembles a form with a test and a trial function.

    Terms at points, and terms in the values at the ends of bonds, are summed straight into the matrix. Terms with a
    derivative at the end of a bond would couple whole supports bond by bond, so they are summed into a matrix between
    the derivatives, which PETSc then multiplies by the stencils.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self._layout = plan, plan.vocabulary.geometry.layout
        # By the channels at the two sides of a product of matrices, or None; and then by the bonds, or None.
        tables: dict[Any, dict[Any, Table]] = defaultdict(dict, {None: {}})
        places: dict[tuple[Table, Slot, Slot], dict[int, int]] = defaultdict(dict)
        for number, group in enumerate(plan.groups):
            bonds = group.domain.bonds
            for (test, trial), node in group.terms.items():
                sides = None
                if bonds is not None and (test.channel.degree or trial.channel.degree):
                    sides = test.channel, trial.channel
                    test, trial = (slot._replace(component=slot.column) for slot in (test, trial))
                table = tables[sides].setdefault(bonds, Table(None if bonds is None else bonds.support.graph))
                places[table, test, trial][number] = node
        distinct: dict[Table, dict[Any, int]] = defaultdict(dict)  # equal coefficients share a column
        for (table, test, trial), nodes in places.items():
            table.columns[test, trial] = distinct[table].setdefault(tuple(nodes.items()), len(distinct[table]))
        writes = defaultdict(list)
        for table, columns in distinct.items():
            for pairs, column in columns.items():
                for number, node in pairs:
                    writes[number].append(Write(table, len(columns), column, "i" if table.bonds is None else "e", node))
        self._kernels = [
            Kernel(plan.vocabulary, plan.groups[number].domain, writes[number]) for number in sorted(writes)
        ]
        shape = plan.spaces[0]._width, plan.spaces[1]._width
        self._direct = _Sum(self._layout, shape, list(tables.pop(None).values()))
        self._nested = {
            sides: _Sum(self._layout, tuple(c.width * c.slots for c in sides), list(part.values()))
            for sides, part in tables.items()
        }

    def __call__(self, matrix: PETSc.Mat | None = None) -> PETSc.Mat:
        """Assemble into a matrix of the right size, or into a new one."""
        with PETSc.Log.Event("NOMAssembleMatrix"):
            values = self._coefficients()
            result = self._direct.assemble(values, None if self._nested else matrix)
            for sides, part in self._nested.items():
                product = self._product(sides, part, values)
                result, addend = result.duplicate(copy=True), result
                result.axpy(1.0, product, PETSc.Mat.Structure.DIFFERENT)
                for spent in (addend, product):
                    spent.destroy()
            if matrix is None or result is matrix:
                return result
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            matrix.zeroEntries()
            matrix.axpy(1.0, result, PETSc.Mat.Structure.UNKNOWN)
            result.destroy()
            return matrix

    def empty(self) -> PETSc.Mat:
        """A matrix to assemble into."""
        return self._direct.matrix(None)[0]

    def diagonal(self) -> Array:
        """``(owned points, components)``: the diagonal, without the matrix."""
        values = self._coefficients()
        diagonal = self._direct.diagonal(values)
        for sides, part in self._nested.items():
            product = self._product(sides, part, values)
            diagonal += product.getDiagonal().array_r.reshape(diagonal.shape)
            product.destroy()
        return diagonal

    def _coefficients(self) -> dict[Any, Array]:
        values = {
            table: np.zeros((self._layout.owned if table.bonds is None else len(table.bonds.indices), table.width))
            for part in (self._direct, *self._nested.values())
            for table in part.tables
        }
        inputs = Inputs(self.plan.vocabulary)
        for kernel in self._kernels:
            kernel.prepare()
        for kernel in self._kernels:
            kernel(inputs, values)
        return values

    def _product(self, sides: tuple[Channel, Channel], part: "_Sum", values: dict[Any, Array]) -> PETSc.Mat:
        tests, trials = (self._channel_matrix(c, V._width) for c, V in zip(sides, self.plan.spaces, strict=True))
        middle = part.assemble(values, None)
        left, right = tests.transpose(PETSc.Mat()), middle.matMult(trials)
        product = left.matMult(right)
        for spent in (tests, trials, middle, left, right):
            spent.destroy()
        return product

    def _channel_matrix(self, channel: Channel, width: int) -> PETSc.Mat:
        owned = self._layout.owned
        stencil = Stencil(Graph.diagonal(owned), np.ones((owned, 1))) if channel.degree == VALUE else channel.stencil()
        rows = [[(slot, c, 1.0)] for c in range(channel.start, channel.stop) for slot in range(channel.slots)]
        return stencil_matrix(self._layout, stencil, rows, width)


class _Sum:
    """Some tables summed into one matrix. Its loops and its pattern are made again only if a stencil's graph is."""

    def __init__(self, layout: Layout, shape: Any, tables: list[Table]) -> None:
        self._layout, self._shape, self.tables = layout, shape, tables
        slots = (slot for table in tables if table.bonds is None for pair in table.columns for slot in pair)
        self._channels = list(dict.fromkeys(slot.channel for slot in slots if slot.channel.degree != VALUE))
        self._graphs: list[Graph] = []
        self._rows: dict[bool, Rows] = {}
        self._patterns: dict[Any, Pattern] = {}

    def _prepare(self, diagonal: bool) -> tuple[Rows, dict[Channel, Stencil]]:
        stencils = {channel: channel.stencil() for channel in self._channels}
        graphs = [stencil.graph for stencil in stencils.values()]
        if graphs != self._graphs:
            self._graphs, self._rows = graphs, {}
        if diagonal not in self._rows:
            self._rows[diagonal] = Rows(self._layout, self._shape, self.tables, stencils, diagonal)
        return self._rows[diagonal], stencils

    def matrix(self, matrix: PETSc.Mat | None) -> tuple[PETSc.Mat, Pattern]:
        """The matrix if it has the pattern, or else a new one; and the pattern."""
        rows, _ = self._prepare(False)
        pattern = _shared_pattern(self._layout, rows.products, self._shape[0] * self._shape[1], self._patterns)
        if matrix is None or anywhere(self._layout.comm, not pattern.fits(matrix, *self._shape)):
            matrix = pattern.create(*self._shape)
        return matrix, pattern

    def assemble(self, values: dict[Any, Array], matrix: PETSc.Mat | None) -> PETSc.Mat:
        """Into the matrix if it has the pattern, or else into a new one."""
        matrix, pattern = self.matrix(matrix)
        rows, stencils = self._prepare(False)
        rows.fill(matrix, pattern, [values[table] for table in self.tables], stencils)
        return matrix

    def diagonal(self, values: dict[Any, Array]) -> Array:
        """The diagonal alone."""
        rows, stencils = self._prepare(True)
        return rows.diagonal([values[table] for table in self.tables], stencils)


# A pattern is filed under its first graph, and goes when that does.
_patterns: WeakKeyDictionary[Graph, dict[Any, Pattern]] = WeakKeyDictionary()


def _shared_pattern(layout: Layout, products: list[Product], block: int, spare: dict[Any, Pattern]) -> Pattern:
    """The pattern of some products, found once for all the forms that have them; kept in `spare` if diagonal."""
    graphs = [graph for product in products for graph in product if graph is not None]
    known = _patterns.setdefault(graphs[0], {}) if graphs else spare
    key = frozenset(tuple(None if graph is None else graph.token for graph in product) for product in products)
    if anywhere(layout.comm, key not in known):
        known[key] = Pattern(layout, products, block)
    return known[key]
