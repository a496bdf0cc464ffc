"""A warning for keys of `solver_parameters` that no PETSc object could have read.

That an option went unused is no proof of a slip: multigrid's are idle under LU, and some are read only if a solve takes
a step. So a key must also be unknown to PETSc's libraries, which hold the names of their options as text.
"""

import re
from difflib import get_close_matches
from functools import cache
from pathlib import Path

from petsc4py import PETSc

from nom_firedrake.runtime.warning import warn
from nom_firedrake.solvers.options import Options

#: Those that Python reads, here or in Firedrake.
_OURS = {"mat_type", "pmat_type", "sub_mat_type", "sub_pmat_type", "appctx"}
#: Optional libraries, whose options a PETSc that was built without them does not know.
_PACKAGES = {"hypre", "ml", "hpddm", "amgx", "spai", "parms", "superlu", "mkl", "pastix", "strumpack", "mumps"}
_PACKAGES |= {"umfpack", "cholmod", "klu", "spqr", "cusparse", "sundials", "primme", "blopex", "arpack", "feast"}


def warn_of_misspelt(options: Options, rank: int) -> None:
    """Call it after a solve."""
    if rank or any(options.get(key) == "python" for key in options):  # a Python class may have keys of its own
        return
    for key in options.unused():
        if key not in _OURS and _known_names() and not _is_known(key):
            close = _nearest(key)
            cure = f"Did you mean {close!r}?" if close else "Check its spelling in PETSc's manual."
            warn(f"PETSc has no option {key!r}, so it was ignored. {cure}")


def _endings(key: str) -> list[str]:
    """The key, and what is left of it after each of the prefixes that it might have."""
    words = key.lower().split("_")
    return ["_".join(words[k:]) for k in range(max(len(words) - 1, 1))]


def _is_known(key: str) -> bool:
    if any(not PETSc.Sys.hasExternalPackage(word) for word in _PACKAGES.intersection(key.split("_"))):
        return True
    # Names with a number in them are put together as they are read.
    return any(end in _known_names() or re.sub(r"\d+", "%d", end) in _known_names() for end in _endings(key))


def _nearest(key: str) -> str | None:
    for cutoff in (0.9, 0.8):
        for end in _endings(key):
            for name in get_close_matches(end, sorted(_known_names() | _OURS), 1, cutoff):
                return key[: -len(end)] + name
    return None


@cache
def _known_names() -> frozenset[str]:
    """The names in the libraries that this process has loaded; none where the system does not list those."""
    maps = Path("/proc/self/maps")
    paths = (
        set(re.findall(r"/.*/lib(?:petsc|slepc)[^/\s]*\.so[.\d]*$", maps.read_text(), re.M)) if maps.exists() else ()
    )
    names = (name for path in paths for name in re.findall(rb"-([a-z][\w%]*_[\w%]*)\0", Path(path).read_bytes()))
    return frozenset(name.decode().lower().replace("%ld", "%d") for name in names)
