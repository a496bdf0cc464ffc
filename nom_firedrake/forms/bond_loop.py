"""The C of a loop over bonds, which works on several at once."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from nom_firedrake.forms.compiler import Compiled
from nom_firedrake.forms.inputs import Inputs
from nom_firedrake.forms.lanes import LANES, QUAD
from nom_firedrake.forms.quadrature import Quadrature
from nom_firedrake.forms.simplify import Ends, Simplifier
from nom_firedrake.forms.sources import Read, Source, Write
from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.operators.graph import Graph
from nom_firedrake.runtime.parallel import Array

_ITEMS = "{0}_here = (const {1}*)items({0}_here, entries - first, sizeof({1}), {0}_spare);"

_EACH_LIVE = "for (int l = 0; l < LANES; ++l) if (live[l]) { const int64_t e = first + l, j = indices[e];"

_FAILING = """const Mask failing = live & ({0}_of.all != 0);
live &= ~failing;
if (__builtin_expect(any(failing), 0))
    for (int l = 0; l < LANES; ++l) if (failing[l] && {1}[0]++ < {1}[1]) {1}[{1}[0] + 1] = first + l;"""


class BondLoop:
    """Evaluates writes whose nodes are a simplifier's.

    What depends on the near end alone is worked out before a point's bonds. What depends on the far end alone is
    worked out once for each point, into a table that the loop reads by rows.

    Args:
        weighted: whether the writes take the weight of the near point as a factor.
        stored: nodes that are not worked out, but read from an array with a value for each entry.
    """

    def __init__(
        self,
        geometry: Geometry,
        simplifier: Simplifier,
        writes: list[Write],
        weighted: bool,
        stored: Sequence[int] = (),
    ) -> None:
        self._geometry, self._arithmetic, self._weight = geometry, simplifier.arithmetic, "weights[k] * " * weighted
        self._targets = {target: f"out{k}" for k, target in enumerate(dict.fromkeys(w.target for w in writes))}
        self._stored = {node: f"stored{k}" for k, node in enumerate(stored)}
        self._sources: dict[tuple[Source, bool], str] = {}
        order = self._arithmetic.schedule((write.node for write in writes), stored)
        self._names = {node: f"t{count}" for count, node in enumerate([*stored, *order])}
        near, far, both = (
            [node for node in order if simplifier.ends(node) in ends]
            for ends in ((Ends.NEITHER, Ends.NEAR), (Ends.FAR,), (Ends.BOTH,))
        )
        used = {operand for node in both for operand in self._arithmetic.operation(node)[1]} | {w.node for w in writes}
        columns = [node for node in far if node in used]
        self._width = -(-len(columns) // QUAD) * QUAD
        body = [*self._table(columns), *self._loop(writes, near, columns, [*stored, *both])]
        lists = {self._targets[write.target] for write in writes if write.row == "failing"}
        reals = "weights", "constants", "period", *self._sources.values(), *self._stored.values()
        parameters = [("const int64_t", "sizes"), ("const int64_t", "indptr"), ("const uint8_t", "alive")]
        parameters += [("const int", "points"), ("const int", "indices"), ("double", "table")]
        parameters += [("const double", name) for name in reals]
        parameters += [("int64_t" if name in lists else "double", name) for name in self._targets.values()]
        self._compiled = Compiled(geometry.comm, parameters, body, LANES)

    def _statement(self, node: int) -> str:
        read = self._arithmetic.inputs.get(node)
        if node in self._stored:
            code = f"{self._stored[node]}_here[l]"
        elif isinstance(read, Read):
            code = self._sources.setdefault((read.source, read.far), f"in{len(self._sources)}")
            place = f"[{'ij'[read.far]} * {read.source.width} + {read.column}]"
            code += "_here[l]" if read.source.kind == "bond" else place
        else:
            code = self._arithmetic.code(node, self._names)
        return f"const double {self._names[node]} = {code};"

    def _table(self, columns: list[int]) -> list[str]:
        return [
            "for (int64_t j = 0; j < sizes[0]; ++j) {",
            *map(self._statement, self._arithmetic.schedule(columns)),
            *(f"table[j * {self._width} + {c}] = {self._names[node]};" for c, node in enumerate(columns)),
            "}",
        ]

    def _loop(self, writes: list[Write], near: list[int], columns: list[int], both: list[int]) -> list[str]:
        point, bond = [*map(self._statement, near)], [*map(self._statement, both)]
        on_bonds = [name for (source, _), name in self._sources.items() if source.kind == "bond"]
        arrays = [("indices", "int"), *((name, "double") for name in (*on_bonds, *self._stored.values()))]
        values = dict.fromkeys(self._names[write.node] for write in writes)
        sums = dict.fromkeys(self._names[write.node] for write in writes if write.row == "i")
        scattered = self._additions(writes, ("j", "e"), "{}_of.at[l]")
        return [
            "const int64_t entries = sizes[1];",
            "for (int64_t k = begin; k < end; ++k) {",
            "const int64_t i = points[k], stop = indptr[i + 1];",
            *point,
            *(f"Pack {name}_sum = {{0}};" for name in sums),
            "for (int64_t first = indptr[i] + 1; first < stop; first += LANES) {",
            *(f"{kind} {name}_spare[LANES]; const {kind}* {name}_here = {name} + first;" for name, kind in arrays),
            "uint64_t bytes;",
            "if (__builtin_expect(first + LANES <= stop, 1)) bytes = living(alive, first, LANES);",
            "else {",
            "bytes = living(alive, first, entries - first) & ~(~(uint64_t)0 << 8 * (stop - first));",
            *(_ITEMS.format(*array) for array in arrays),
            "}",
            "if (!bytes) continue;",
            f"Lanes far[{self._width or 1}], {', '.join(f'{name}_of' for name in values)};",
            *(f"fetch(far + {c}, table + {c}, {self._width}, indices_here);" for c in range(0, self._width, QUAD)),
            "#pragma omp simd",
            "for (int l = 0; l < LANES; ++l) {",
            *(f"const double {self._names[node]} = far[{c}].at[l];" for c, node in enumerate(columns)),
            *bond,
            *(f"{name}_of.at[l] = {name};" for name in values),
            "}",
            "Mask live = spread(bytes);",
            *(_FAILING.format(self._names[w.node], self._targets[w.target]) for w in writes if w.row == "failing"),
            *(f"{name}_sum += only({name}_of.all, live);" for name in sums),
            *([_EACH_LIVE, *scattered, "}"] if scattered else []),
            "}",
            *self._additions(writes, ("i",), "across({}_sum)"),
            "}",
        ]

    def _additions(self, writes: list[Write], rows: tuple[str, ...], value: str) -> list[str]:
        return [
            f"{self._targets[w.target]}[{w.row} * {w.width} + {w.column}] += "
            f"{self._weight}{value.format(self._names[w.node])};"
            for w in writes
            if w.row in rows
        ]

    def __call__(
        self, points: Quadrature, graph: Graph, alive: Array | None, inputs: Inputs, given: Mapping[Hashable, Array]
    ) -> None:
        """Run on the live entries of some points' rows, with the targets and each ``("stored", node)``. Collective."""
        size = self._geometry.layout.size
        arrays: dict[str, Array | None] = {name: given[key] for key, name in self._targets.items()}
        arrays |= {name: given["stored", node] for node, name in self._stored.items()}
        arrays |= {name: inputs.get(*source) for source, name in self._sources.items()}
        table = np.empty(size * self._width + 8)
        arrays |= {"table": table[-table.ctypes.data % 64 // 8 :], "sizes": np.array([size, len(graph.indices)])}
        arrays |= {"points": points.points, "weights": points.weights, "constants": inputs.constants}
        arrays |= {"indptr": graph.indptr, "indices": graph.indices, "alive": alive, "period": self._geometry.period}
        self._compiled(0, len(points.points), arrays)
