import os

# Tests run two at a time, and must round as jobs do.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
# A table of bursts that the developer has refreshed must not stand in for the built-in one.
os.environ["XDG_DATA_HOME"] = os.devnull

import tempfile
from pathlib import Path

import pytest

# Files of few but long tests. Started last, one of them would leave the other core idle.
LONGEST_FILES = ("test_coverage.py", "test_significance.py", "test_running.py", "test_report.py", "test_windows.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONGEST_FILES)


@pytest.fixture(scope="session")
def samples():
    """Real data, which are not part of the project."""
    folder = Path(os.environ.get("GRBCOH_SAMPLES", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the real samples are not in {folder}; set GRBCOH_SAMPLES")
    return folder


@pytest.fixture(scope="session")
def pool():
    from pools import Pool

    with tempfile.TemporaryDirectory(prefix="pool") as state:
        try:
            (started := Pool(state)).start()
            yield started
        finally:
            started.tool("stop")
