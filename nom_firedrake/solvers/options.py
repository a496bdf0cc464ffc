"""PETSc options: the command line over `solver_parameters` over the defaults."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from nom_firedrake.forms.analysis import FormAnalysis
from nom_firedrake.spaces.space import Space

#: By dimension, the unknowns up to which factorisation is the default.
_SMALL = {1: float("inf"), 2: 60_000, 3: 12_000}
FACTORS = ("lu", "cholesky")


class Options(OptionsManager):
    """A solver's options, which without a prefix are PETSc's unprefixed ones."""

    def __init__(self, parameters: dict[str, Any] | None, prefix: str | None) -> None:
        super().__init__(dict(parameters or {}), prefix or "")

    def get(self, key: str, default: Any = None) -> Any:
        """An option's value."""
        return self.parameters.get(key, default)

    def defaults(self, **values: Any) -> None:
        """Set the options that the user has not."""
        for key, value in values.items():
            self.set_default_parameter(key, value)

    @contextmanager
    def hidden(self, key: str) -> Iterator[None]:
        """Keep from PETSc an option whose value only this package knows, and leave it there for other solvers."""
        name, database = self.options_prefix + key, self.options_object
        value, given = self.parameters.pop(key), key not in self.to_delete
        self.to_delete.discard(key)
        del database[name]
        try:
            yield
        finally:
            if given:
                database[name] = value
                database.getString(name)  # so that -options_left counts it as used


def use_factorisation(options: Options, singular: bool, prefix: str = "") -> None:
    """Default to MUMPS, which pivots and runs in parallel, where PETSc has it."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        options.defaults(**{f"{prefix}pc_factor_mat_solver_type": "mumps"})
    if options.get(f"{prefix}pc_factor_mat_solver_type") == "mumps":
        options.defaults(**{f"{prefix}mat_mumps_icntl_14": 200})
        if singular:
            options.defaults(**{f"{prefix}mat_mumps_icntl_24": 1, f"{prefix}mat_mumps_cntl_3": 1e-11})


def choose_linear_solver(
    options: Options, analysis: FormAnalysis, singular: bool, matrix_free: bool, exact: bool
) -> bool:
    """Fill in the linear solver, and say whether that is multigrid of our choosing.

    `exact` says whether the preconditioner is made from the operator itself, so that its factors solve the problem.
    """
    V = analysis.spaces[0]
    chosen = False
    if matrix_free:
        options.defaults(pc_type="jacobi")
    elif options.get("pc_type") is None and options.get("ksp_type", "preonly") == "preonly":
        # Algebraic multigrid is for second-order operators on one field.
        suits = not V.is_mixed and all(s[0].sampler.degree < 2 for group in analysis.groups for s in group.terms)
        chosen = suits and V.dim() > _SMALL[V.geometry.dim] and options.get("ksp_type") is None
        options.defaults(pc_type="gamg" if chosen else "lu")
    if options.get("pc_type") in FACTORS:
        options.defaults(ksp_type="preonly" if exact else "gmres")
        use_factorisation(options, singular)
    if options.get("ksp_type") != "preonly":
        options.defaults(ksp_rtol=1e-10)
    if options.get("pc_type") == "gamg":
        options.defaults(pc_gamg_low_memory_threshold_filter=True)
        pairs = {
            (g.quadrature.bonds, *((s.sampler, s.far) for s in slots)) for g in analysis.groups for slots in g.terms
        }
        if pairs == {(bonds, b, a) for bonds, a, b in pairs} and options.get("pc_gamg_threshold") is None:
            options.defaults(pc_gamg_graph_symmetrize=False)  # the pattern is symmetric already
        if V.geometry.dim < 3:
            # Rows already reach the neighbours' neighbours, so GAMG need not square the graph.
            options.defaults(pc_gamg_aggressive_coarsening=0)
    if chosen:
        options.defaults(ksp_max_it=400)
    return chosen


def split_fields(pc: PETSc.PC, options: Options, V: Space, nullspaces: Any) -> None:
    """Tell a fieldsplit preconditioner the fields, or the groups that ``pc_fieldsplit_0_fields`` and so on name.

    `nullspaces` takes a split's columns and gives the null space and the near null space that lie within them.
    """
    if pc.getType() != "fieldsplit" or not V.is_mixed:
        return
    groups = [str(fields) for k in range(len(V)) if (fields := options.get(f"pc_fieldsplit_{k}_fields")) is not None]
    layout = V.geometry.layout
    for number, group in enumerate(groups or map(str, range(len(V)))):
        fields = [V.fields()[int(field)] for field in group.split(",")]
        columns = sorted(column for _, start, stop in fields for column in range(start, stop))
        first = np.arange(layout.start, layout.start + layout.owned, dtype=PETSc.IntType) * V.width
        rows = PETSc.IS().createGeneral((first[:, None] + np.array(columns, PETSc.IntType)).ravel(), V.comm)
        rows.setBlockSize(len(columns))
        for name, nullspace in zip(("nullspace", "nearnullspace"), nullspaces(columns), strict=True):
            rows.compose(name, nullspace)
        pc.setFieldSplitIS((str(number), rows))
