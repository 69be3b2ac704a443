"""Downloads that resume, retry, and are whole before they get their name."""

from __future__ import annotations

import fcntl
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import requests

from grbcoh_jobs.errors import GrbcohError
from grbcoh_jobs.settings import ServiceSettings

ResultT = TypeVar("ResultT")
FIRST_PAUSE_S = 1.0
PIECE_BYTES = 2**16
_WORTH_RETRYING = (408, 416, 429)


def with_retries(what: str, request: Callable[[], ResultT], retries: int) -> ResultT:
    """Try a request until it works, pausing longer each time. A refusal is final."""
    for attempt in range(retries + 1):
        try:
            return request()
        except requests.RequestException as error:
            status = 500 if error.response is None else error.response.status_code
            if attempt == retries or (status < 500 and status not in _WORTH_RETRYING):
                raise GrbcohError(f"{what} failed ({error}); check the server and try again") from error
            time.sleep(FIRST_PAUSE_S * 2**attempt)
    raise ValueError("retries is negative")


def _append_rest(url: str, partial: Path, timeout_s: float) -> None:
    held = partial.stat().st_size
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={held}-"} if held else {})
    with requests.get(url, headers=headers, stream=True, timeout=timeout_s) as reply:
        if reply.status_code == 416:  # what is held is no beginning of this file
            partial.write_bytes(b"")
        reply.raise_for_status()
        with partial.open("ab" if reply.status_code == 206 else "wb") as file:
            for piece in reply.iter_content(PIECE_BYTES):
                file.write(piece)


def download(url: str, target: Path, services: ServiceSettings) -> None:
    """Bring ``url`` to ``target``, unless it is there. Jobs that want the same file wait for each other."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f"{target.name}.partial")
    with target.with_name(f"{target.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            partial.touch()
            with_retries(f"downloading {url}", lambda: _append_rest(url, partial, services.timeout_s), services.retries)
            partial.replace(target)
