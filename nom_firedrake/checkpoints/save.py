"""Writing a cloud and its functions to a checkpoint. The layout is in docs/output.md."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nom_firedrake.checkpoints.bonds import bond_rows
from nom_firedrake.checkpoints.container import write_file
from nom_firedrake.checkpoints.supports import describe_support
from nom_firedrake.frontend.bond_function import BondFunction
from nom_firedrake.frontend.cloud import PointCloud
from nom_firedrake.frontend.function import Function
from nom_firedrake.frontend.items import cloud_and_functions
from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.runtime.files import PathLike
from nom_firedrake.runtime.parallel import Array, together
from nom_firedrake.runtime.progress import stage


def save_checkpoint(
    path: PathLike, *items: Function | BondFunction | PointCloud, attributes: Mapping[str, float | str] | None = None
) -> None:
    """Save a cloud with all that it holds, and functions on it or its bonds by name, for `load_checkpoint`. Collective.

    A write that fails or is killed leaves the previous file whole.

    Args:
        path: the file.
        items: functions and bond functions on one cloud, with different names; or a cloud alone.
        attributes: numbers and strings to keep by name, such as the time. The first rank's are saved.

    >>> cloud = nom.PointCloud.from_mesh(UnitSquareMesh(4, 4))
    >>> V = nom.FunctionSpace(cloud)
    >>> u = nom.Function(V, name="u").interpolate(SpatialCoordinate(cloud)[0])
    >>> nom.save_checkpoint("state.h5", u, attributes={"time": 2.5})
    >>> nom.load_checkpoint("state.h5").attributes
    {'time': 2.5}
    """
    cloud, functions, on_bonds = sort_items(items, "save_checkpoint")
    with together(cloud.comm):
        check_names([*functions, *on_bonds])
        plain = _plain({} if attributes is None else attributes)
    with stage("NOMSaveCheckpoint", f"Writing {path}"):
        manifest, arrays = _cloud(cloud.geometry)
        spaces = [u.function_space() for u in functions] + [f.function_space() for f in on_bonds]
        supports = list(dict.fromkeys(V.operators for W in spaces for V in W if not V.is_real))
        manifest |= {"attributes": plain, "supports": [describe_support(s) for s in supports], "functions": []}
        arrays |= {f"radii/{k}": s.request[0] for k, s in enumerate(supports) if s.request[0] is not None}
        for k, u in enumerate(functions):
            fields = [
                {
                    "name": str(field.name()),
                    "support": None if V.is_real else supports.index(V.operators),
                    "shape": list(V.value_shape),
                }
                for field, V in zip(u.subfunctions, u.function_space(), strict=True)
            ]
            manifest["functions"].append(
                {"name": str(u.name()), "mixed": u.function_space().is_mixed, "fields": fields}
            )
            arrays[f"functions/{k}"] = u.array
        manifest["bond_functions"] = []
        for k, f in enumerate(on_bonds):
            V = f.function_space()
            support = supports.index(V.operators)
            manifest["bond_functions"].append({"name": str(f.name()), "support": support, "shape": list(V.value_shape)})
            arrays |= {f"bonds/{support}": bond_rows(f), f"bond_functions/{k}": f.values}
        write_file(cloud.comm, path, manifest, arrays)


def sort_items(items: Sequence[object], purpose: str) -> tuple[PointCloud, list[Function], list[BondFunction]]:
    """The one cloud of some items, the functions at its points, and those on its bonds."""
    others = [item.function_space().mesh() if isinstance(item, BondFunction) else item for item in items]
    on_bonds = {id(item): item for item in items if isinstance(item, BondFunction)}
    return *cloud_and_functions(others, purpose), list(on_bonds.values())


def check_names(functions: Sequence[Function | BondFunction]) -> None:
    """Raise unless the functions' names differ."""
    for name, count in Counter(str(u.name()) for u in functions).items():
        if count > 1:
            raise ValueError(f"{count} functions are named {name!r}, and a checkpoint finds them by name. Rename one.")


def _plain(attributes: Mapping[str, object]) -> dict[str, object]:
    if not isinstance(attributes, Mapping):
        raise ValueError(f"attributes must be a dictionary, not a {type(attributes).__name__}.")
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in attributes.items()}
    for name, value in plain.items():
        if not isinstance(name, str) or not isinstance(value, int | float | str):
            raise ValueError(
                f"The attribute {name!r} is a {type(value).__name__}. Give real numbers and strings, under names "
                "that are strings; for a Constant c, float(c)."
            )
    return plain


def _cloud(geometry: Geometry) -> tuple[dict[str, Any], dict[str, Array]]:
    """A cloud's part of the manifest, and this rank's rows of its arrays."""
    labels, rows = geometry.labels, geometry.layout.numbers
    manifest = {
        "period": geometry.period.tolist(),
        "cells": geometry.cells is not None,
        "cut": geometry.cut is not None,
        "regions": [int(number) for number in labels.regions],
        "boundaries": [int(number) for number in labels.boundaries],
        "point_sets": [int(number) for number in labels.point_sets],
        "labels": {name: [kind, int(number)] for name, (kind, number) in labels.names.items()},
        "data": list(geometry.data),
        "outline": list(geometry.outline),
        "cracks": [vertices.tolist() for vertices in geometry.cracks],
    }
    broken = geometry.breaks.pairs()
    arrays = {
        "points": geometry.points,
        "numbers": geometry.numbers.astype(np.int64),
        "volumes": geometry.uncut_volumes,
        "breaks": np.unique(broken[broken[:, 0] < broken[:, 1]], axis=0),
    }
    if geometry.cut is not None:
        arrays["cut_volumes"] = geometry.volumes
    if geometry.cells is not None:
        mine = geometry.owns(geometry.cells)
        arrays["cells"] = rows[geometry.cells[mine]]
        arrays |= {f"regions/{k}": mask[mine].astype(np.uint8) for k, mask in labels.regions.items()}
        arrays |= {f"boundaries/{k}": rows[facets[geometry.owns(facets)]] for k, facets in labels.boundaries.items()}
    arrays |= {f"point_sets/{k}": mask.astype(np.uint8) for k, mask in labels.point_sets.items()}
    arrays |= {f"data/{k}": values for k, values in enumerate(geometry.data.values())}
    arrays |= {f"outline/{name}": rows for name, rows in geometry.outline.items()}
    return manifest, arrays
