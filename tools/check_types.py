#!/usr/bin/env python3
"""Run mypy on the source under its installed names, since mypy cannot follow setup.cfg's ``package_dir``."""

import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOLDER_OF_PACKAGE = {"grbcoh": "workflow", "grbcoh_jobs": "grbcoh_jobs", "tools": "tools", "benchmarks": "benchmarks"}

with tempfile.TemporaryDirectory() as links:
    for package, folder in FOLDER_OF_PACKAGE.items():
        Path(links, package).symlink_to(ROOT / folder)
    mypy = [sys.executable, "-m", "mypy", "--config-file", str(ROOT / "pyproject.toml")]
    sys.exit(
        subprocess.run([*mypy, "--cache-dir", str(ROOT / ".mypy_cache"), *FOLDER_OF_PACKAGE], cwd=links).returncode
    )
