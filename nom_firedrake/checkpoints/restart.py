"""Checkpoints of a run in time."""

from collections.abc import Sequence

from nom_firedrake.checkpoints.load import Attributes, restore_into
from nom_firedrake.checkpoints.save import save_checkpoint
from nom_firedrake.frontend.function import Function
from nom_firedrake.runtime.files import PathLike


def save_run(path: PathLike, states: Sequence[Function], others: Sequence[Function], clock: Attributes) -> None:
    """Write u, its rates, other functions, and the time, the step's length and its number."""
    save_checkpoint(path, *_named(states), *others, attributes=clock)


def restore_run(path: PathLike, states: Sequence[Function], others: Sequence[Function]) -> Attributes:
    """Fill the functions from such a file, and return its clock."""
    return restore_into(path, [*_named(states), *others])


def _named(states: Sequence[Function]) -> list[Function]:
    """Views of the states, under names that do not depend on how many functions a script made before them."""
    name = states[0].name()
    name = "u" if name == f"function_{states[0].count()}" else name
    views = [state.copy() for state in states]
    for view, suffix in zip(views, ("", "_t", "_tt"), strict=False):
        view.rename(name + suffix)
    return views
