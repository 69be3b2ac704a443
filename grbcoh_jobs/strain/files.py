"""Strain on disk: GWOSC's HDF5 files and GWF frames, told apart by their content."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, get_args

import h5py
import lal
import numpy as np

from grbcoh_jobs.analysis import StrainFile
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.settings import Ifo
from grbcoh_jobs.strain.series import STRAIN_UNIT, TimeSeries

# Seconds that fail these tests are not science data, and may hold NaN.
SCIENCE_FLAGS = (b"DATA", b"CBC_CAT1")
LOWEST_STRAIN_RATE_HZ = 1024


@contextmanager
def _naming_faults(path: Path | str) -> Iterator[None]:
    """Turn a library's complaint about a file into one line, without LAL's own trace."""
    debug_level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        yield
    except FileNotFoundError:
        raise BadInput(f"the strain file {path} does not exist; check the path") from None
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise BadInput(f"cannot read strain from {path} ({error}); give a whole GWOSC HDF5 or GWF file") from error
    finally:
        lal.ClobberDebugLevel(debug_level)


def _whole(value: float, what: str) -> int:
    if abs(value - round(value)) > 1e-6:
        raise ValueError(f"its {what}, {value}, is not a whole number")
    return round(value)


def _known_ifo(name: str) -> Any:
    if name not in get_args(Ifo):
        raise ValueError(f"its detector {name!r} is none of {', '.join(get_args(Ifo))}")
    return name


def _true_runs(flags: np.ndarray) -> list[list[int]]:
    """
    >>> _true_runs(np.array([True, False, True, True]))
    [[0, 1], [2, 4]]
    """
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()


def _describe_hdf5(path: Path) -> list[StrainFile]:
    with h5py.File(path, "r", locking=False) as file:
        strain = file["strain/Strain"]
        start_gps = _whole(float(strain.attrs["Xstart"]), "start time")
        rate_hz = _whole(1 / float(strain.attrs["Xspacing"]), "sample rate")
        ifo = _known_ifo(np.asarray(file["meta/Detector"][()]).item().decode())
        science = np.ones(len(strain) // rate_hz, bool)
        if "quality/simple/DQmask" in file and "quality/simple/DQShortnames" in file:
            names = list(file["quality/simple/DQShortnames"])
            needed = sum(1 << names.index(flag) for flag in SCIENCE_FLAGS if flag in names)
            science &= file["quality/simple/DQmask"][: len(science)] & needed == needed
    return [
        StrainFile(
            path=str(path), ifo=ifo, start_gps=start_gps + first, end_gps=start_gps + end, sample_rate_hz=rate_hz
        )
        for first, end in _true_runs(science)
    ]


def _strain_channel(path: Path, ifo: str, rates_hz: Mapping[str, float], chosen: str | None) -> str:
    if chosen is not None:
        options = [name for name in rates_hz if name in (chosen, f"{ifo}:{chosen}")]
    else:
        options = [name for name, rate_hz in rates_hz.items() if rate_hz >= LOWEST_STRAIN_RATE_HZ]
    if len(options) != 1:
        listed = ", ".join(list(rates_hz)[:8])
        raise BadInput(f"{path} has the {ifo} channels {listed}; name one with --set data.channels.{ifo}=NAME")
    return options[0]


def _describe_frames(path: Path, channels: Mapping[Ifo, str]) -> list[StrainFile]:
    import lalframe

    handle = lalframe.FrameUFrFileOpen(str(path), "r")
    contents = lalframe.FrameUFrTOCRead(handle)
    if contents is None:
        raise ValueError("it has no table of contents")
    names = [
        getattr(lalframe, f"FrameUFrTOCQuery{kind}Name")(contents, index)
        for kind in ("Proc", "Adc", "Sim")
        for index in range(getattr(lalframe, f"FrameUFrTOCQuery{kind}N")(contents))
    ]
    frames = range(lalframe.FrameUFrTOCQueryNFrame(contents))
    start_gps = _whole(sum(lalframe.FrameUFrTOCQueryGTimeModf(contents, 0)), "start time")
    lengths_s = [lalframe.FrameUFrTOCQueryDt(contents, frame) for frame in frames]
    end_gps = _whole(sum(lalframe.FrameUFrTOCQueryGTimeModf(contents, frames[-1])) + lengths_s[-1], "end time")
    if abs(end_gps - start_gps - sum(lengths_s)) > 1e-6:
        raise ValueError("its frames leave a gap")
    file, found = lalframe.FrFileOpenURL(str(path)), []
    for ifo in get_args(Ifo):
        if own := [name for name in names if name.startswith(f"{ifo}:")]:
            rates_hz = {name: lalframe.FrFileQueryChanVectorLength(file, name, 0) / lengths_s[0] for name in own}
            channel = _strain_channel(path, ifo, rates_hz, channels.get(ifo))
            span = {"start_gps": start_gps, "end_gps": end_gps, "sample_rate_hz": _whole(rates_hz[channel], "rate")}
            found.append(StrainFile(path=str(path), ifo=ifo, channel=channel, **span))
    if not found:
        raise ValueError("no channel's name starts with a detector's, as in H1:STRAIN")
    return found


def describe_strain_file(path: Path, channels: Mapping[Ifo, str]) -> list[StrainFile]:
    """The stretches of science data in a file, from its headers alone."""
    with _naming_faults(path):
        with path.open("rb") as file:
            is_frame = file.read(4) == b"IGWD"
        return _describe_frames(path.absolute(), channels) if is_frame else _describe_hdf5(path.absolute())


@lru_cache(maxsize=2)  # a frame can only be unpacked whole, and consecutive reads overlap
def _read_frames(stretch: StrainFile) -> TimeSeries:
    import lalframe

    stream = lalframe.FrStreamOpen(str(Path(stretch.path).parent), Path(stretch.path).name)
    start, duration_s = lal.LIGOTimeGPS(stretch.start_gps), stretch.end_gps - stretch.start_gps
    series = lalframe.FrStreamInputREAL8TimeSeries(stream, stretch.channel, start, duration_s, 0)
    return TimeSeries(series.data.data, stretch.start_gps, stretch.sample_rate_hz)


def _read(stretch: StrainFile, start_gps: int, end_gps: int) -> np.ndarray:
    with _naming_faults(stretch.path):
        if stretch.channel is not None:
            return _read_frames(stretch).between(start_gps, end_gps).samples
        with h5py.File(stretch.path, "r", locking=False) as file:
            strain = file["strain/Strain"]
            first, end = (
                (gps - round(strain.attrs["Xstart"])) * stretch.sample_rate_hz for gps in (start_gps, end_gps)
            )
            return np.asarray(strain[first:end], float)


def read_strain(stretches: Sequence[StrainFile], start_gps: int, end_gps: int) -> TimeSeries:
    """One detector's strain from files of one sample rate, which may overlap.

    Raises
    ------
    BadInput
        If the files leave a gap, or hold NaN or a second of zeros.
    """
    rate_hz = stretches[0].sample_rate_hz
    strain = TimeSeries(np.full((end_gps - start_gps) * rate_hz, np.nan), start_gps, rate_hz)
    for stretch in stretches:
        start, end = max(start_gps, stretch.start_gps), min(end_gps, stretch.end_gps)
        if start < end:
            strain.samples[strain.index(start) : strain.index(end)] = _read(stretch, start, end) / STRAIN_UNIT
    seconds = strain.samples.reshape(-1, rate_hz)
    if len(bad := np.flatnonzero(~np.isfinite(seconds).all(axis=1) | ~seconds.any(axis=1))):
        raise BadInput(
            f"the {stretches[0].ifo} strain is missing, NaN or all zeros at GPS {start_gps + bad[0]}; "
            "give files without the gap, or plan a span that avoids it with --set data.span_s=SECONDS"
        )
    return strain
