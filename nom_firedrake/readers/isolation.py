"""Running a library's reader in a child process, where a crash or an endless loop cannot take the run with it."""

import faulthandler
import os
import pickle
import resource
import signal
import warnings
from collections.abc import Callable
from typing import BinaryIO, TypeVar

from nom_firedrake.readers.file_mesh import damaged

_Result = TypeVar("_Result")


def isolated(read: Callable[[], _Result], seconds: int, library: str) -> _Result:
    """What a function returns or raises, if it ends within so many seconds of processor time. It must not use MPI."""
    source, sink = os.pipe()
    with open(source, "rb") as answers, open(sink, "wb") as answer:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of threads, whose locks the child does not take
            child = os.fork()
        if child == 0:
            try:
                answers.close()
                _answer(read, seconds, answer)
            finally:
                os._exit(0)
        answer.close()
        try:
            result, error = pickle.load(answers)
        except (EOFError, pickle.UnpicklingError):
            raise damaged(f"{library} crashed on it, or did not finish in {seconds} s") from None
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    if error is not None:
        raise error
    return result


def _answer(read: Callable[[], object], seconds: int, answer: BinaryIO) -> None:
    faulthandler.disable()
    for number in signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}:
        signal.signal(number, signal.SIG_DFL)  # PETSc's handlers would abort all ranks
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        outcome: tuple[object, Exception | None] = read(), None
    except Exception as error:
        outcome = None, error
    pickle.dump(outcome, answer, pickle.HIGHEST_PROTOCOL)
    answer.flush()
