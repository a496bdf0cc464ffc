"""Refusal of work that cannot fit, before anything is allocated for it."""

import os
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from nom_firedrake.runtime.parallel import Comm, refuse

LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)


def machine_memory() -> int:
    """The bytes of memory that this machine, or its container, has."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            total = min(total, int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return total


def check_fits(comm: Comm, count: float, bytes_each: float, what: str, cure: str) -> None:
    """Refuse `count` entries on this rank if the ranks of its machine cannot hold or index theirs."""
    host = os.uname().nodename
    needed = sum(size for name, size in comm.allgather((host, count * bytes_each)) if name == host)
    memory, complaint = machine_memory(), None
    if needed > memory:
        complaint = (
            f"About {count:.3g} {what} would need {needed / 1e9:.3g} GB of memory, "
            f"and this machine has {memory / 1e9:.3g} GB. {cure}"
        )
    elif count > min(LARGEST_INDEX, 2**31 - 1):
        complaint = f"About {count:.3g} {what} on one rank are more than 32-bit integers can number. {cure}"
    refuse(comm, complaint)


def check_unknowns(count: int) -> None:
    """Refuse more unknowns than PETSc can number."""
    if count > LARGEST_INDEX:
        raise ValueError(
            f"{count} unknowns are more than PETSc's integers hold ({LARGEST_INDEX}). "
            "Use fewer points or components, or build PETSc with --with-64-bit-indices."
        )
