from typing import Any

from nom_firedrake.runtime.parallel import Array

def apply(stencil: Any, u: Array) -> Array: ...
def apply_transpose(stencil: Any, flux: Array, out: Array, first: int) -> None: ...
def hourglass_forces(stencil: Any, u: Array, component: int) -> Array: ...
def matrix_rows(
    stencil: Any,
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
