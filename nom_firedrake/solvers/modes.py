"""Null spaces and rigid-body modes. A mode is an ``(owned points, components)`` array."""

from collections.abc import Sequence
from itertools import combinations
from typing import TypeAlias

import numpy as np
from firedrake import MixedVectorSpaceBasis, VectorSpaceBasis
from petsc4py import PETSc

from nom_firedrake.forms.pointwise import Interpolator, Value
from nom_firedrake.runtime.parallel import Array, Comm, combine
from nom_firedrake.spaces.space import Space

Basis: TypeAlias = VectorSpaceBasis | MixedVectorSpaceBasis | PETSc.NullSpace | Value | Sequence[Value] | None


def given_modes(V: Space, basis: Basis) -> list[Array]:
    """The modes of Firedrake's kinds of basis, of a `PETSc.NullSpace`, or of a list of functions or expressions."""
    shape = V.geometry.layout.owned, V.width
    if basis is None:
        return []
    if isinstance(basis, MixedVectorSpaceBasis):
        modes = []
        for field, part in zip(V, basis, strict=True):
            for mode in given_modes(field, part) if isinstance(part, VectorSpaceBasis) else []:
                modes.append(np.zeros(shape))
                modes[-1][:, field.columns] = mode
        return modes
    if isinstance(basis, VectorSpaceBasis):
        basis = basis.nullspace()
    if isinstance(basis, PETSc.NullSpace):
        if any(vector.getSize() != V.dim() for vector in basis.getVecs()):
            raise ValueError("The null space is of another space than the problem. Make its vectors in that one.")
        return [np.ones(shape)] * basis.hasConstant() + [v.array_r.reshape(shape).copy() for v in basis.getVecs()]
    items = basis if isinstance(basis, tuple | list) else [basis]
    return [np.broadcast_to(Interpolator(V, item)(), shape).copy() for item in items]


def rigid_modes(V: Space) -> list[Array]:
    """The constant in each component, and the rotations of each field that is a vector in space."""
    geometry = V.geometry
    centre = combine(V.comm, np.ones(geometry.layout.owned) @ geometry.points) / geometry.layout.total
    x = geometry.points - centre
    modes = [np.tile(unit, (len(x), 1)) for unit in np.eye(V.width)]
    for field, (_, start, _) in zip(V, V.fields(), strict=True):
        for a, b in combinations(range(geometry.dim), 2) if field.value_shape == (geometry.dim,) else ():
            modes.append(np.zeros_like(modes[0]))
            modes[-1][:, start + a], modes[-1][:, start + b] = -x[:, b], x[:, a]
    return modes


def inner(comm: Comm, a: Array, b: Array) -> float:
    """The dot product over all ranks."""
    return comm.allreduce(float(np.vdot(a, b)))


def orthonormal(comm: Comm, modes: list[Array]) -> list[Array]:
    """An orthonormal basis of the modes' span, by Gram-Schmidt in their order."""
    basis: list[Array] = []
    for mode in modes:
        before = inner(comm, mode, mode)
        for other in basis * 2:
            mode = mode - inner(comm, other, mode) * other
        after = inner(comm, mode, mode)
        if after > 1e-16 * before:
            basis.append(mode / np.sqrt(after))
    return basis


def petsc_nullspace(comm: Comm, modes: list[Array]) -> PETSc.NullSpace | None:
    """The modes' span, or None if that is empty."""
    arrays = [np.ascontiguousarray(mode) for mode in orthonormal(comm, modes)]
    vectors = [PETSc.Vec().createWithArray(a.reshape(-1), (a.size, None), a.shape[1], comm) for a in arrays]
    return PETSc.NullSpace().create(vectors=vectors, comm=comm) if vectors else None


def noise(V: Space, seed: int) -> Array:
    """A mode of numbers from -1 to 1 with no pattern, the same on any number of ranks."""
    layout = V.geometry.layout
    keys = np.arange(layout.start * V.width, (layout.start + layout.owned) * V.width, dtype=np.uint64)
    keys += np.uint64(seed * V.dim() + 1)
    for _ in range(2):
        keys *= np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return (keys / 2.0**63 - 1).reshape(layout.owned, V.width)
