"""Assembly of bilinear forms as B^T D B."""

from collections import defaultdict
from collections.abc import Hashable
from weakref import finalize

import numpy as np
from petsc4py import PETSc

from nom_firedrake.forms.analysis import FormAnalysis
from nom_firedrake.forms.kernel import Inputs, Kernel, Write
from nom_firedrake.forms.pattern import Pattern, Product
from nom_firedrake.forms.rows import Rows, Table
from nom_firedrake.forms.samplers import VALUE, Sample, Sampler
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

    def __init__(self, analysis: FormAnalysis) -> None:
        self.analysis, self._layout = analysis, analysis.terminals.geometry.layout
        # By the samplers at the two sides of a product of matrices, or None; and then by the bonds or sites.
        tables: dict[tuple[Sampler, Sampler] | None, dict[Hashable, Table]] = defaultdict(dict, {None: {}})
        places: dict[tuple[Table, Sample, Sample], dict[int, int]] = defaultdict(dict)
        for number, group in enumerate(analysis.groups):
            bonds, sites = group.quadrature.bonds, group.quadrature.sites
            graph = None if bonds is None else bonds.support.graph
            rows = len(graph.indices) if graph is not None else len(sites[0]) if sites else self._layout.owned
            for (test, trial), node in group.terms.items():
                sides = None
                if bonds is not None and (test.sampler.degree or trial.sampler.degree):
                    sides = test.sampler, trial.sampler
                    test, trial = (sample._replace(component=sample.column) for sample in (test, trial))
                table = tables[sides].setdefault((bonds, sites), Table(rows, graph))
                places[table, test, trial][number] = node
        # Equal coefficients share a column.
        distinct: dict[Table, dict[tuple[tuple[int, int], ...], int]] = defaultdict(dict)
        for (table, test, trial), nodes in places.items():
            table.columns[test, trial] = distinct[table].setdefault(tuple(nodes.items()), len(distinct[table]))
        writes = defaultdict(list)
        for table, columns in distinct.items():
            for pairs, column in columns.items():
                for number, node in pairs:
                    writes[number].append(Write(table, len(columns), column, "i" if table.bonds is None else "e", node))
        self._kernels = [
            Kernel(analysis.terminals, analysis.groups[number].quadrature, writes[number]) for number in sorted(writes)
        ]
        shape = analysis.spaces[0].width, analysis.spaces[1].width
        self._direct = _Sum(self._layout, shape, list(tables.pop(None).values()))
        self._nested = {
            sides: _Sum(
                self._layout, (sides[0].width * sides[0].slots, sides[1].width * sides[1].slots), list(part.values())
            )
            for sides, part in tables.items()
            if sides is not None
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

    def _coefficients(self) -> dict[Table, Array]:
        values = {
            table: np.zeros((table.rows, table.width))
            for part in (self._direct, *self._nested.values())
            for table in part.tables
        }
        inputs = Inputs(self.analysis.terminals)
        for kernel in self._kernels:
            kernel.prepare()
        for kernel in self._kernels:
            kernel(inputs, values)
        return values

    def _product(self, sides: tuple[Sampler, Sampler], part: "_Sum", values: dict[Table, Array]) -> PETSc.Mat:
        tests, trials = (self._sampler_matrix(c, V.width) for c, V in zip(sides, self.analysis.spaces, strict=True))
        middle = part.assemble(values, None)
        left, right = tests.transpose(PETSc.Mat()), middle.matMult(trials)
        product = left.matMult(right)
        for spent in (tests, trials, middle, left, right):
            spent.destroy()
        return product

    def _sampler_matrix(self, sampler: Sampler, width: int) -> PETSc.Mat:
        owned = self._layout.owned
        stencil = Stencil(Graph.diagonal(owned), np.ones((owned, 1))) if sampler.degree == VALUE else sampler.stencil()
        rows = [[(slot, c, 1.0)] for c in range(sampler.start, sampler.stop) for slot in range(sampler.slots)]
        return stencil_matrix(self._layout, stencil, rows, width)


class _Sum:
    """Some tables summed into one matrix. Its loops and its pattern are made again only if a stencil's graph is."""

    def __init__(self, layout: Layout, shape: tuple[int, int], tables: list[Table]) -> None:
        self._layout, self._shape, self.tables = layout, shape, tables
        samples = (sample for table in tables if table.bonds is None for pair in table.columns for sample in pair)
        self._samplers = list(dict.fromkeys(sample.sampler for sample in samples if sample.sampler.has_stencil))
        self._graphs: list[Graph] = []
        self._rows: dict[bool, Rows] = {}
        self._patterns: dict[Hashable, Pattern] = {}

    def _prepare(self, diagonal: bool) -> tuple[Rows, dict[Sampler, Stencil]]:
        stencils = {sampler: sampler.stencil() for sampler in self._samplers}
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

    def assemble(self, values: dict[Table, Array], matrix: PETSc.Mat | None) -> PETSc.Mat:
        """Into the matrix if it has the pattern, or else into a new one."""
        matrix, pattern = self.matrix(matrix)
        rows, stencils = self._prepare(False)
        rows.fill(matrix, pattern, [values[table] for table in self.tables], stencils)
        return matrix

    def diagonal(self, values: dict[Table, Array]) -> Array:
        """The diagonal alone."""
        rows, stencils = self._prepare(True)
        return rows.diagonal([values[table] for table in self.tables], stencils)


# A pattern goes as soon as one of its graphs does.
_patterns: dict[Hashable, Pattern] = {}


def _shared_pattern(layout: Layout, products: list[Product], block: int, spare: dict[Hashable, Pattern]) -> Pattern:
    """The pattern of some products, found once for all the forms that have them; kept in `spare` if diagonal."""
    graphs = [graph for product in products for graph in product if graph is not None]
    known = _patterns if graphs else spare
    key = frozenset(tuple(None if graph is None else graph.token for graph in product) for product in products)
    if anywhere(layout.comm, key not in known):
        for graph in graphs:
            finalize(graph, _patterns.pop, key, None)
        known[key] = Pattern(layout, products, block)
    return known[key]
