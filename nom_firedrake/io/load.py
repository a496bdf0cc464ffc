"""Clouds from files, which the first rank reads."""

from typing import Any

from nom_firedrake.geometry.arrays import Inside, completed, from_first_rank
from nom_firedrake.io.read import read_body
from nom_firedrake.runtime.parallel import Comm
from nom_firedrake.runtime.progress import stage
from nom_firedrake.spaces.constructors import FunctionSpace
from nom_firedrake.spaces.function import Function


def cloud_from_file(
    cls: Any, comm: Comm, path: Any, inside: Inside = None, length_scale: float | None = None, **options: Any
) -> Any:
    """The cloud of a mesh file or a table of particles."""
    with stage("NOMReadFile", f"Reading {path}"):
        body = from_first_rank(comm, lambda: completed(read_body(path, **options), inside, length_scale))
    return cls._from_body(comm, body)


def point_data(cloud: Any) -> dict[str, Function]:
    """The values that came with a cloud's points, as functions."""
    functions = {}
    for name, values in cloud._geometry.data.items():
        functions[name] = Function(FunctionSpace(cloud)._with_shape(values.shape[1:]), name)
        functions[name].values = values
    return functions
