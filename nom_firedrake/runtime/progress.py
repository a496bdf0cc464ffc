"""Heavy steps as PETSc log events, and as progress on a terminal."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc
from tqdm import tqdm

_PATIENCE = 1.0  # seconds before anything is shown
_showing = threading.Lock()


def on_terminal() -> bool:
    """Whether this rank is the one that shows progress, and someone is watching."""
    return MPI.COMM_WORLD.rank == 0 and sys.stderr is not None and sys.stderr.isatty()


def progress_bar(title: str, **options: Any) -> tqdm:
    """A bar that appears only if the work lasts, and leaves no trace."""
    return tqdm(desc=title, delay=_PATIENCE, leave=False, **options)


@contextmanager
def stage(event: str, title: str) -> Iterator[None]:
    """Log a set-up step as a PETSc event, and show its title and age on a terminal while it lasts."""
    with PETSc.Log.Event(event):
        if not on_terminal() or not _showing.acquire(blocking=False):
            yield
            return
        finished = threading.Event()
        bar = progress_bar(title, bar_format="{desc}: {elapsed}", miniters=0)

        def tick() -> None:
            while not finished.wait(0.25):
                bar.update(0)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            finished.set()
            clock.join()
            bar.close()
            _showing.release()
