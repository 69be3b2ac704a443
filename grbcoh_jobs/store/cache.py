"""The user's cache of banks. An entry is a folder, named by a digest of all that its files depend on."""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from grbcoh_jobs.errors import DamagedFile
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.store.storage import write_bytes

# Each version of grbcoh makes its own, so those that were used longest ago must go.
MOST_ENTRIES = 12


def entry_folder(analysis: Analysis) -> Path:
    assert analysis.cache_entry
    return Path(analysis.cache_entry.folder, "banks", analysis.cache_entry.key)


def is_whole(analysis: Analysis) -> bool:
    """Whether the entry has every file, each with its checksums and its key."""
    files = analysis.files(entry_folder(analysis))
    try:
        for name in analysis.prepared_files:
            files.verify(name)
    except (DamagedFile, OSError):
        return False
    with suppress(OSError):  # another user's cache may be read all the same
        os.utime(files.folder)
    return True


def share(names: Sequence[str], source: Path, target: Path) -> None:
    """As hard links, which take no space and outlast the emptying of either folder; across disks, as copies."""
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        partial = (target / name).with_name(f".{Path(name).name}.{os.getpid()}.partial")
        try:
            partial.hardlink_to(source / name)
        except OSError:
            write_bytes(target / name, (source / name).read_bytes())
        else:
            partial.replace(target / name)
            partial.unlink(missing_ok=True)  # renaming leaves both, if they were one file already


def keep(analysis: Analysis, run_folder: Path) -> None:
    share(analysis.prepared_files, run_folder, folder := entry_folder(analysis))
    os.utime(folder)
    for stale in sorted(folder.parent.iterdir(), key=lambda entry: entry.stat().st_mtime)[:-MOST_ENTRIES]:
        shutil.rmtree(stale, ignore_errors=True)
