"""What the series of all formats share."""

from math import isfinite
from typing import SupportsFloat


def check_mode(mode: str) -> str:
    """The mode of a series, if it is one."""
    if mode not in ("w", "a"):
        raise ValueError(f"mode is {mode!r}. Give 'w' to start a series or 'a' to go on with one.")
    return mode


def checked_time(time: SupportsFloat | None) -> float | None:
    """The time of a step as a finite number, if it is given."""
    if time is not None and not isfinite(float(time)):
        raise ValueError(f"The time of a step must be finite, not {float(time)}.")
    return None if time is None else float(time)


def comes_before(earlier: float, time: float) -> bool:
    """Whether a restart at a time keeps a step. A time that was summed in another order may differ by rounding."""
    return earlier < time - 1e-12 * abs(time)
