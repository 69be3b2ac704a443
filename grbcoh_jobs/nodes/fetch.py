"""Downloads one strain file into the cache, and links it into the run folder. It runs on the submit host."""

from __future__ import annotations

import hashlib
from pathlib import Path

from grbcoh_jobs.errors import BadInput, GrbcohError
from grbcoh_jobs.products import Run
from grbcoh_jobs.strain.download import download
from grbcoh_jobs.strain.files import read_part


def main(run: Run, index: int) -> None:
    file, services = run.analysis.strain_files[index], run.analysis.settings.services
    cached = Path(services.cache_folder, hashlib.sha256(file.source.encode()).hexdigest()[:8], Path(file.path).name)
    download(file.source, cached, services)
    try:
        read_part(file.model_copy(update={"path": str(cached)}), file.end_gps - 1, file.end_gps)
    except BadInput as error:
        cached.unlink()
        raise GrbcohError(f"the download is not whole, and was dropped: {error}") from error
    link = run.files.folder / file.path
    link.parent.mkdir(parents=True, exist_ok=True)
    link.unlink(missing_ok=True)
    link.symlink_to(cached)
