"""The consistent scheme's gradient and Hessian, which satisfy the divergence theorem."""

import numpy as np

from nom_firedrake.geometry import _cells
from nom_firedrake.geometry.layout import BLOCK
from nom_firedrake.operators import _fit
from nom_firedrake.operators.basis import combinations, derivatives
from nom_firedrake.operators.graph import Graph, Stencil
from nom_firedrake.operators.matrices import stencil_matrix
from nom_firedrake.operators.selection import cell_neighbours
from nom_firedrake.operators.support import Support
from nom_firedrake.runtime.parallel import Array, anywhere
from nom_firedrake.runtime.progress import stage


def cell_gradient(support: Support, wanted: Array) -> tuple[Array, Array]:
    """S, the mean gradient of the cells that lie whole within each wanted support; and which points have such cells."""
    geometry, graph = support.geometry, support.graph
    moments, volumes = _cells.moments(
        geometry.x, geometry.period, geometry.cells, graph.indptr, graph.indices, support.alive, wanted
    )
    covered = volumes > 1e-6 * geometry.volumes
    moments *= np.repeat(covered / np.where(covered, volumes, 1), np.diff(graph.indptr))[:, None]
    return moments, covered


class CorrectedGradient:
    """The fit's gradient, changed block by block as little as passes the patch test.

    The correction needs weight on every cell neighbour, so its stencil gains those that the support lacks.
    """

    def __init__(self, support: Support, order: int, has_cell_neighbours: bool) -> None:
        self.order = order
        self.support = support
        self._fit_weights = self._norm_weights = support.weights
        if not has_cell_neighbours or support.weights is not None:
            self._widen()
        self.stencil = Stencil(self.support.graph, np.empty((len(self.support.graph.indices), support.geometry.dim)))

    def _widen(self) -> None:
        given, geometry = self.support, self.support.geometry
        ring = cell_neighbours(geometry)
        rows, graph = ring.rows(), given.graph.joined(ring)
        if not anywhere(geometry.comm, len(graph.indices) > len(given.graph.indices)):
            graph = given.graph
            if given.weights is None:
                return
        self.support = Support(geometry, graph, 2)
        self.support.take_breaks()
        weights, sizes = given.evaluate_weight(), np.diff(graph.indptr)
        place = np.arange(len(graph.indices)) - np.repeat(graph.indptr[:-1], sizes)
        self._fit_weights = np.zeros(len(graph.indices))
        self._fit_weights[place < np.repeat(np.diff(given.graph.indptr), sizes)] = weights
        mean = given.graph.sum(weights) / np.diff(given.graph.indptr)
        self._norm_weights = self._fit_weights.copy()
        entries = graph.find(rows, ring.indices)
        self._norm_weights[entries] = np.maximum(self._fit_weights[entries], 0.1 * mean[rows])

    @stage("NOMCorrection", "Correcting the gradient")
    def update(self, changed: Array, valid: Array) -> None:
        """Work out again the blocks that hold the changed rows."""
        support, geometry, graph = self.support, self.support.geometry, self.support.graph
        dim, owned = geometry.dim, geometry.layout.owned
        blocks = np.zeros(-(-owned // BLOCK), bool)
        blocks[np.append(changed, support.take_breaks()) // BLOCK] = True
        wanted = np.repeat(blocks, BLOCK)[:owned]
        rows = np.flatnonzero(wanted).astype(np.int32)
        gradient = combinations(dim, self.order, [[axes] for axes in derivatives(dim, 1)])
        support.fit(self.order, self._fit_weights).derivatives(rows, valid, gradient, self.stencil.weights)
        hourglass = np.empty((len(graph.indices), dim + 1))
        support.fit(1, self._norm_weights).hourglass(rows, valid, hourglass)
        target, covered = cell_gradient(support, wanted)
        _fit.correct(
            graph.indptr, graph.indices, geometry.local_volumes, hourglass, target, covered & valid, BLOCK,
            self.stencil.weights,
        )  # fmt: skip


@stage("NOMCorrection", "Smoothing the Hessian")
def smoothed_hessian(support: Support, gradient: Stencil, hessian: Stencil) -> Stencil:
    """The symmetric part of S applied to the fit's gradient; the fit's Hessian at points that have no whole cell."""
    geometry = support.geometry
    dim, layout = geometry.dim, geometry.layout
    ring = Support(geometry, cell_neighbours(geometry), 2)
    ring.take_breaks()
    weights, covered = cell_gradient(ring, np.ones(layout.owned, bool))
    # A free particle has no gradient to lend.
    lends = layout.gather(gradient.graph.sum(np.abs(gradient.weights)).sum(axis=1) > 0)
    covered &= ring.graph.sum(weights.any(axis=1) & ~lends[ring.graph.indices]) == 0
    smoother = Stencil(ring.graph, weights * covered[ring.graph.rows(), None])
    fallback = Stencil(hessian.graph, hessian.weights * ~covered[hessian.graph.rows(), None])
    inner = stencil_matrix(layout, gradient, [[(axis, 0, 1.0)] for axis in range(dim)], 1)
    columns = []
    for slot, (a, b) in enumerate(derivatives(dim, 2)):
        terms = [(a, a, 1.0)] if a == b else [(b, a, 0.5), (a, b, 0.5)]
        outer = stencil_matrix(layout, smoother, [terms], dim)
        rest = stencil_matrix(layout, fallback, [[(slot, 0, 1.0)]], 1)
        product = outer.matMult(inner)
        product.axpy(1.0, rest, product.Structure.SUBSET)
        indptr, numbers, values = product.getValuesCSR()  # the same pattern each time: PETSc keeps zeros
        columns.append(values)
        for matrix in (outer, rest, product):
            matrix.destroy()
    inner.destroy()
    return Stencil(Graph(indptr.astype(np.int64), geometry.localise(numbers.astype(np.int64))), np.stack(columns, 1))
