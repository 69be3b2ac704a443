"""Strain on disk: HDF5 as GWOSC, GWpy or PyCBC writes it, and GWF frames."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import numpy as np

from grbcoh_jobs.errors import BadInput, DamagedFile, GrbcohError, Malformed, cannot_read, refusal_means
from grbcoh_jobs.store.analysis import StrainFile
from grbcoh_jobs.store.hdf5 import StoredArray, open_hdf5
from grbcoh_jobs.strain.series import STRAIN_UNIT, TimeSeries

# The attributes that hold a series' first time and its step, for GWOSC, GWpy and PyCBC.
TIME_AXES = (("Xstart", "Xspacing"), ("x0", "dx"), ("start_time", "delta_t"))
CHECKED_PIECE_S = 256
SHORTEST_STEP_S = 1e-9


@contextmanager
def naming_faults(path: Path | str) -> Iterator[None]:
    """Add a strain file's name, and the mend, to what its reader finds wrong with it."""
    with cannot_read(f"strain from {path}", "give a whole HDF5 or GWF file of strain"):
        try:
            yield
        except FileNotFoundError:
            raise BadInput(f"the strain file {path} does not exist; check the path") from None


@contextmanager
def naming_faults_of(stretch: StrainFile) -> Iterator[None]:
    """The same, except that a fault in what came over the network is no bad input of the user's."""
    try:
        with naming_faults(stretch.source):
            yield
    except BadInput as error:
        fault = f"{stretch.source} is missing, cut short or damaged here"
        fault += f", or lacks {stretch.channel}" if stretch.channel else ""
        if stretch.is_remote:
            raise GrbcohError(f"{fault}; only HTCondor fetches it, anew for each try") from error
        if stretch.is_download:
            raise DamagedFile(f"{fault}; `grbcoh resubmit` fetches it again") from error
        raise


def text_of(value: object) -> str:
    """An attribute or a dataset that holds one word, however it was stored.

    >>> text_of(b"H1"), text_of(np.array([b"H1"])), text_of(["H1", "L1"])
    ('H1', 'H1', 'H1 L1')
    """
    items = np.ravel(np.asarray(value)).tolist()
    return " ".join(item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items)


def _number(dataset: StoredArray, name: str) -> float:
    text = text_of(dataset.attribute(name))
    with refusal_means(f"the {name} of {dataset.name} is no number", ValueError):
        number = float(text)
    if not math.isfinite(number):
        raise Malformed(f"the {name} of {dataset.name} is {number}")
    return number


def time_axis(dataset: StoredArray) -> tuple[float, float] | None:
    """The GPS time of a dataset's first sample, and its sample rate; None unless it is a series in time."""
    if len(dataset.shape) != 1 or dataset.dtype.kind != "f" or text_of(dataset.attribute("xunit", "s")) != "s":
        return None
    for start, step in TIME_AXES:
        if dataset.attribute(start) is not None and dataset.attribute(step) is not None:
            if (step_s := _number(dataset, step)) < SHORTEST_STEP_S:
                raise Malformed(f"the samples of {dataset.name} are {step_s:g} s apart")
            return _number(dataset, start), 1 / step_s
    return None


@lru_cache(maxsize=2)  # a frame can only be unpacked whole, and consecutive reads overlap
def _read_frames(stretch: StrainFile, name: str) -> TimeSeries:
    from grbcoh_jobs.strain.frames import FrameFile

    channel = FrameFile(stretch.path).read(name)
    if channel.samples.dtype.kind != "f" or not SHORTEST_STEP_S <= channel.step_s <= 1:
        raise Malformed(f"its channel {name} is no strain: it holds whole numbers, or has no sample rate")
    return TimeSeries(channel.samples, round(channel.start_gps), round(1 / channel.step_s))


def _between(samples: np.ndarray | StoredArray, first_gps: float, rate_hz: int, span: tuple[int, int]) -> TimeSeries:
    first = round((span[0] - first_gps) * rate_hz)
    if not 0 <= first < (end := first + (span[1] - span[0]) * rate_hz) <= len(samples):
        raise Malformed(f"it does not hold GPS {span[0]} to {span[1]}")
    return TimeSeries(samples[first:end], span[0], rate_hz)


def read_part(stretch: StrainFile, start_gps: int, end_gps: int) -> TimeSeries:
    """Strain as the file holds it, faults included."""
    with naming_faults_of(stretch):
        if stretch.channel is not None:
            whole = _read_frames(stretch, stretch.channel)
            return _between(whole.samples, whole.start_gps, whole.rate_hz, (start_gps, end_gps))
        with open_hdf5(stretch.path) as file:
            if (strain := file.get(stretch.dataset)) is None or not (axis := time_axis(strain)):
                raise Malformed(f"it has no series in time named {stretch.dataset}")
            return _between(strain, axis[0], round(axis[1]), (start_gps, end_gps))


def is_whole(stretch: StrainFile, path: Path) -> bool:
    """Whether all of a stretch can be read from the file at ``path``."""
    stretch = stretch.model_copy(update={"path": str(path)})
    try:
        for first in range(stretch.start_gps, stretch.end_gps, CHECKED_PIECE_S):
            read_part(stretch, first, min(first + CHECKED_PIECE_S, stretch.end_gps))
    except GrbcohError:
        return False
    finally:
        _read_frames.cache_clear()  # the next file at this path may be another
    return True


def sound_seconds(strain: TimeSeries) -> np.ndarray:
    """For each second, whether it is free of NaN and of a filling of zeros."""
    seconds = strain.samples.reshape(-1, strain.rate_hz)
    sixteenths = seconds[:, : strain.rate_hz // 16 * 16].reshape(len(seconds), 16, -1)
    return np.isfinite(seconds).all(axis=1) & np.all(sixteenths.any(axis=2), axis=1)


def read_strain(stretches: Sequence[StrainFile], start_gps: int, end_gps: int) -> TimeSeries:
    """One detector's strain from files of one sample rate, which may overlap.

    Raises
    ------
    BadInput
        If the files leave a gap, differ in rate, or hold NaN or a filling of zeros.
    """
    overlaps = [(each, max(start_gps, each.start_gps), min(end_gps, each.end_gps)) for each in stretches]
    parts = [read_part(*overlap) for overlap in overlaps if overlap[1] < overlap[2]]
    if len({part.rate_hz for part in parts}) != 1:
        raise BadInput(f"the {stretches[0].ifo} files differ in sample rate near GPS {start_gps}; give one rate")
    strain = TimeSeries(np.full((end_gps - start_gps) * parts[0].rate_hz, np.nan), start_gps, parts[0].rate_hz)
    for part in parts:
        strain.samples[strain.index(part.start_gps) : strain.index(part.end_gps)] = part.samples
    strain.samples[:] /= STRAIN_UNIT
    if len(bad := np.flatnonzero(~sound_seconds(strain))):
        raise BadInput(
            f"the {stretches[0].ifo} strain is missing, NaN or zero-filled at GPS {start_gps + bad[0]}; "
            "plan again with --segments that leave that time out"
        )
    return strain
