"""What strain files hold, from their content: GWOSC HDF5 and GWF, given singly, in folders or in LAL cache files."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import h5py
import numpy as np
from igwn_segments import segment, segmentlist

from grbcoh import limits
from grbcoh.data.segment_files import IFOS
from grbcoh.tables import Row, numbered_lines
from grbcoh.text import read_text
from grbcoh_jobs.analysis import StrainFile
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.settings import DataSettings, Ifo
from grbcoh_jobs.strain.files import naming_faults, read_part, sound_seconds

LOWEST_STRAIN_RATE_HZ = 1024
STRAIN_ENDINGS = (".gwf", ".hdf5", ".hdf", ".h5")
SCAN_PIECE_S = 256
_FRAME_MARK, _HDF5_MARK = b"IGWD", b"\x89HDF"


def _whole(value: float, what: str) -> int:
    if abs(value - round(value)) > 1e-6:
        raise ValueError(f"its {what}, {value}, is not a whole number")
    return round(value)


def _known_ifo(name: str) -> Any:
    if name not in IFOS:
        raise ValueError(f"its detector {name!r} is none of {', '.join(IFOS)}")
    return name


def _runs(flags: np.ndarray, start_gps: int) -> segmentlist:
    """
    >>> [tuple(run) for run in _runs(np.array([True, False, True, True]), 10)]
    [(10, 11), (12, 14)]
    """
    edges = start_gps + np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return segmentlist(map(segment, edges.reshape(-1, 2).tolist()))


def _describe_hdf5(path: Path) -> list[StrainFile]:
    with h5py.File(path, "r", locking=False) as file:
        strain = file["strain/Strain"]
        start_gps = _whole(float(strain.attrs["Xstart"]), "start time")
        rate_hz = _whole(1 / float(strain.attrs["Xspacing"]), "sample rate")
        ifo = _known_ifo(np.asarray(file["meta/Detector"][()]).item().decode())
        span: dict[str, Any] = {"start_gps": start_gps, "end_gps": start_gps + len(strain) // rate_hz}
    return [StrainFile(source=str(path), path=str(path), ifo=ifo, sample_rate_hz=rate_hz, **span)]


def failing_flags(file: StrainFile, flags: Sequence[str]) -> dict[str, segmentlist]:
    """The seconds of a GWOSC HDF5 file that fail each of those flags that it has."""
    found: dict[str, segmentlist] = {}
    if file.channel is not None:
        return found
    with naming_faults(file.source), h5py.File(file.path, "r", locking=False) as stored:
        for mask, listing in (
            ("simple/DQmask", "simple/DQShortnames"),
            ("injections/Injmask", "injections/InjShortnames"),
        ):
            if f"quality/{mask}" in stored and f"quality/{listing}" in stored:
                bits, names = stored[f"quality/{mask}"][()], [name.decode() for name in stored[f"quality/{listing}"]]
                found |= {
                    flag: _runs(bits >> names.index(flag) & 1 == 0, file.start_gps) for flag in flags if flag in names
                }
    return found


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
    for ifo in IFOS:
        own = [name for name in names if name.startswith(f"{ifo}:")]
        if own := [name for name in own if name in (channels.get(ifo), f"{ifo}:{channels.get(ifo)}")] or own:
            rates_hz = {name: lalframe.FrFileQueryChanVectorLength(file, name, 0) / lengths_s[0] for name in own}
            channel = _strain_channel(path, ifo, rates_hz, channels.get(ifo))
            span: dict[str, Any] = {
                "start_gps": start_gps,
                "end_gps": end_gps,
                "sample_rate_hz": _whole(rates_hz[channel], "rate"),
            }
            found.append(StrainFile(source=str(path), path=str(path), ifo=ifo, channel=channel, **span))
    if not found:
        raise ValueError("no channel's name starts with a detector's, as in H1:STRAIN")
    return found


def describe_url(url: str, ifo: Ifo, start_gps: int, end_gps: int, data: DataSettings) -> StrainFile:
    """A file that is not here yet, so its channel cannot be looked up."""
    if not re.fullmatch(r"[a-z+]+://[\w/.:+~%=@-]+", url, re.ASCII):
        raise BadInput(f"HTCondor cannot take the URL {url[:200]!r}; fetch the file, and give it with --strain")
    channel = data.channels.get(ifo) if url.endswith(".gwf") else None
    if url.endswith(".gwf") and not channel:
        raise BadInput(f"{url} is not on this machine; name its channel with --set data.channels.{ifo}=NAME")
    channel = channel and f"{ifo}:{channel.removeprefix(f'{ifo}:')}"
    return StrainFile(source=url, ifo=ifo, start_gps=start_gps, end_gps=end_gps, channel=channel)


def local_path(url: str) -> Path | None:
    parts = urlsplit(url) if "://" in url else None
    return Path(url) if parts is None else Path(unquote(parts.path)) if parts.scheme == "file" else None


def _from_cache(path: Path, data: DataSettings, near: segment) -> Iterator[StrainFile]:
    """Rows of observatory, type, start, duration and URL. Only files near the burst are opened."""
    for number, line in numbered_lines(read_text(path)):
        if (row := Row(path, number, line.strip().split(None, 4))).cells[0].startswith("#"):
            continue
        if len(row.cells) != 5 or not (times := Row(path, number, row.cells[2:4]).numbers):
            raise BadInput(f"cannot read strain from {path} (line {number}); give GWOSC HDF5, GWF or a LAL cache file")
        if segment(times[0], sum(times)).intersects(near):
            if local := local_path(row.cells[4]):
                yield from _describe(path.parent / local, data, near, may_list=False)
            else:
                named = [ifo for ifo in IFOS if ifo in row.cells[0] + row.cells[1][:2]] or [
                    _known_ifo(f"{row.cells[0]}1")
                ]
                yield describe_url(row.cells[4], named[0], int(times[0]), int(sum(times)), data)


def _describe(path: Path, data: DataSettings, near: segment, may_list: bool = True) -> Iterator[StrainFile]:
    if path.is_dir() and may_list:
        listed = (each for each in path.rglob("[!.]*") if each.suffix.lower() in STRAIN_ENDINGS)
        inside = sorted(islice(listed, limits.LISTED_FILES + 1))
        limits.require_within(
            len(inside), limits.LISTED_FILES, f"files in {path}", "give a cache file, or a smaller folder"
        )
        if not inside:
            raise BadInput(f"the folder {path} holds no {', '.join(STRAIN_ENDINGS)} file; check the path")
        for each in inside:
            yield from _describe(each, data, near, may_list=False)
        return
    with naming_faults(path):
        with path.open("rb") as file:
            mark = file.read(4)
        if mark == _FRAME_MARK:
            yield from _describe_frames(path.absolute(), data.channels)
        elif mark == _HDF5_MARK or not may_list or path.suffix.lower() in STRAIN_ENDINGS:
            yield from _describe_hdf5(path.absolute())
        else:
            yield from _from_cache(path, data, near)


def describe_strain(paths: Iterable[Path], data: DataSettings, near: segment) -> list[StrainFile]:
    """From headers alone. Of one stretch given twice, the copy with quality flags is kept, then the smaller."""
    found = [file for path in paths for file in _describe(path, data, near)]
    found.sort(key=lambda file: (file.channel is not None, file.sample_rate_hz or 0, file.source), reverse=True)
    return sorted(
        {(file.ifo, file.start_gps, file.end_gps): file for file in found}.values(),
        key=lambda file: (file.ifo, file.start_gps),
    )


def faulty_seconds(file: StrainFile, near: segment) -> segmentlist:
    """Where a local file holds NaN or a filling of zeros."""
    start_gps, end_gps, faulty = max(file.start_gps, int(near[0])), min(file.end_gps, int(near[1])), segmentlist()
    for first in range(start_gps, end_gps, SCAN_PIECE_S):
        faulty.extend(_runs(~sound_seconds(read_part(file, first, min(first + SCAN_PIECE_S, end_gps))), first))
    return faulty.coalesce()
