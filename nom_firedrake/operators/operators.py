"""The nonlocal operators of one choice of support, weight, order and scheme."""

from typing import Literal

import numpy as np

from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.operators import _stencil, selection
from nom_firedrake.operators.basis import Axes, combinations, derivatives, monomials
from nom_firedrake.operators.consistent import CorrectedGradient, smoothed_hessian
from nom_firedrake.operators.graph import Stencil
from nom_firedrake.operators.support import Support, Weight
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.runtime.parallel import Array, anywhere
from nom_firedrake.runtime.progress import stage

Scheme = Literal["consistent", "classic", "collocation"]

_DEGENERATE = 1e-6  # a flatness or quality under this is rounding
_WORN = 0.113  # a support that breaking leaves with less than this share of either is lost


class Operators:
    """Stencils are made when first asked for, and follow the cloud's broken bonds. All methods are collective.

    Attributes:
        radii: each owned point's support radius: the one given, or else its longest bond.
        request: the radii and the number of neighbours that were asked for, of which one or both are None.
        valid: which points have a support that determines the fit. The others are free particles.
        serial: tells these operators from the cloud's others, and is the same on every rank.
    """

    serial = 0

    def __init__(
        self,
        geometry: Geometry,
        order: int,
        radii: Array | None,
        neighbours: int | None,
        weight: Weight,
        scheme: Scheme,
    ) -> None:
        self.geometry, self.order, self.scheme = geometry, order, scheme
        with stage("NOMSupports", "Finding supports"):
            if radii is not None:
                graph = selection.by_radius(geometry, radii)
            elif neighbours is not None:
                graph = selection.by_number(geometry, neighbours)
            else:
                graph = selection.by_default(geometry, order)
            self.support = Support(geometry, graph, weight)
            self._all = np.arange(geometry.layout.owned, dtype=np.int32)
            self._flatness, self._quality, longest = self.support.fit(order).check(self._all)
        self.radii = longest if radii is None else radii
        self.request = radii, neighbours
        self._is_default = radii is None and neighbours is None
        self._check_supports()
        self.valid = np.ones(geometry.layout.owned, bool)
        self._fitted: dict[int, Stencil] = {}  # by degree, with the hourglass stencil under 0
        self._corrected: CorrectedGradient | None = None
        self._smoothed: Stencil | None = None
        self._breaks_seen = 0

    def _check_supports(self) -> None:
        geometry, sizes = self.geometry, np.diff(self.support.graph.indptr) - 1
        needed = len(monomials(geometry.dim, self.order))
        cure = "Use a larger radius or more neighbours, or leave both out."
        if self._is_default:
            cure = "Add points there, lower the order, or give a radius or a number of neighbours."
        geometry.refuse(sizes == 0, "{point} is isolated: its support is empty. " + cure)
        geometry.refuse(
            sizes < needed,
            f"The support of {{point}} is too small: order {self.order} needs {needed} neighbours or more. {cure}",
        )
        shape = {1: "weightless", 2: "collinear", 3: "coplanar or collinear"}[geometry.dim]
        geometry.refuse(~(self._flatness > _DEGENERATE), f"The support of {{point}} is {shape}. {cure}")
        geometry.refuse(
            ~(self._quality > _DEGENERATE),
            f"The support of {{point}} is too small: it spans too few rows of points for order {self.order}. {cure}",
        )

    def follow_breaks(self) -> None:
        """Work out again the operators near bonds that have broken since the last call."""
        if self._breaks_seen == self.geometry.breaks.revision:
            return
        self._breaks_seen = self.geometry.breaks.revision
        rows = self.support.take_breaks()
        flatness, quality, _ = self.support.fit(self.order).check(rows)
        # Judged afresh, so that the result does not depend on the order in which the bonds broke.
        self.valid[rows] = (flatness > _WORN * self._flatness[rows]) & (quality > _WORN * self._quality[rows])
        for degree, stencil in self._fitted.items():
            self._fit(degree, rows, stencil.weights)
        if self._corrected is not None:
            self._corrected.update(rows, self.valid)
        self._smoothed = None

    def sums(self, sums: list[list[Axes]]) -> Stencil:
        """The fit's stencil for some sums of derivatives, which is not kept."""
        self.follow_breaks()
        weights = np.empty((len(self.support.graph.indices), len(sums)))
        self._fit_sums(sums, self._all, weights)
        return Stencil(self.support.graph, weights)

    def fitted(self, degree: int) -> Stencil:
        """The derivatives of one degree from the fit, in the slots of `basis.derivatives`."""
        self.follow_breaks()
        if degree not in self._fitted:
            dim = self.geometry.dim
            slots = len(derivatives(dim, degree)) if degree else 1 + len(monomials(dim, self.order))
            stencil = Stencil(self.support.graph, np.empty((len(self.support.graph.indices), slots)))
            self._fit(degree, self._all, stencil.weights)
            self._fitted[degree] = stencil
        return self._fitted[degree]

    def hourglass(self) -> Stencil:
        """``W = w V / tr K`` and ``q`` of each point's hourglass matrix, ``diag(W) - q q^T``."""
        return self.fitted(0)

    def require_degree(self, degree: int) -> None:
        """Refuse a derivative that the fit does not give."""
        if degree > self.order:
            name = {2: "second derivative (Hessian)", 3: "third derivative"}.get(
                degree, f"derivative of order {degree}"
            )
            why = ", since collocation integrates the form by parts" * (self.scheme == "collocation")
            raise UnsupportedError(
                f"A {name} is needed{why}, but the space has order={self.order}. Make it with order={degree} or more."
            )

    def is_corrected(self, degree: int, in_volume: bool) -> bool:
        """Whether derivatives of a degree differ from the fit's.

        The corrections are exact only for low degrees, so beyond order 1 they serve volume integrals alone.
        """
        return self.scheme == "consistent" and degree <= 2 and (in_volume or self.order == 1)

    def stencil(self, degree: int, corrected: bool) -> Stencil:
        """The derivatives of one degree, from the fit or as the consistent scheme corrects them."""
        self.follow_breaks()
        if not corrected:
            return self.fitted(degree)
        if degree == 2:
            if self._smoothed is None:
                self._smoothed = smoothed_hessian(self.support, self.fitted(1), self.fitted(2))
            return self._smoothed
        if self._corrected is None:
            self._corrected = CorrectedGradient(self.support, self.order, self._is_default)
            self._corrected.update(self._all, self.valid)
        return self._corrected.stencil

    def hourglass_product(self, first: Array, second: Array) -> Array:
        """``sum_j W e_ij(u) e_ij(v)`` at each point, from the hourglass forces ``W e`` of u and of v."""
        stencil = self.hourglass()
        weights = stencil.weights[:, 0]
        return stencil.graph.sum((first * second)[:, 0] / np.where(weights > 0, weights, np.inf))

    def taylor(self, values: Array) -> Array:
        """``(n, components, monomials)``: every derivative of the fit of the owned values."""
        local = self.geometry.layout.gather(values)
        return np.concatenate([_stencil.apply(self.fitted(k), local) for k in range(1, self.order + 1)], axis=2)

    def support_of(self, number: int, dual: bool) -> Array:
        """The user's numbers of the points in one point's support, or in its dual support."""
        self.follow_breaks()
        geometry, graph = self.geometry, self.support.graph
        numbers = geometry.layout.gather(geometry.numbers)
        if not anywhere(geometry.comm, np.any(numbers == number)):
            raise ValueError(f"The cloud has no point {number!r}. Give one of cloud.numbers.")
        ends = numbers[graph.rows()], numbers[graph.indices]
        here, there = ends[::-1] if dual else ends
        bonds = (here == number) & (there != number) & (True if self.support.alive is None else self.support.alive)
        return np.sort(np.concatenate(geometry.comm.allgather(there[bonds])))

    def _fit(self, degree: int, rows: Array, out: Array) -> None:
        if degree:
            self._fit_sums([[axes] for axes in derivatives(self.geometry.dim, degree)], rows, out)
        else:
            with stage("NOMFit", "Fitting the hourglass form"):
                self.support.fit(self.order).hourglass(rows, self.valid, out)

    @stage("NOMFit", "Fitting the derivatives")
    def _fit_sums(self, sums: list[list[Axes]], rows: Array, out: Array) -> None:
        self.support.fit(self.order).derivatives(
            rows, self.valid, combinations(self.geometry.dim, self.order, sums), out
        )
