"""Failures that users can mend, each with the exit status of its kind."""

from __future__ import annotations

import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from grbcoh_jobs.console import outlasting_readers

# Asks HTCondor to copy a job's checkpoint home, and start the job again.
CHECKPOINT_EXIT_STATUS = 85
CUT_SHORT = "it is cut short or damaged"


class GrbcohError(Exception):
    """A job failed. The message is one line that names the cause and the mend."""

    exit_status = 1


class BadInput(GrbcohError):
    """An argument, setting or file of the user's is wrong."""

    exit_status = 2


class DamagedFile(BadInput):
    """A file that another node made is missing, cut short or from another run. Trying again would not help."""


class NotAnalysable(GrbcohError):
    """The burst has no usable data."""

    exit_status = 3


class Malformed(ValueError):
    """What is wrong inside a file, in words for users. The reader that catches it adds the file's name and the mend."""


@contextmanager
def refusal_means(cause: str, *kinds: type[Exception]) -> Iterator[None]:
    """Around a library's call that reads, and nothing else: code of ours in here would have its bugs blamed on a file.

    A failure of the system, like a missing file, stays what it is.
    """
    try:
        yield
    except kinds as error:
        # An address that damage has made absurd is an invalid argument to the system.
        if is_of_system(error) and getattr(error, "errno", None) not in (errno.EINVAL, errno.EOVERFLOW):
            raise
        raise Malformed(cause) from error


def is_of_system(error: Exception) -> bool:
    """Libraries raise `OSError` too, but without a number."""
    return isinstance(error, OSError) and bool(error.errno)


@contextmanager
def faults_as(failure: Callable[[str], GrbcohError]) -> Iterator[None]:
    """Around the reading of one file. ``failure`` is given the cause of what is `Malformed`, or the system's."""
    try:
        yield
    except Malformed as error:
        raise failure(str(error)) from error
    except OSError as error:
        if not error.errno:  # a library's, whose words speak of its insides
            raise
        raise failure(os.strerror(error.errno).lower()) from error


def cannot_read(what: object, mend: str) -> AbstractContextManager[None]:
    """`faults_as`, for a file of the user's."""
    return faults_as(lambda cause: BadInput(f"cannot read {what} ({cause}); {mend}"))


@contextmanager
def placing_faults(place: object) -> Iterator[None]:
    """Say where a value stands, if it is refused."""
    try:
        yield
    except BadInput as error:
        raise BadInput(f"{place}: {error}") from error


def describe_bug(error: Exception) -> str:
    """
    >>> describe_bug(KeyError("snr"))
    "a fault in grbcoh itself (KeyError: 'snr')"
    """
    return f"a fault in grbcoh itself ({type(error).__name__}: {' '.join(str(error).split())})"


def _status_after(program: str, action: Callable[[], None]) -> int:
    try:
        try:
            action()
        finally:
            sys.stdout.flush()
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return 130
    except MemoryError:
        raise
    except Exception as error:
        if not (isinstance(error, GrbcohError) or is_of_system(error)):
            error.add_note(f"{program}: error: {describe_bug(error)}; please report it, with the trace above")
            raise
        print(f"{program}: error: {' '.join(str(error).split())}", file=sys.stderr)
        if isinstance(error, GrbcohError):
            return error.exit_status
        return BadInput.exit_status if getattr(error, "errno", None) == errno.ENAMETOOLONG else 1
    return 0


def exit_status_of(program: str, action: Callable[[], None], ends_with_reader: bool = False) -> int:
    """Run ``action``, and turn a foreseen failure into one line on standard error and an exit status.

    Any other keeps its trace, and says that it is ours.
    """
    with outlasting_readers(ends_with_reader):
        return _status_after(program, action)
