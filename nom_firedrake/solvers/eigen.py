"""Eigenproblems on SLEPc."""

import numpy as np
import ufl
from petsc4py import PETSc
from slepc4py import SLEPc

from nom_firedrake.forms.constraints import Conditions, Constraints
from nom_firedrake.frontend.function import Function
from nom_firedrake.runtime.collective import collective
from nom_firedrake.runtime.errors import NotFiredrakes, UnsupportedError
from nom_firedrake.runtime.taping import refuse_annotation
from nom_firedrake.solvers.defaults import FACTORS, use_factorisation
from nom_firedrake.solvers.options import Options, Parameters
from nom_firedrake.solvers.problems import check_form
from nom_firedrake.solvers.python_solvers import settle_python_solvers
from nom_firedrake.solvers.refusals import refuse_unsafe
from nom_firedrake.solvers.spectra.pairs import Kind, Pairs, Which, converged
from nom_firedrake.solvers.spectra.pencil import Pencil
from nom_firedrake.solvers.spectra.search import Search
from nom_firedrake.solvers.spelling import refuse_unknown
from nom_firedrake.solvers.supervisor import Supervisor
from nom_firedrake.spaces.space import require_space
from nom_firedrake.stabilisation.checks import check_penalties
from nom_firedrake.stabilisation.equations import stabilise_pencil

_STEERING = ("eps_largest", "eps_smallest", "eps_target", "eps_all", "eps_interval", "eps_which", "rg_type")
_KRYLOV = ("krylovschur", "arnoldi", "lanczos", "subspace", "power")
_UNRANKED = (Which.ALL, Which.LARGEST_IMAGINARY, Which.SMALLEST_IMAGINARY, Which.TARGET_IMAGINARY, Which.USER)


class LinearEigenproblem(NotFiredrakes):
    """Find u and lambda such that ``A(u, v) = lambda M(u, v)`` for all v. M is by default the mass form.

    Fixed unknowns are left out of the matrices, so the conditions bring no eigenvalues; their values do not matter.

    Args:
        A, M: forms with a test and a trial function.
        bcs: none, one or several `DirichletBC`.
        bc_shift, restrict: Firedrake's, which change nothing on a cloud.

    >>> V = nom.FunctionSpace(nom.PointCloud.from_mesh(IntervalMesh(200, pi)))
    >>> u, v = TrialFunction(V), TestFunction(V)
    >>> string = nom.LinearEigenproblem(u.dx(0) * v.dx(0) * dx + nom.hourglass(u, v, 2), bcs=nom.DirichletBC(V, 0, 1))
    >>> solver = nom.LinearEigensolver(string, n_evals=1)
    >>> solver.solve(), round(solver.eigenvalue(0), 3)  # sin(x / 2)
    (1, 0.25)
    """

    @collective()
    def __init__(
        self, A: ufl.Form, M: ufl.Form | None = None, bcs: Conditions = None, bc_shift: float = 0, restrict: bool = True
    ) -> None:
        if not isinstance(A, ufl.Form) or len(A.arguments()) != 2:
            raise ValueError("A must be a form with a test and a trial function.")
        v, u = A.arguments()
        V = require_space(v.ufl_function_space(), "nom.LinearEigenproblem")
        self.A, self.M = A, ufl.inner(u, v) * ufl.dx if M is None else M
        check_form(self.A, V, 2, "A")
        check_form(self.M, V, 2, "M")
        self.A, self.M = stabilise_pencil(self.A, self.M)
        self.constraints = Constraints(V, bcs)
        self.bcs, self.output_space = self.constraints.bcs, V


