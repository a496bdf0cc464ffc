from nom_firedrake.operators.graph import Stencil
from nom_firedrake.runtime.parallel import Array

def apply(stencil: Stencil, u: Array) -> Array: ...
def apply_transpose(stencil: Stencil, flux: Array, out: Array, first: int) -> None: ...
def hourglass_forces(stencil: Stencil, u: Array, component: int) -> Array: ...
def matrix_rows(
    stencil: Stencil,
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
