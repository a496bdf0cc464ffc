"""The generated loop that evaluates nodes of an `Arithmetic` over a quadrature."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal, NamedTuple

from nom_firedrake.forms.compiler import Compiled
from nom_firedrake.forms.quadrature import Quadrature
from nom_firedrake.forms.terminals import Read, Source, Terminals
from nom_firedrake.runtime.parallel import Array


class Write(NamedTuple):
    """A node that is weighted and added to a target's column, in the row of the point, its partner or the bond."""

    target: Hashable
    width: int
    column: int
    row: Literal["i", "j", "e"]
    node: int


class Inputs:
    """The arrays of a form's sources as they are now, each worked out once. Collective."""

    def __init__(self, terminals: Terminals) -> None:
        self._geometry, self.constants = terminals.geometry, terminals.constant_values()
        self._arrays: dict[tuple[Source, bool], Array] = {}

    def get(self, source: Source, ghosts: bool) -> Array:
        """A source's rows for the owned points, and for the ghosts if asked."""
        geometry = self._geometry
        if source.sites is not None:
            return source.sites.x if source.kind == "x" else geometry.volumes[source.sites.points]
        if source.kind in ("x", "volume"):
            return geometry.x if source.kind == "x" else geometry.local_volumes
        if (source, ghosts) not in self._arrays:
            sampler = source.samplers[0]
            if ghosts:
                array = geometry.layout.gather(self.get(source, False))
            elif source.function is not None:
                array = sampler.read(source.function)
            else:
                assert sampler.operators is not None
                array = sampler.operators.hourglass_product(
                    sampler.sites, *(c.stencil().weights for c in source.samplers)
                )
            self._arrays[source, ghosts] = array
        return self._arrays[source, ghosts]


class Kernel:
    """Adds ``weight * node`` to the targets at each point, site, boundary piece or live bond of a quadrature."""

    def __init__(
        self, terminals: Terminals, quadrature: Quadrature, writes: list[Write], weighted: bool = True
    ) -> None:
        self._geometry, self._quadrature = terminals.geometry, quadrature
        self._sources: dict[Source, str] = {}
        self._far: set[Source] = set()
        self._targets = {target: f"out{k}" for k, target in enumerate(dict.fromkeys(w.target for w in writes))}
        arithmetic, names, statements = terminals.arithmetic, {}, []
        for count, node in enumerate(arithmetic.schedule(write.node for write in writes)):
            names[node] = f"t{count}"
            read = arithmetic.inputs.get(node)
            code = self._read(read) if isinstance(read, Read) else arithmetic.code(node, names)
            statements.append(f"const double t{count} = {code};")

        def place(write: Write) -> str:
            return f"{self._targets[write.target]}[{write.row} * {write.width} + {write.column}]"

        body = ["for (int64_t k = begin; k < end; ++k) {", "const int64_t i = points[k];"]
        if quadrature.bonds is None:
            body += [*statements, *(f"{place(w)} += weights[k] * {names[w.node]};" for w in writes)]
        else:
            near = [write for write in writes if write.row == "i"]
            body += [
                *(f"double sum{k} = 0;" for k in range(len(near))),
                "for (int64_t e = indptr[i] + 1; e < indptr[i + 1]; ++e) {",
                "if (alive && !alive[e]) continue;",
                "const int64_t j = indices[e];",
                f"const double weight = {'weights[k] * volumes[j]' if weighted else 1};",
                *statements,
                *(f"sum{k} += weight * {names[w.node]};" for k, w in enumerate(near)),
                *(f"{place(w)} += weight * {names[w.node]};" for w in writes if w.row != "i"),
                "}",
                *(f"{place(w)} += sum{k};" for k, w in enumerate(near)),
            ]
        parameters = [
            ("const int", "points"),
            ("const int64_t", "indptr"),
            ("const int", "indices"),
            ("const uint8_t", "alive"),
            *(
                ("const double", name)
                for name in ("weights", "volumes", "constants", "period", *self._sources.values())
            ),
            *(("double", name) for name in self._targets.values()),
        ]
        self._compiled = Compiled(self._geometry.comm, parameters, [*body, "}"])

    def _read(self, read: Read) -> str:
        source = read.source
        array = self._sources.setdefault(source, f"in{len(self._sources)}")
        row = "k" if source.kind == "normal" else "i"
        near, far = (f"{array}[{index} * {source.width} + {read.column}]" for index in (row, "j"))
        if not read.far:
            return near
        self._far.add(source)
        if source.kind == "x" and self._geometry.period[read.column]:
            return f"{far} - period[{read.column}] * nearbyint(({far} - {near}) / period[{read.column}])"
        return far

    def prepare(self) -> None:
        """Build the stencils that the kernel reads through, so that the number of ghosts is settled. Collective."""
        for source in self._sources:
            for sampler in source.samplers:
                if sampler.degree > 0:
                    sampler.stencil()

    def __call__(self, inputs: Inputs, targets: Mapping[Any, Array]) -> None:
        """Run. Collective."""
        quadrature, geometry = self._quadrature, self._geometry
        arrays: dict[str, Array | None] = {name: targets[target] for target, name in self._targets.items()}
        for source, name in self._sources.items():
            arrays[name] = quadrature.normals if source.kind == "normal" else inputs.get(source, source in self._far)
        arrays |= {"points": quadrature.points, "weights": quadrature.weights, "constants": inputs.constants}
        arrays |= {"volumes": geometry.local_volumes, "period": geometry.period}
        arrays |= {"indptr": None, "indices": None, "alive": None}
        if quadrature.bonds is not None:
            quadrature.bonds.follow_breaks()
            support = quadrature.bonds.support
            arrays |= {"indptr": support.graph.indptr, "indices": support.graph.indices, "alive": support.alive}
        self._compiled(0, len(quadrature.points), arrays)
