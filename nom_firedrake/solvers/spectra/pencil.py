"""The two matrices of an eigenproblem, and what kind of problem they make."""

from functools import cached_property
from itertools import product

import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from nom_firedrake.forms.assemble import assembler
from nom_firedrake.forms.constraints import Constraints
from nom_firedrake.operators.matrices import times
from nom_firedrake.runtime.parallel import Array, anywhere, combine
from nom_firedrake.solvers import diagnosis, modes
from nom_firedrake.solvers.spectra import entries


class Pencil:
    """A and M on the free unknowns. Its methods are collective.

    Each component's equations are scaled, which changes no eigenpair, so that a problem that is symmetric but for such
    factors becomes so.

    Attributes:
        free: the unknowns that the rows stand for.
        scale: a typical ratio of A's entries to M's, which is about the highest eigenvalue. Penalties do not count.
        ceiling: the greatest such ratio.
    """

    def __init__(self, A: ufl.Form, M: ufl.Form, constraints: Constraints) -> None:
        self.space, self.comm = constraints.space, constraints.space.comm
        self.free = np.setdiff1d(np.arange(self.space.sizes[0]), constraints.fixed)
        (self.A, a), (self.M, m) = self._assemble(A), self._assemble(M)
        self._least_potential = float(combine(self.comm, np.min(a[m > 0] / m[m > 0], initial=0), MPI.MIN))
        self._balance(a)
        stiffness, self._mass_sizes = entries.row_sizes(self.A), entries.row_sizes(self.M)
        has_mass = self._mass_sizes > 0
        self.finite = self.comm.allreduce(int(has_mass.sum()))
        if not self.finite:
            raise ValueError("M is zero on all the free unknowns, so there is no eigenvalue. Check its form and bcs.")
        ratios = (stiffness[has_mass] / self._mass_sizes[has_mass])[stiffness[has_mass] > 0]
        # A low quantile of the binary exponents, since all the boundary's rows may hold a penalty.
        counts = combine(self.comm, np.bincount(np.frexp(ratios)[1] + 1100, minlength=2200))
        self.scale = 2.0 ** (np.argmax(np.cumsum(counts) >= counts.sum() / 10) - 1100) if counts.any() else 1.0
        self.ceiling = max(float(combine(self.comm, ratios.max(initial=0), MPI.MAX)), self.scale)
        self.is_symmetric = entries.is_symmetric(self.A) and self._has_symmetric_mass
        self._can_factor = PETSc.Sys.hasExternalPackage("mumps")

    def noise(self, seed: int) -> Array:
        """A vector with no pattern, the same on any number of ranks."""
        return modes.noise(self.space, seed).ravel()[self.free]

    @cached_property
    def has_positive_mass(self) -> bool:
        """Whether ``x . M x`` is never negative."""
        diagonal, sizes = entries.diagonal(self.M), self._mass_sizes
        if anywhere(self.comm, np.any(diagonal < -1e-10 * sizes)):
            return False
        if self._has_diagonal_mass or not self._can_factor:
            return True
        raised, addend = _symmetric_part(self.M), self.M.createVecLeft()
        addend.array_w[:] = np.where(sizes > 0, 1e-10 * sizes, 1)
        raised.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        raised.setDiagonal(addend, PETSc.InsertMode.ADD_VALUES)
        return not entries.negative_pivots(raised, False, bool(self.space.numbers))

    @property
    def is_hermitian(self) -> bool:
        """Whether it is symmetric with M as an inner product."""
        return self.is_symmetric and self.has_positive_mass

    def floor(self) -> float:
        """For a positive mass, a shift under the spectrum, and clear of a zero eigenvalue in any units."""
        shift = -1e-10 * self.scale
        if self.space.is_collocated:
            return shift + self._least_potential  # which bounds the spectrum of a diffusion operator plus a potential
        # No eigenvalue's real part lies under the spectrum of the symmetric part.
        while self._can_factor and self._has_symmetric_mass and shift > self._depth:
            pivots = self._pivots(shift)
            if not pivots or pivots <= self._constraint_pivots:
                break
            shift *= 8
        return shift

    def count(self, low: float, high: float) -> int | None:
        """How many eigenvalues lie between two numbers, if inertia can tell. The lower may be minus infinity."""
        if not (self.is_symmetric and self._can_factor):
            return None
        if self.has_positive_mass:
            return self._pivots(high) - (self._pivots(low) if np.isfinite(low) else self._constraint_pivots)
        return self._pivots(low) + self._pivots(high) if low < 0 < high and self._has_positive_stiffness else None

    @property
    def _depth(self) -> float:
        """A number far under every eigenvalue."""
        return -100 * self.ceiling

    @cached_property
    def _constraint_pivots(self) -> int:
        """The negative pivots that unknowns without mass add at any shift, as in a saddle point."""
        return 0 if self._has_diagonal_mass and self.finite == self.A.getSize()[0] else self._pivots(self._depth)

    @cached_property
    def _has_positive_stiffness(self) -> bool:
        return not self._pivots(0)

    @cached_property
    def _has_symmetric_mass(self) -> bool:
        return self._has_diagonal_mass or entries.is_symmetric(self.M)

    @cached_property
    def _has_diagonal_mass(self) -> bool:
        return not anywhere(self.comm, np.any(self._mass_sizes != np.abs(entries.diagonal(self.M))))

    def _pivots(self, shift: float) -> int:
        shifted = self.A.duplicate(copy=True) if self.is_symmetric else _symmetric_part(self.A)
        shifted.axpy(-shift, self.M)
        may_be_singular = self.finite < self.A.getSize()[0] or not self._has_diagonal_mass
        count = entries.negative_pivots(shifted, may_be_singular, bool(self.space.numbers))
        shifted.destroy()
        return count

    def _assemble(self, form: ufl.Form) -> tuple[PETSc.Mat, Array]:
        """A form's matrix, and the sums of its rows over all the unknowns."""
        whole = assembler(form)()
        sums = whole.getRowSum().array_r.copy()
        diagnosis.require_finite(self.space, sums, "a matrix of the eigenproblem")
        rows = PETSc.IS().createGeneral((self.free + whole.getOwnershipRange()[0]).astype(PETSc.IntType), self.comm)
        matrix = whole.createSubMatrix(rows, rows)
        whole.destroy()
        return matrix, sums[self.free]

    def _balance(self, row_sums: Array) -> None:
        width, component = self.space.width, self.space.unknowns.components()[self.free]
        # The diagonal less the row's sum has the sign of the derivatives' terms, whatever potential is added to them.
        votes = np.sign(entries.diagonal(self.A) - row_sums), entries.diagonal(self.M)
        sums = [np.bincount(component, vote, width) for vote in votes]
        stiffness, mass = combine(self.comm, sums)
        signs = np.where((stiffness < 0) & (mass < 0), -1.0, 1.0)  # the whole equation has the opposite sign
        ratios, factors = self._transpose_ratios(component), np.zeros(width)
        for root in np.argsort(mass == 0, kind="stable"):
            factors[root] = factors[root] or signs[root]
            for _, known, other in product(range(width), repeat=3):
                factor = factors[known] * ratios[known, other]
                if not factors[other] and (factor * signs[other] > 0 or not mass[other]):
                    factors[other] = factor
        if np.any(factors != 1):
            left = self.A.createVecLeft()
            left.array_w[:] = factors[component]
            for matrix in (self.A, self.M):
                matrix.diagonalScale(left)

    def _transpose_ratios(self, component: Array) -> Array:
        """For each two components, the number by which A's block is its mirror block's transpose, or else zero."""
        width, estimates = self.space.width, []
        if width == 1:
            return np.zeros((1, 1))
        for seed in (1, 2):
            x = self.noise(seed)
            blocks = [np.bincount(component, x * times(self.A, x * (component == c)), width) for c in range(width)]
            products = combine(self.comm, blocks)
            estimates.append(np.divide(products.T, products, out=np.zeros_like(products), where=products != 0))
        ratios = np.where(np.isclose(estimates[0], estimates[1], rtol=1e-8, atol=0), estimates[0], 0)
        return np.where(np.isclose(np.abs(ratios), 1, rtol=1e-8, atol=0), np.sign(ratios), ratios)


def _symmetric_part(matrix: PETSc.Mat) -> PETSc.Mat:
    part = matrix.transpose(PETSc.Mat())
    part.axpy(1.0, matrix)
    part.scale(0.5)
    return part
