"""Eigenproblems on SLEPc."""

from typing import Any

import numpy as np
import ufl
from firedrake import ConvergenceError
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from nom_firedrake.forms.assemble import assembler
from nom_firedrake.forms.constraints import Constraints
from nom_firedrake.frontend.function import Function
from nom_firedrake.runtime.parallel import anywhere, combine
from nom_firedrake.solvers import diagnosis
from nom_firedrake.solvers.options import FACTORS, Options, use_factorisation
from nom_firedrake.solvers.problems import check_form
from nom_firedrake.spaces.space import require_space

_WHICH = ("largest", "smallest", "target", "all", "interval", "which")


class LinearEigenproblem:
    """Find u and lambda such that ``A(u, v) = lambda M(u, v)`` for all v. M is by default the mass form.

    Fixed unknowns are left out of the matrices, so the conditions bring no eigenvalues; their values do not matter.
    """

    def __init__(self, A: ufl.Form, M: Any = None, bcs: Any = None) -> None:
        if not isinstance(A, ufl.Form) or len(A.arguments()) != 2:
            raise ValueError("A must be a form with a test and a trial function.")
        v, u = A.arguments()
        self._space = require_space(v.ufl_function_space(), "nom.LinearEigenproblem")
        self.A, self.M = A, ufl.inner(u, v) * ufl.dx if M is None else M
        check_form(self.A, self._space, 2, "A")
        check_form(self.M, self._space, 2, "M")
        self._constraints = Constraints(self._space, bcs)
        self.bcs = self._constraints.bcs


