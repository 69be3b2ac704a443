import os

# Tests run two at a time, and must round as jobs do.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
# A table of bursts that the developer has refreshed must not stand in for the built-in one.
os.environ["XDG_DATA_HOME"] = os.devnull

import gc
from functools import cache
from importlib import metadata
from pathlib import Path

import pytest

pytest.register_assert_rewrite("support")

# A worker takes a whole file, so that its tests share their runs. Started last, one of these would leave a core idle.
LONGEST_FILES = [
    f"test_{name}.py"
    for name in (
        *("significance", "coverage", "evidence", "host", "against_pygrb_efficiency", "losses", "report"),
        *("against_peers", "precessing_runs", "running", "released_formats", "source", "short_data_reports", "windows"),
        *("against_reference", "burst_names", "burst_table", "parsers", "condor", "grid"),
    )
]


def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


def pytest_collection_finish():
    """By now the libraries are imported. Each full collection of garbage would walk through them all."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def remember_constants():
    """A user's plan or job works these out once. Here thousands share a process, and the answers are the same."""
    from grbcoh_jobs import cli
    from grbcoh_jobs.bank import placement

    estimate, sizes = placement.estimate_bank_size, {}

    def bank_size(region, frequencies_hz, inverse_psd):
        if (key := (region, frequencies_hz.tobytes(), inverse_psd.tobytes())) not in sizes:
            sizes[key] = estimate(region, frequencies_hz, inverse_psd)
        return sizes[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(metadata, "version", cache(metadata.version))
        patch.setattr(cli, "parser", cache(cli.parser))
        patch.setattr(placement, "estimate_bank_size", bank_size)
        yield


@pytest.fixture(scope="module", autouse=True)
def own_cache(tmp_path_factory):
    """Whether a bank is in the cache changes a run's nodes, so files of tests must not share one with the user."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def samples():
    """Real data, which are not part of the project."""
    folder = Path(os.environ.get("GRBCOH_SAMPLES", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the real samples are not in {folder}; set GRBCOH_SAMPLES")
    return folder


@pytest.fixture
def browser():
    from support.browsing import chromium

    with chromium() as driver:
        yield driver
