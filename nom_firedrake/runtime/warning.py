"""Warnings that point at the user's own line."""

import sys
import warnings

_LIBRARIES = {"nom_firedrake", "firedrake", "pyadjoint", "contextlib", "functools"}


def warn(message: str) -> None:
    """Warn on this rank, at the innermost line that is not a library's. Python shows a warning once for each line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