class LinearEigensolver:
    """The lowest `n_evals` eigenpairs in ascending order, or those that SLEPc's options ask for.

    Attributes:
        es: the SLEPc solver.
    """

    def __init__(
        self,
        problem: LinearEigenproblem,
        n_evals: int,
        *,
        solver_parameters: dict[str, Any] | None = None,
        options_prefix: str | None = None,
        ncv: int | None = None,
        mpd: int | None = None,
    ) -> None:
        self._problem, self._options, self._comm = (
            problem,
            Options(solver_parameters, options_prefix),
            problem._space.comm,
        )
        self._free = np.setdiff1d(np.arange(problem._space.sizes[0]), problem._constraints.fixed)
        unknowns = self._comm.allreduce(len(self._free))
        self.n_evals = int(self._options.get("eps_nev", n_evals))
        if not 0 < self.n_evals <= unknowns:
            raise ValueError(f"n_evals must be from 1 to the {unknowns} free unknowns, not {self.n_evals}.")
        options = self._options
        sizes = options.get("eps_ncv", ncv), options.get("eps_mpd", mpd)
        self._sizes = [None if size is None else int(size) for size in sizes]
        steered = any(key.startswith(tuple(f"eps_{word}" for word in _WHICH)) for key in options.parameters)
        inverts = options.get("eps_type", "krylovschur") in ("krylovschur", "arnoldi", "lanczos", "subspace", "power")
        self._lowest = not steered
        if options.get("eps_interval") is not None:
            options.defaults(st_type="sinvert", st_ksp_type="preonly", st_pc_type="cholesky", st_mat_mumps_icntl_13=1)
        if inverts and (not steered or options.get("eps_target") is not None):
            options.defaults(st_type="sinvert")
        if options.get("st_pc_type", "lu") in FACTORS and inverts:
            use_factorisation(options, False, "st_")
        options.defaults(eps_tol=1e-10)
        self.es = SLEPc.EPS().create(self._comm)
        self._is_new = True
        self._order: list[int] = []

    def solve(self) -> int:
        """Solve, and return how many eigenpairs there are; raise `ConvergenceError` if fewer than were asked for."""
        PETSc.garbage_cleanup(self._comm)
        self._order = []
        with PETSc.Log.Event("NOMEigensolve"), self._options.inserted_options():
            A, M = self._matrix(self._problem.A, True), self._matrix(self._problem.M, False)
            symmetric = _is_symmetric(A) and _is_symmetric(M) and M.getDiagonal().min()[1] >= 0
            self.es.setOperators(A, M)
            if self._is_new or not any("hermitian" in key or "indefinite" in key for key in self._options.parameters):
                self.es.setProblemType(SLEPc.EPS.ProblemType.GHEP if symmetric else SLEPc.EPS.ProblemType.GNHEP)
            if self._is_new:  # only now, since SLEPc crashes on eps_interval with no operators
                self._is_new = False
                self.es.setOptionsPrefix(self._options.options_prefix)
                self.es.setFromOptions()
            if not self._lowest:
                self._order = list(range(self._run(self.n_evals)))
            elif self.es.getST().getType() == "sinvert":
                self._solve_lowest(A, M, symmetric)
            else:
                self.es.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
                self._order = self._ascending(self._run(self.n_evals))
        return len(self._order)

    def eigenvalue(self, i: int) -> float | complex:
        """Eigenvalue number i, from 0; complex only if it is not real."""
        value = complex(self.es.getEigenvalue(self._index(i)))
        return value if value.imag else value.real

    def eigenfunction(self, i: int) -> tuple[Function, Function]:
        """The real and imaginary parts of eigenfunction i, as in Firedrake."""
        vectors = self.es.getOperators()[0].createVecs()
        self.es.getEigenvector(self._index(i), *vectors)
        real, imaginary = (Function(self._problem._space, f"mode {i}{part}") for part in ("", " imaginary"))
        for function, vector in zip((real, imaginary), vectors, strict=True):
            function.array.reshape(-1)[self._free] = vector.array_r
        return real, imaginary

    def _index(self, i: int) -> int:
        if not 0 <= i < len(self._order):
            raise IndexError(
                f"There are {len(self._order)} eigenpairs, so no number {i}. Solve first, with more n_evals."
            )
        return self._order[i]

    def _matrix(self, form: Any, warn: bool) -> PETSc.Mat:
        whole = assembler(form, warn)()
        diagnosis.require_finite(self._problem._space, whole.getRowSum().array_r, "a matrix of the eigenproblem")
        rows = PETSc.IS().createGeneral((self._free + whole.getOwnershipRange()[0]).astype(PETSc.IntType), self._comm)
        return whole.createSubMatrix(rows, rows)

    def _run(self, count: int) -> int:
        self.es.setDimensions(count, *self._sizes)
        hint = "Raise eps_max_it or eps_ncv, ask for fewer, or give an eps_target near them that is not an eigenvalue."
        try:
            self.es.solve()
        except PETSc.Error as error:
            raise ConvergenceError(f"The eigensolve failed. {hint} SLEPc said: {error}") from error
        reason, found = self.es.getConvergedReason(), self.es.getConverged()
        if reason < 0 or (found < self.n_evals and self.es.getWhichEigenpairs() != SLEPc.EPS.Which.ALL):
            name = diagnosis.reason_name(SLEPc.EPS.ConvergedReason, reason)
            raise ConvergenceError(f"The eigensolve found {found} of {self.n_evals} eigenpairs, with {name}. {hint}")
        return found

    def _ascending(self, found: int) -> list[int]:
        return sorted(range(found), key=lambda i: complex(self.es.getEigenvalue(i)).real)[: self.n_evals]

    def _solve_lowest(self, A: PETSc.Mat, M: PETSc.Mat, symmetric: bool) -> None:
        """Invert about a shift under the spectrum. Where inertia counts eigenvalues, prove that none is missed."""
        mass, stiffness = M.getDiagonal().array_r.copy(), A.getDiagonal().array_r.copy()
        totals = combine(self._comm, [np.abs(stiffness).sum(), np.abs(mass).sum()])
        tiny = 1e-9 * totals[0] / totals[1] if totals.all() else 1.0  # clear of a zero eigenvalue, in any units
        # Constraints, as in a saddle point, add negative pivots that are no eigenvalues.
        definite = not anywhere(self._comm, np.any((mass < 0) | ((mass == 0) & (stiffness <= 0))))
        definite = definite and PETSc.Sys.hasExternalPackage("mumps") and _is_symmetric(M)
        can_count, shift = symmetric and definite, -tiny
        if self._problem._space.fields()[0][0].scheme == "collocation":
            shift += self._least_potential()
        elif definite:
            # No eigenvalue's real part lies under the spectrum of the symmetric part.
            part = A.transpose(PETSc.Mat())
            part.axpy(1.0, A)
            part.scale(0.5)
            while _count_below(part, M, shift) and shift > -1e24 * tiny:
                shift *= 8
        self.es.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        wanted = self.n_evals
        for _ in range(5):
            self.es.setTarget(shift)
            self.es.getST().setShift(shift)
            found = self._run(wanted)
            order = self._ascending(found)
            values = np.real([self.es.getEigenvalue(i) for i in range(found)])
            gaps = values[order] - shift
            if gaps[-1] > 1e4 * gaps[0] > 0:  # an eigenvalue so near the shift costs the others digits
                shift -= gaps[-1] / 100
                continue
            # A Krylov space can hold one copy of a repeated eigenvalue and overlook the others.
            edge = values[order[-1]] - 1e-6 * (values[order[-1]] - shift) - tiny / 2
            if not can_count or _count_below(A, M, edge) <= np.sum(values < edge):
                self._order = order
                return
            wanted = min(2 * wanted + 8, A.getSize()[0])
        raise ConvergenceError("The eigensolve keeps missing eigenvalues. Lower eps_tol or raise eps_ncv.")

    def _least_potential(self) -> float:
        """The least of zero and of A 1 / M 1, which bounds the spectrum of a diffusion operator plus a potential."""
        A, M = (assembler(form)().getRowSum().array_r[self._free] for form in (self._problem.A, self._problem.M))
        return float(combine(self._comm, np.min(A[M > 0] / M[M > 0], initial=0), MPI.MIN))


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    difference = matrix.transpose(PETSc.Mat())
    difference.axpy(-1.0, matrix)
    return difference.norm() <= 1e-12 * matrix.norm()


def _count_below(A: PETSc.Mat, M: PETSc.Mat, shift: float) -> int:
    """The number of eigenvalues under a shift, by Sylvester's law of inertia."""
    shifted = A.duplicate(copy=True)
    shifted.axpy(-shift, M)
    shifted.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc = PETSc.PC().create(A.comm)
    pc.setOptionsPrefix("nom_inertia_")
    pc.setOperators(shifted)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setMumpsIcntl(13, 1)  # ScaLAPACK would not report its pivots
    factor.setMumpsIcntl(14, 200)
    pc.setUp()
    count = factor.getMumpsInfog(12)
    for spent in (factor, pc, shifted):
        spent.destroy()
    return count
