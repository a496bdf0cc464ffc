from nom_firedrake.runtime.parallel import Array

class Fit:
    def __init__(
        self,
        x: Array,
        period: Array,
        volumes: Array,
        indptr: Array,
        indices: Array,
        weights: Array | None,
        power: int,
        alive: Array | None,
        parent: Array,
        axis: Array,
    ) -> None: ...
    def check(self, rows: Array) -> tuple[Array, Array, Array, Array]: ...
    def derivatives(self, rows: Array, valid: Array, combinations: Array, out: Array) -> None: ...
    def hourglass(self, rows: Array, valid: Array, out: Array) -> None: ...

def correct(
    indptr: Array,
    indices: Array,
    volumes: Array,
    hourglass: Array,
    target: Array,
    zones: Array,
    block: int,
    gradient: Array,
) -> None: ...
