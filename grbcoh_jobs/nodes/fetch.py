"""Downloads one strain file into the cache, and links it into the run folder. It runs on the submit host."""

from __future__ import annotations

import fcntl
import hashlib
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import cycle
from pathlib import Path

from grbcoh_jobs.errors import GrbcohError
from grbcoh_jobs.products import Run
from grbcoh_jobs.store.storage import link_to
from grbcoh_jobs.strain.download import download
from grbcoh_jobs.strain.files import is_whole

TURN_PAUSE_S = 0.5


@contextmanager
def _in_turn(cache: Path, at_once: int) -> Iterator[None]:
    """Runs that share a cache share its turns, which their separate DAGMans could not arrange."""
    cache.mkdir(parents=True, exist_ok=True)
    for turn in cycle(range(at_once)):
        with (cache / f"turn-{turn}.lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(TURN_PAUSE_S)
                continue
            yield
            return


def main(run: Run, index: int, at_once: int = 0) -> None:
    file, services = run.analysis.strain_files[index], run.analysis.settings.services
    cached = Path(services.cache_folder, hashlib.sha256(file.source.encode()).hexdigest()[:8], Path(file.path).name)
    # A damaged copy in the cache gets a fresh download at once.
    for _ in range(1 + cached.exists()):
        with _in_turn(Path(services.cache_folder), at_once) if at_once else nullcontext():
            download(file.source, cached, services)
        if is_whole(file, cached):
            break
        cached.unlink(missing_ok=True)
    else:
        raise GrbcohError(f"the download is not whole, and was dropped: {file.source}; the next try fetches it again")
    link_to(run.files.folder / file.path, cached)
