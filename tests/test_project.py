"""Rules of the source tree."""

import ast
import doctest
import pkgutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_jobs_never_import_the_workflow():
    imported = set()
    for path in (ROOT / "grbcoh_jobs").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {(getattr(node, "module", None) or alias.name).split(".")[0] for alias in node.names}
    assert "numpy" in imported
    assert not imported & {"grbcoh", "workflow"}


@pytest.mark.parametrize("package", ["grbcoh", "grbcoh_jobs"])
def test_docstring_examples(package):
    names = [module.name for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}.")]
    results = [doctest.testmod(import_module(name)) for name in names if not name.endswith("__main__")]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def test_help_needs_no_heavy_import():
    code = (
        "import sys; from grbcoh.commands import plan, run, open_box; plan.parser(); sys.exit('numpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