class LinearEigensolver:
    """The lowest `n_evals` eigenpairs in ascending order, or those that SLEPc's options ask for.

    If M is indefinite or negative, as in buckling, there is no lowest. It then gives those nearest to zero, the nearest
    first.

    Args:
        problem: a `LinearEigenproblem`.
        n_evals: how many eigenpairs to find.
        solver_parameters: SLEPc's options, such as ``eps_target``.
        options_prefix: the prefix of this solver's options on the command line.
        ncv, mpd: the greatest sizes of SLEPc's subspace and of its projected problem.

    Attributes:
        es: the SLEPc solver.

    >>> V = nom.FunctionSpace(nom.PointCloud.from_mesh(IntervalMesh(200, pi)))
    >>> a = nom.stabilise(TrialFunction(V).dx(0) * TestFunction(V).dx(0) * dx)
    >>> solver = nom.LinearEigensolver(nom.LinearEigenproblem(a, bcs=nom.DirichletBC(V, 0, (1, 2))), 3)
    >>> [round(solver.eigenvalue(i), 2) for i in range(solver.solve())]  # of sin(n x)
    [1.0, 4.0, 9.0]
    """

    @collective()
    def __init__(
        self,
        problem: LinearEigenproblem,
        n_evals: int,
        *,
        solver_parameters: Parameters | None = None,
        options_prefix: str | None = None,
        ncv: int | None = None,
        mpd: int | None = None,
    ) -> None:
        if not isinstance(problem, LinearEigenproblem):
            raise ValueError("nom.LinearEigensolver needs a nom.LinearEigenproblem.")
        V, options = problem.constraints.space, Options(solver_parameters, options_prefix)
        self._problem, self._options, self._supervisor = problem, options, Supervisor(V.comm, options)
        unknowns = V.dim() - V.comm.allreduce(len(problem.constraints.fixed))
        self.n_evals = int(options.number("eps_nev", n_evals))
        if not 0 < self.n_evals <= unknowns:
            raise ValueError(f"n_evals must be from 1 to the {unknowns} free unknowns, not {self.n_evals}.")
        self._ncv, self._mpd = int(options.number("eps_ncv", ncv or 0)), int(options.number("eps_mpd", mpd or 0))
        refuse_unsafe(options, ("eps_", "st_"))
        settle_python_solvers(options)
        refuse_unknown(options, "eps")
        if options.get("eps_type") == "ciss" and "rg_type" not in options:
            raise UnsupportedError("eps_type ciss needs a region. Give rg_type, or use eps_interval without it.")
        self._is_steered = any(key.startswith(_STEERING) for key in options)
        krylov = options.get("eps_type", "krylovschur") in _KRYLOV
        if "eps_interval" in options:
            options.defaults(st_type="sinvert", st_ksp_type="preonly", st_pc_type="cholesky", st_mat_mumps_icntl_13=1)
        if krylov and "st_type" not in options and options.flag("eps_smallest_magnitude"):
            options.remove("eps_smallest_magnitude")
            options.override(eps_target=0)
        if krylov and (not self._is_steered or any(key.startswith("eps_target") for key in options)):
            options.defaults(st_type="sinvert")
        if options.get("st_pc_type", "lu") in FACTORS and krylov:
            use_factorisation(options, V, False, "st_")
        options.defaults(eps_tol=1e-10)
        options.remove("eps_hermitian", "eps_gen_hermitian", "eps_non_hermitian")  # the matrices tell
        if options.get("st_matmode") == "inplace":
            options.remove("st_matmode")  # A is needed afterwards
        self.es = SLEPc.EPS().create(V.comm)
        self._supervisor.keep_callbacks(self.es)
        self._is_new, self._pairs = True, Pairs(np.empty(0), np.empty((0, 0)))

    @collective()
    def solve(self) -> int:
        """Solve, and return how many eigenpairs there are; raise `ConvergenceError` if fewer than were asked for.

        >>> V = nom.FunctionSpace(nom.PointCloud.from_mesh(IntervalMesh(200, pi)))
        >>> a = nom.stabilise(TrialFunction(V).dx(0) * TestFunction(V).dx(0) * dx)
        >>> solver = nom.LinearEigensolver(nom.LinearEigenproblem(a, bcs=nom.DirichletBC(V, 0, (1, 2))), 3)
        >>> solver.solve()
        3
        """
        refuse_annotation(
            "An eigenvalue solve", "The Rayleigh quotient of its mode then has the eigenvalue's gradient."
        )
        problem, es, supervisor = self._problem, self.es, self._supervisor
        self._pairs = self._pairs.take(np.empty(0, int))
        with supervisor.signals, PETSc.Log.Event("NOMEigensolve"):
            PETSc.garbage_cleanup(es.comm)
            check_penalties(problem.A)
            with supervisor.running(es):
                pencil = Pencil(problem.A, problem.M, problem.constraints)
                es.setOperators(pencil.A, pencil.M)
                hermitian = pencil.is_hermitian and not self._options.flag("eps_gen_non_hermitian")
                es.setProblemType(Kind.GHEP if hermitian else Kind.GNHEP)
                if self._is_new:  # only now, since SLEPc crashes on eps_interval with no operators
                    es.setOptionsPrefix(self._options.prefix)
                    es.setFromOptions()
                    self._is_new, self._interval = False, es.getInterval()
                supervisor.signals.deliver()
                pairs = self._find(pencil)
            self._pairs, self._free = pairs, pencil.free
        return len(pairs.values)

    def eigenvalue(self, i: int) -> float | complex:
        """Eigenvalue number i, from 0; complex only if it is not real.

        Args:
            i: its place among those that `solve` found.

        >>> V = nom.FunctionSpace(nom.PointCloud.from_mesh(IntervalMesh(200, pi)))
        >>> a = nom.stabilise(TrialFunction(V).dx(0) * TestFunction(V).dx(0) * dx)
        >>> solver = nom.LinearEigensolver(nom.LinearEigenproblem(a, bcs=nom.DirichletBC(V, 0, (1, 2))), 3)
        >>> _ = solver.solve()
        >>> round(solver.eigenvalue(1), 2)  # of sin(2 x)
        4.0
        """
        value = complex(self._pairs.values[self._checked(i)])
        return value if value.imag else value.real

    @collective()
    def eigenfunction(self, i: int) -> tuple[Function, Function]:
        """The real and imaginary parts of eigenfunction i, as in Firedrake.

        Args:
            i: its place among those that `solve` found, from 0.

        >>> V = nom.FunctionSpace(nom.PointCloud.from_mesh(IntervalMesh(200, pi)))
        >>> a = nom.stabilise(TrialFunction(V).dx(0) * TestFunction(V).dx(0) * dx)
        >>> solver = nom.LinearEigensolver(nom.LinearEigenproblem(a, bcs=nom.DirichletBC(V, 0, (1, 2))), 3)
        >>> _ = solver.solve()
        >>> real, imaginary = solver.eigenfunction(0)  # a multiple of sin(x)
        >>> round(float(real.at(pi / 6) / real.at(pi / 2)), 3)
        0.5
        """
        vector, V = self._pairs.vectors[self._checked(i)], self._problem.constraints.space
        real, imaginary = Function(V, f"mode {i}"), Function(V, f"mode {i} imaginary")
        for function, part in ((real, vector.real), (imaginary, vector.imag)):
            values = np.zeros(V.sizes[0])
            values[self._free] = part
            function.set_unknowns(values)
        return real, imaginary

    def _checked(self, i: int) -> int:
        count = len(self._pairs.values)
        if not 0 <= i < count:
            raise IndexError(f"There are {count} eigenpairs, so no number {i}. Solve first, with more n_evals.")
        return i

    def _find(self, pencil: Pencil) -> Pairs:
        es, transform = self.es, self.es.getST().getType()
        if es.getWhichEigenpairs() == Which.ALL:
            if es.getType() == "krylovschur" and not pencil.is_hermitian:
                raise UnsupportedError("eps_interval needs a symmetric A and a positive M. Give eps_target instead.")
            if "eps_interval" in self._options:  # a free body has eigenvalues at zero, where no end of it may lie
                low, high = self._interval
                es.setInterval(low or -1e-10 * pencil.scale, high or 1e-10 * pencil.scale)
            self._size(pencil)
            return converged(es, 0)
        if self.n_evals > pencil.finite:
            raise ValueError(f"M is singular, and leaves at most {pencil.finite} eigenvalues. Ask for fewer.")
        self._size(pencil)
        lowest = not self._is_steered and pencil.has_positive_mass
        if not self._is_steered and transform == "sinvert":
            es.setWhichEigenpairs(Which.TARGET_MAGNITUDE)
            es.setTarget(pencil.floor() if lowest else 0)
        elif not self._is_steered:
            es.setWhichEigenpairs(Which.SMALLEST_REAL if lowest else Which.SMALLEST_MAGNITUDE)
        if transform == "sinvert":
            es.getST().setShift(
                self._options.number("st_shift", es.getTarget()) if self._is_steered else es.getTarget()
            )
        if es.getType() in _KRYLOV and transform in ("shift", "sinvert") and es.getWhichEigenpairs() not in _UNRANKED:
            pairs = Search(es, pencil, self.n_evals, lowest)()
        else:
            pairs = converged(es, self.n_evals)
        return pairs.take(np.argsort(pairs.values.real, kind="stable")[: self.n_evals]) if lowest else pairs

    def _size(self, pencil: Pencil) -> None:
        """A Krylov space cannot be wider than the rank of M, nor be narrower than the number of pairs."""
        count, ncv = self.n_evals, self._ncv
        if 0 < ncv <= count < pencil.finite:
            raise ValueError(f"ncv is {ncv}, and must be more than the {count} eigenpairs. Raise it or leave it out.")
        if pencil.finite < min(pencil.A.getSize()[0], ncv or max(2 * count, count + 15)):
            ncv = max(pencil.finite, count + 1)
        self.es.setDimensions(count, ncv or PETSc.DETERMINE, self._mpd or PETSc.DETERMINE)
