"""Checkpoints of a run in time."""

from collections.abc import Mapping, Sequence

from nom_firedrake.checkpoints.container import read_file
from nom_firedrake.checkpoints.load import Attributes, restore_into
from nom_firedrake.checkpoints.save import save_checkpoint
from nom_firedrake.frontend.bond_function import BondFunction
from nom_firedrake.frontend.function import Function
from nom_firedrake.runtime.files import PathLike
from nom_firedrake.runtime.parallel import Array

Others = Sequence[Function | BondFunction]

_OWN = "stepper: "  # begins the names of the functions that only a stepper has use for


def save_run(
    path: PathLike, states: Sequence[Function], others: Others, clock: Attributes, own: Mapping[str, Array]
) -> None:
    """Write u, its rates, other functions, the clock, and a stepper's own arrays of u's shape."""
    functions = [Function(states[0].function_space(), _OWN + name) for name in own]
    for function, array in zip(functions, own.values(), strict=True):
        function.array[:] = array
    save_checkpoint(path, *_named(states), *others, *functions, attributes=clock)


def restore_run(path: PathLike, states: Sequence[Function], others: Others) -> tuple[Attributes, dict[str, Array]]:
    """Fill the functions from such a file, and return its clock and the stepper's own arrays."""
    with read_file(states[0].comm, path) as file:
        names, clock = [entry["name"] for entry in file.manifest["functions"]], file.manifest["attributes"]
    if not {"time", "dt", "step"} <= set(clock):
        raise ValueError(f"{path} has no time and step. Give a file from a stepper's save, or use load_checkpoint.")
    own = [Function(states[0].function_space(), name) for name in names if name.startswith(_OWN)]
    restore_into(path, [*_named(states), *others, *own])
    return clock, {function.name().removeprefix(_OWN): function.array for function in own}


def _named(states: Sequence[Function]) -> list[Function]:
    """Views of the states, under names that do not depend on how many functions a script made before them."""
    name = states[0].name()
    name = "u" if name == f"function_{states[0].count()}" else name
    views = [state.copy() for state in states]
    for view, suffix in zip(views, ("", "_t", "_tt"), strict=False):
        view.rename(name + suffix)
    return views
