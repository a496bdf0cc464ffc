from collections.abc import Iterable

from nom_firedrake.runtime.parallel import Array

def split(
    x: Array,
    period: Array,
    simplices: Array,
    cells: Array,
    centres: Array,
    sheets: Iterable[tuple[Array, Array, Array, int]],
    tolerance: float,
) -> tuple[Array, Array, Array, Array, Array, Array]: ...
