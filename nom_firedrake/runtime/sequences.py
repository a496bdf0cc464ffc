"""Unions that keep their order, which must be the same on every rank."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

_Item = TypeVar("_Item", bound=Hashable)


def joined(groups: Iterable[Iterable[_Item]]) -> tuple[_Item, ...]:
    """The items of some groups, each once."""
    return tuple(dict.fromkeys(item for group in groups for item in group))
