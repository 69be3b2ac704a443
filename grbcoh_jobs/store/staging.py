"""Conditioned strain that reaches jobs through OSDF. Caches never notice a change, so a copy is named by its digest.

A receipt lists the digests as macros of HTCondor's, and so completes the URLs in the submit files that include it.
"""

from __future__ import annotations

import re
from pathlib import Path

from grbcoh_jobs.errors import GrbcohError
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.store.storage import RunFiles, sha256_of, write_bytes

DIGEST_LENGTH = 24


def staged_files(analysis: Analysis) -> dict[str, str]:
    """Each file that is staged, and its receipt."""
    ifos = analysis.ifos if analysis.staging_folder else ()
    near = {name: paths.receipt(ifo) for ifo in ifos for name in analysis.conditioned_files(ifo)}
    return {analysis.conditioned_file(ifo, "far"): paths.receipt(paths.far(ifo)) for ifo in ifos} | near


def digest_macro(name: str) -> str:
    """
    >>> digest_macro("work/strain/H1-whitened.h5")
    'digest_H1_whitened'
    """
    return "digest_" + re.sub(r"\W", "_", Path(name).stem)


def digest_of(path: Path) -> str:
    return sha256_of(path)[:DIGEST_LENGTH]


def receipt_line(name: str, digest: str) -> str:
    return f"{digest_macro(name)} = {digest}\n"


def publish(source: Path, staging_folder: Path) -> str:
    """Copy a file unless its copy is there and whole, and return its digest."""
    digest = digest_of(source)
    copy = staging_folder / digest / source.name
    if not copy.is_file() or digest_of(copy) != digest:
        write_bytes(copy, source.read_bytes())
    return digest


def take_delivery(analysis: Analysis, files: RunFiles) -> None:
    """HTCondor leaves what it fetches by URL at the top of the sandbox."""
    for name, receipt in staged_files(analysis).items():
        arrived, place = files.folder / Path(name).name, files.folder / name
        if arrived.is_file() and (files.folder / receipt).is_file():
            if receipt_line(name, digest_of(arrived)) not in (files.folder / receipt).read_text():
                raise GrbcohError(f"{name} came through OSDF cut short or changed; the next try fetches it again")
            place.parent.mkdir(parents=True, exist_ok=True)
            arrived.replace(place)
