"""The errors of PETSc and SLEPc, in words."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from firedrake import ConvergenceError
from petsc4py import PETSc

#: PETSc's codes for zero pivots, floating point, outside libraries and no convergence, and SLEPc's for a breakdown.
_NUMERICAL = (71, 72, 76, 81, 82, 91, 95)


@contextmanager
def explained(hint: str = "Check the problem and the solver's options.") -> Iterator[None]:
    """Raise an error of PETSc's as a failure to converge, with a hint, or else as a refusal of the options."""
    try:
        yield
    except (PETSc.Error, SystemError) as raised:
        error = raised if isinstance(raised, PETSc.Error) else raised.__cause__  # as slepc4py raises it
        if not isinstance(error, PETSc.Error):
            raise
        words = _words(error) or str(error)
        if error.ierr in _NUMERICAL:
            raise ConvergenceError(f"PETSc gave up: {words}. {hint}") from None
        raise ValueError(f"PETSc cannot use these options here: {words}. Change solver_parameters.") from None


def _words(error: PETSc.Error) -> str:
    """The message without the call stack."""
    lines = [re.sub(r"^\[ *\d+\] ", "", line) for line in str(error).splitlines()[1:]]
    return ". ".join(line.rstrip(". ") for line in lines if line and not re.match(r"\w+\(\) at ", line))
