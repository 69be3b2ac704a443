"""Rules of the source tree."""

import ast
import doctest
import pkgutil
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from grbcoh.cli import COMMANDS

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


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_and_needs_no_heavy_import(command):
    code = "import sys, atexit; atexit.register(lambda: print('numpy' in sys.modules)); "
    code += f"from grbcoh.cli import main; main([{command!r}, '--help'])"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "example" in printed
    assert printed.endswith("False\n")


def test_the_settings_page_is_current():
    written = subprocess.run(
        [sys.executable, ROOT / "tools/settings_page.py"], capture_output=True, text=True, check=True
    ).stdout
    assert written == (ROOT / "docs/settings.md").read_text(), "run `make docs`"


def test_links_in_the_manual_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [page.parent / target for page in pages for target in re.findall(r"]\((?!http)([^)#]+)", page.read_text())]
    assert len(links) > len(pages)
    assert [link for link in links if not link.exists()] == []
