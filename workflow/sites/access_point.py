"""What the machine that submits says of itself: its token issuer, and the user's folder in OSDF."""

from __future__ import annotations

import getpass
import os
import subprocess
from contextlib import suppress
from functools import lru_cache
from glob import glob
from pathlib import Path
from time import monotonic
from typing import Literal

PATIENCE_S = 20
# A campaign asks for each burst, but a listener may outlive the machine's configuration.
ANSWER_STANDS_S = 300


def _configured(name: str) -> str | None:
    """Empty if HTCondor has no such setting, and None where there is no HTCondor to ask."""
    return _answer(name, frozenset(os.environ.items()), monotonic() // ANSWER_STANDS_S)


@lru_cache(maxsize=8)
def _answer(name: str, _environment: frozenset[tuple[str, str]], _period: float) -> str | None:
    with suppress(OSError, subprocess.TimeoutExpired):
        asked = subprocess.run(["condor_config_val", name], capture_output=True, text=True, timeout=PATIENCE_S)
        if "Not defined" in asked.stdout + asked.stderr:
            return ""
        if not asked.returncode:
            return asked.stdout.strip()
    return None


def token_issuer() -> Literal["vault", "access-point"] | None:
    """An IGWN access point has one of the two."""
    if (own := _configured("LOCAL_CREDMON_ISSUER")) is None:
        return None
    return "access-point" if own else "vault"


def scopes_need_handle() -> bool:
    """IGWN's guide names scopes without a handle, which the storer of HTCondor 23.9 and 25.7 refuses.

    It has no version, and trying it would start a login, so its text has to tell.
    """
    with suppress(OSError):
        return b"require a handle" in Path(_configured("SEC_CREDENTIAL_STORER") or os.devnull).read_bytes()
    return False


def own_folder(parents: str) -> str:
    """The folder of the user's name in one that matches the pattern ``parents``; empty if none can be written to."""
    with suppress(KeyError, OSError):  # a container's user may have no name
        found = (os.path.join(parent, getpass.getuser()) for parent in sorted(glob(parents)))
        return next((folder for folder in found if os.access(folder, os.W_OK)), "")
    return ""
