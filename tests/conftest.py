import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

# Importing Firedrake hands the command line to PETSc, which would warn of pytest's arguments as unused options.
del sys.argv[1:]

# A shell starts a background job with Ctrl-C ignored, and the tests of interrupts need it.
signal.signal(signal.SIGINT, signal.default_int_handler)

FOLDERS = sorted({path.parent for path in Path(__file__).parent.rglob("*.py")})

# Taken before MPI starts in this process and adds variables that would confuse a second launcher.
ENVIRONMENT = {
    **os.environ,
    "MPLBACKEND": "Agg",
    "OMPI_MCA_mpi_yield_when_idle": "1",  # there may be more ranks than free cores
    "PYTHONPATH": os.pathsep.join(filter(None, [*map(str, FOLDERS), os.environ.get("PYTHONPATH")])),
}


def run_python(arguments, folder, ranks=None):
    """The standard output of Python run in a folder, under mpiexec if given a number of ranks."""
    launcher = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "mpi4py"] if ranks else [sys.executable]
    done = subprocess.run(
        [*launcher, *map(str, arguments)], cwd=folder, env=ENVIRONMENT, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def mpi(tmp_path):
    """Runs source code on some ranks in the test's folder, and gives its standard output."""

    def run(ranks, source, *arguments):
        script = tmp_path / "script.py"
        script.write_text(textwrap.dedent(source))
        return run_python([script, *arguments], tmp_path, ranks)

    return run
