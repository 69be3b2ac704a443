"""The boundary to C refuses what the kernels would misread."""

import gc
import re
import weakref

import numpy as np
import pytest

from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.kernels import C
from grbcoh_jobs.kernels.fft import inverse_fft
from grbcoh_jobs.search.filtering.series import Places
from support import ROOT
from support.scenes import Scene


def test_every_pointer_to_numbers_has_its_length_noted():
    header = re.sub(r"(?s)/\*.*?\*/", "", (ROOT / "grbcoh_jobs/kernels/api.h").read_text())
    pointers = re.findall(r"(\w+) \*(\w+)\s*(SHAPE|ROOM)?", header)
    assert len(pointers) > 150
    assert [name for kind, name, note in pointers if not note and not callable(getattr(C, kind, None))] == []


@pytest.mark.parametrize(
    ("values", "error", "words"),
    [
        (np.zeros(255, np.complex64), ValueError, r"inverse_fft: values fails SHAPE\(plan->size\), which is 256"),
        (np.zeros(257, np.complex64), ValueError, "SHAPE"),
        (np.zeros(256, complex), TypeError, "contiguous complex64"),
        (np.zeros(512, np.complex64)[::2], TypeError, "contiguous"),
        (np.frombuffer(bytes(2048), np.complex64), ValueError, "read-only"),
    ],
)
def test_an_array_of_the_wrong_length_type_or_layout_is_refused(values, error, words):
    with pytest.raises(error, match=words):
        inverse_fft(256)(values)


def columns(**changes):
    given = {"radices": np.array([2], np.int32), "place": np.arange(2, dtype=np.int32), "length": 2, "stages": 1}
    return C.Columns(**given | {"twiddles": np.ones(1, np.complex64)} | changes)


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"stages": 2}, ValueError),
        ({"place": np.array([0, 2], np.int32)}, ValueError),
        ({"place": np.array([-1, 0], np.int32)}, ValueError),
        ({"misspelt": 1}, TypeError),
    ],
)
def test_a_structure_is_checked_as_it_is_made(changes, error):
    assert columns().length == 2
    with pytest.raises(error, match="Columns"):
        columns(**changes)


def test_a_structure_holds_its_arrays_as_long_as_it_lives():
    radices = np.array([2], np.int32)
    made, watched = columns(radices=radices), weakref.ref(radices)
    del radices
    gc.collect()
    assert watched() is not None
    del made
    assert watched() is None


@pytest.mark.parametrize(
    ("template", "trial", "sample", "detector"),
    [(1, 0, 0, 0), (0, 1, 0, 0), (0, -1, 0, 0), (0, 0, 10**6, 0), (0, 0, -(10**6), 0), (0, 0, 0, 2)],
)
def test_an_snr_outside_the_templates_trials_times_or_detectors_is_refused(template, trial, sample, detector):
    scene = Scene(("H1", "L1"), 24, seed=None)
    filtered = next(scene.search().filter_bank(scene.whitened(), scene.on_source(), make_bank(12, 8, f_lower_hz=40)))
    places = Places(template, np.array([[trial]]), np.array([[sample]]), [detector])
    with pytest.raises(ValueError, match=r"snr_before: \w+ fails (BELOW|BETWEEN)"):
        filtered.snr_before(places, np.zeros(1, int))
