"""Downloads that resume, retry, and are whole before they get their name."""

from __future__ import annotations

import fcntl
import sys
from collections.abc import Callable
from contextlib import suppress
from http.client import responses
from pathlib import Path
from time import sleep
from typing import TypeVar
from urllib.parse import urlsplit

import requests
from urllib3 import Retry
from urllib3.exceptions import InvalidHeader

from grbcoh_jobs.errors import GrbcohError
from grbcoh_jobs.settings import ServiceSettings

ResultT = TypeVar("ResultT")
FIRST_PAUSE_S, NOTICED_PAUSE_S = 1.0, 5
PIECE_BYTES = 2**16
_WORTH_RETRYING = (408, 416, *range(500, 600))


def when_unthrottled(request: Callable[[], ResultT], patience_s: float) -> ResultT:
    """Wait as long as a server asks. That is no failure, and so uses up no retry; urllib3 has no limit in seconds."""
    retry, waited_s = Retry(total=None, backoff_factor=FIRST_PAUSE_S), 0.0
    while True:
        try:
            return request()
        except requests.HTTPError as error:
            reply, asked_s = error.response, None
            with suppress(InvalidHeader):
                asked_s = retry.get_retry_after(reply.raw)
            if reply.status_code != 429 and (reply.status_code != 503 or asked_s is None):
                raise
            retry, host = retry.increment(), urlsplit(reply.url).netloc
            pause_s = max(asked_s or retry.get_backoff_time(), FIRST_PAUSE_S)
            if (waited_s := waited_s + pause_s) > patience_s:
                raise GrbcohError(
                    f"{host} is throttling requests ({reply.status_code}), for {waited_s:.0f} s or more; "
                    f"try again later, or raise services.throttle_patience_s from {patience_s:g}"
                ) from error
            if pause_s >= NOTICED_PAUSE_S:
                print(f"{host} is throttling requests; waiting {pause_s:.0f} s", file=sys.stderr)
            sleep(pause_s)


def _cause(error: requests.RequestException) -> str:
    if error.response is not None and (status := error.response.status_code) >= 400:
        return f"the server answered {status} {responses.get(status, '')}".strip()
    causes: dict[type, str] = {
        requests.exceptions.SSLError: "its certificate is not trusted",
        requests.exceptions.ProxyError: "the proxy does not let it through",
        requests.Timeout: "no answer came in time",
        requests.ConnectionError: "it cannot be reached, or stopped answering",
        requests.JSONDecodeError: "its reply is not JSON",
        ValueError: "that is no web address",
    }
    return next((cause for kind, cause in causes.items() if isinstance(error, kind)), "its reply broke off")


def with_retries(what: str, request: Callable[[], ResultT], services: ServiceSettings) -> ResultT:
    """urllib3's policy, around a whole call. On a session it would miss a body that breaks off, and dqsegdb2."""
    retry = Retry(services.retries, status_forcelist=_WORTH_RETRYING, backoff_factor=FIRST_PAUSE_S)
    while True:
        try:
            return when_unthrottled(request, services.throttle_patience_s)
        except requests.RequestException as error:
            is_refused = error.response is not None and not retry.is_retry("GET", error.response.status_code)
            if is_refused or not retry.total:
                raise GrbcohError(f"{what} failed ({_cause(error)}); check the server and try again") from error
            (retry := retry.increment()).sleep()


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
            with_retries(f"downloading {url}", lambda: _append_rest(url, partial, services.timeout_s), services)
            partial.replace(target)
