"""Failures that users can mend, each with the exit status of its kind."""

from __future__ import annotations

import errno
import sys
from collections.abc import Callable

# Asks HTCondor to copy a job's checkpoint home, and start the job again.
CHECKPOINT_EXIT_STATUS = 85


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


def exit_status_of(program: str, action: Callable[[], None]) -> int:
    """Run ``action``, and turn a foreseen failure into one line on standard error and an exit status."""
    try:
        action()
    except (GrbcohError, OSError) as error:
        print(f"{program}: error: {' '.join(str(error).split())}", file=sys.stderr)
        if isinstance(error, GrbcohError):
            return error.exit_status
        return BadInput.exit_status if error.errno == errno.ENAMETOOLONG else 1
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return 130
    return 0
