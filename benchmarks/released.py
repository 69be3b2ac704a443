"""The released commit, built from this repository's history, so that both versions can run on the same files."""

from __future__ import annotations

import io
import json
import subprocess
import sys
import tarfile
from pathlib import Path

RELEASED_COMMIT = "e9bd663"
_AS_INSTALLED = {"grbcoh": "workflow", "workflow/site_configs": "site-configs", "grbcoh_jobs/templates": "templates"}
# Run by the release: drops from `analysis.json` what its model does not know.
_TO_FORMAT_1 = """
import functools, json, operator, pydantic
from grbcoh_jobs.analysis import Analysis
content = json.load(open("analysis.json")) | {"format_version": 1}
try:
    Analysis.model_validate(content)
except pydantic.ValidationError as error:
    for *path, key in (each["loc"] for each in error.errors()):
        del functools.reduce(operator.getitem, path, content)[key]
json.dump(content, open("analysis.json", "w"))
"""


class Release:
    def __init__(self, folder: Path) -> None:
        archive = subprocess.run(
            ["git", "archive", RELEASED_COMMIT], cwd=Path(__file__).parents[1], capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        subprocess.run([sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"], cwd=folder, check=True)
        for link, target in _AS_INSTALLED.items():
            (folder / link).symlink_to(folder / target)
        self.python = ["env", f"PYTHONPATH={folder}", sys.executable, "-P"]
        self.job = [*self.python, "-m", "grbcoh_jobs"]

    def adopt(self, run_folder: Path) -> None:
        """Make a folder of this version one that the release can run. It then has no floor, and narrows injections."""
        subprocess.run([*self.python, "-c", _TO_FORMAT_1], cwd=run_folder, check=True)
        assert json.loads((run_folder / "analysis.json").read_text())["format_version"] == 1
