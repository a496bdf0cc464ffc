from typing import Protocol

from nom_firedrake.runtime.parallel import Array

class _Stencil(Protocol):
    weights: Array

def apply(stencil: _Stencil, u: Array) -> Array: ...
def apply_transpose(stencil: _Stencil, flux: Array, out: Array, first: int) -> None: ...
def hourglass_forces(stencil: _Stencil, u: Array, component: int) -> Array: ...
def matrix_rows(
    stencil: _Stencil,
    numbers: Array,
    width: int,
    starts: Array,
    slot: Array,
    component: Array,
    factor: Array,
    indptr: Array,
    columns: Array,
    values: Array,
) -> None: ...
def transpose(indptr: Array, indices: Array, columns: int) -> tuple[Array, Array, Array]: ...
def find(indptr: Array, indices: Array, rows: Array, columns: Array) -> Array: ...
