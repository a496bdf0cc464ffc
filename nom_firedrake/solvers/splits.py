"""The fields of a mixed space as the splits of PETSc's fieldsplit preconditioners, to any depth."""

import numpy as np
from petsc4py import PETSc

from nom_firedrake.runtime.parallel import Array, anywhere
from nom_firedrake.solvers import modes
from nom_firedrake.solvers.options import Options
from nom_firedrake.spaces.space import Space


class Splits:
    """As in Firedrake, ``pc_fieldsplit_0_fields`` counts among the fields of the block that is being split.

    Args:
        null, near: the modes of the null space and of the near null space. Each split gets its part of them.
    """

    def __init__(self, V: Space, options: Options, null: list[Array], near: list[Array]) -> None:
        self._space, self._options, self._null, self._near = V, options, null, near
        self._waiting: list[tuple[PETSc.PC, list[list[Space]]]] = []

    def start(self, pc: PETSc.PC) -> None:
        """Tell the outermost preconditioner its splits, if it has any."""
        self._waiting = []
        if self._space.is_mixed:
            self._split(pc, list(self._space))

    def finish(self, ksp: PETSc.KSP, A: PETSc.Mat, P: PETSc.Mat) -> None:
        """Tell the inner ones theirs. They exist only once the outer one is set up, so the matrices must be ready."""
        if self._waiting:
            ksp.setOperators(A, P)
        while self._waiting:
            pc, groups = self._waiting[0]
            pc.setUp()
            del self._waiting[0]
            solvers = list(pc.getFieldSplitSubKSP())
            if self._options.get(f"{self._prefix(pc)}pc_fieldsplit_type") == "schur":  # A00 may have two more
                solvers, groups = [*solvers, pc.getFieldSplitSchurGetSubKSP()[0]], [*groups, groups[0]]
            for solver, fields in {s.handle: (s, g) for s, g in zip(solvers, groups, strict=True)}.values():
                if len(fields) > 1:
                    self._split(solver.getPC(), fields)

    def _prefix(self, pc: PETSc.PC) -> str:
        return (pc.getOptionsPrefix() or "").removeprefix(self._options.prefix)

    def _split(self, pc: PETSc.PC, fields: list[Space]) -> None:
        if pc.getType() != "fieldsplit":
            return
        V, prefix, groups = self._space, self._prefix(pc), self._groups(self._prefix(pc), fields)
        components = V.unknowns.components()
        components = components[present := np.isin(components, self._columns(fields))]
        first = V.comm.exscan(len(components)) or 0
        for name, group in groups.items():
            columns = self._columns(group)
            mine = np.isin(components, columns)
            rows = PETSc.IS().createGeneral((first + np.flatnonzero(mine)).astype(PETSc.IntType), V.comm)
            block = 1 if any(field.is_real for field in group) else len(columns)
            rows.setBlockSize(block)
            within = np.flatnonzero(present)[mine]
            null = [mode for mode in self._null if not anywhere(V.comm, np.delete(mode, within).any())]
            for key, some in {"nullspace": null, "nearnullspace": self._near}.items():
                rows.compose(key, modes.petsc_nullspace(V.comm, [m.take(within).reshape(-1, block) for m in some]))
            pc.setFieldSplitIS((name, rows))
        inner = (key for key in self._options if key.startswith(f"{prefix}fieldsplit_") and key.endswith("pc_type"))
        if any(self._options.get(key) == "fieldsplit" for key in inner):
            self._waiting.append((pc, list(groups.values())))

    def _groups(self, prefix: str, fields: list[Space]) -> dict[str, list[Space]]:
        """The fields of each split, by its name."""
        groups: dict[str, list[Space]] = {}
        while (key := f"{prefix}pc_fieldsplit_{len(groups)}_fields") in self._options:
            numbers = [number.strip("()[] ") for number in self._options.get(key).split(",")]
            if not all(number.isdigit() and int(number) < len(fields) for number in numbers):
                raise ValueError(f'{key} must list fields from 0 to {len(fields) - 1}, as in "0,1".')
            groups[str(len(groups))] = [fields[int(number)] for number in numbers]
        if groups:
            return groups
        # A field's split goes by its name or by its number in the whole space, or else by its place in this block.
        choices = [f.name or str(f.index) for f in fields], [str(f.index) for f in fields], map(str, range(len(fields)))
        named = [list(names) for names in choices]
        names = max(named, key=lambda names: len(set(names)) // len(names) * (1 + self._uses(prefix, names)))
        return {name: [field] for name, field in zip(names, fields, strict=True)}

    def _uses(self, prefix: str, names: list[str]) -> int:
        return sum(key.startswith(tuple(f"{prefix}fieldsplit_{name}_" for name in names)) for key in self._options)

    def _columns(self, fields: list[Space]) -> list[int]:
        return [field.offset - self._space.offset + k for field in fields for k in range(field.width)]
