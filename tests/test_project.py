"""Rules of the source tree."""

import ast
import doctest
import pkgutil
import re
import subprocess
import sys
from importlib import import_module, metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from benchmarks.studies import PREPARATION
from grbcoh.cli import COMMANDS
from grbcoh.run_folder import RunFolder
from runs import plan

ROOT = Path(__file__).parents[1]


DATAS_WAY = ["kernels", "sky", "strain", "bank", "search", "background", "injections", "source", "report", "nodes"]
PLANNERS_WAY = ["backends", "run_folder", "operations", "commands"]


def imported_by(path):
    """Dotted names, also of imports that wait inside functions."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_jobs_never_import_the_workflow():
    imported = {name.split(".")[0] for path in (ROOT / "grbcoh_jobs").rglob("*.py") for name in imported_by(path)}
    assert "numpy" in imported
    assert not imported & {"grbcoh", "workflow"}


@pytest.mark.parametrize(
    ("folder", "package", "order"), [("grbcoh_jobs", "grbcoh_jobs", DATAS_WAY), ("workflow", "grbcoh", PLANNERS_WAY)]
)
def test_imports_run_one_way(folder, package, order):
    def parts_used_by(part):
        paths = [*(ROOT / folder / part).glob("*.py"), *(ROOT / folder).glob(f"{part}.py")]
        return {name.split(".")[1] for path in paths for name in imported_by(path) if name.startswith(f"{package}.")}

    assert order[-2] in parts_used_by(order[-1])
    for index, part in enumerate(order):
        reached, waiting = set(), parts_used_by(part)
        while waiting:  # also through the modules that lie outside the order
            reached.add(each := waiting.pop())
            waiting |= set() if each in order else parts_used_by(each) - reached
        assert not reached & set(order[index + 1 :]), part


@pytest.mark.parametrize(
    ("module", "name"),
    [("search.fft", "inverse_fft"), ("strain.gating", "ChirpRecogniser"), ("background.result", "event_result")],
)
def test_moved_names_are_still_at_their_released_places(module, name):
    assert getattr(import_module(f"grbcoh_jobs.{module}"), name).__name__ == name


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


def test_the_image_pins_every_dependency_within_its_range():
    lines = (ROOT / "container/requirements.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    needed = [each for each in map(Requirement, metadata.requires("grbcoh")) if not each.marker]
    assert needed
    assert [each.name for each in needed if pins[canonicalize_name(each.name)] not in each.specifier] == []


def test_the_studies_prepare_all_that_injections_need(tmp_path):
    words = "--grb", "190425A", "--sky-error", 0, "--preset", "advanced"
    graph = RunFolder.open(plan(tmp_path / "run", *words)).graph
    needed = graph.with_makers({node.name for node in graph.nodes if node.kind == "inject"}, lambda name: True)
    assert {node.kind for node in needed} == {*PREPARATION, "inject"}
