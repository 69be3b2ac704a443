"""What each detector has near a burst: files, science time, vetoes and gates, from all the sources given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from igwn_segments import segment, segmentlist

from grbcoh.data import segment_files, strain_files
from grbcoh_jobs.analysis import StrainFile
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.settings import Ifo, ObservingRun, Settings
from grbcoh_jobs.strain.observing_runs import RUNS, run_at

Source = Literal["simulated", "files", "gwosc", "datafind"]


@dataclass
class Detector:
    """``science`` is the time that has sound strain and that every science list allows."""

    files: list[StrainFile]
    science: segmentlist
    vetoes: dict[str, segmentlist] = field(default_factory=dict)
    gates: segmentlist = field(default_factory=segmentlist)

    @classmethod
    def holding(cls, files: list[StrainFile]) -> Detector:
        return cls(files, segmentlist(segment(file.start_gps, file.end_gps) for file in files).coalesce())

    def add_veto(self, reason: str, times: segmentlist) -> None:
        self.vetoes[reason] = (self.vetoes.get(reason, segmentlist()) + times.coalesce()).coalesce()


@dataclass
class Availability:
    detectors: dict[Ifo, Detector]
    simulated_run: ObservingRun | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _apply_file_contents(detector: Detector, near: segment, settings: Settings) -> list[str]:
    """Take in what local files say of themselves, and return warnings."""
    sound, warnings = segmentlist(), []
    for file in detector.files:
        held = segmentlist([segment(file.start_gps, file.end_gps)])
        if file.path and held.intersects_segment(near):
            for failing in strain_files.failing_flags(file, settings.data.science_flags).values():
                held -= failing
            for flag, failing in strain_files.failing_flags(file, settings.data.veto_flags).items():
                detector.add_veto(f"it fails {flag}", failing & held)
            if faulty := strain_files.faulty_seconds(file, near) & held:
                warnings.append(
                    f"{file.ifo} has {abs(faulty)} s of NaN or zeros from GPS {faulty[0][0]}, taken as a gap"
                )
            held -= faulty
        sound += held
    detector.science &= sound.coalesce()
    return warnings


def _from_gwosc(ifos: Sequence[Ifo], near: segment, settings: Settings) -> Availability:
    from grbcoh.data import services

    found = Availability({ifo: Detector.holding(services.gwosc_files(ifo, near, settings)) for ifo in ifos})
    for ifo, detector in found.detectors.items():
        for flag in (*settings.data.science_flags, *settings.data.veto_flags) if detector.files else ():
            passing = services.gwosc_segments(f"{ifo}_{flag}", near, settings.services)
            if passing is not None and flag in settings.data.science_flags:
                detector.science &= passing
            elif passing:
                detector.add_veto(f"it fails {flag}", detector.science - passing)
            elif detector.science:
                found.warnings.append(f"GWOSC lists no time for {ifo}_{flag} here, so that flag is not applied")
    return found


def _from_datafind(near: segment, url_type: str, settings: Settings) -> Availability:
    from grbcoh.data import services

    ifos = settings.data.ifos or tuple(settings.services.frame_types)
    if missing := [ifo for ifo in ifos or ("H1",) if ifo not in settings.services.frame_types]:
        raise BadInput(
            f"--data datafind needs each detector's frame type; give --set services.frame_types.{missing[0]}=TYPE"
        )
    return Availability({ifo: Detector.holding(services.datafind_files(ifo, near, url_type, settings)) for ifo in ifos})


def _apply_database(found: Availability, near: segment, settings: Settings) -> None:
    for flag in (*settings.services.science_flags, *settings.services.veto_flags):
        from grbcoh.data.services import database_segments

        active, known = database_segments(flag, near, settings.services)
        for detector in (detector for ifo, detector in found.detectors.items() if flag.startswith(ifo)):
            if flag in settings.services.science_flags:
                detector.science &= active
                continue
            detector.add_veto(f"{flag} is active", active)
            if unknown := (detector.science & segmentlist([near])) - known:
                found.warnings.append(f"the state of {flag} is unknown for {abs(unknown):.0f} s, which are not vetoed")


def find_strain(source: Source, paths: Sequence[Path], gps: float, url_type: str, settings: Settings) -> Availability:
    near, named = segment(int(gps), int(gps)).protract(settings.data.span_s), settings.data.ifos
    if source == "simulated":
        run = settings.simulation.observing_run or run_at(gps)
        found = Availability({ifo: Detector([], segmentlist([near])) for ifo in named or RUNS[run].usual_ifos}, run)
    elif source == "gwosc":
        found = _from_gwosc(named or segment_files.IFOS, near, settings)
        found.detectors = {
            ifo: each
            for ifo, each in found.detectors.items()
            if each.files or ifo in (named or RUNS[run_at(gps)].usual_ifos)
        }
    elif source == "datafind":
        found = _from_datafind(near, url_type, settings)
    else:
        files = strain_files.describe_strain(paths, settings.data, near)
        ifos = named or sorted({file.ifo for file in files})
        found = Availability({ifo: Detector.holding([file for file in files if file.ifo == ifo]) for ifo in ifos})
    for ifo, detector in found.detectors.items():
        found.warnings += _apply_file_contents(detector, near, settings) if detector.files else []
        detector.add_veto("data.vetoes lists it", segmentlist(map(segment, settings.data.vetoes.get(ifo, ()))))
    _apply_database(found, near, settings)
    return found


def apply_lists(found: Availability, science: Sequence[str], vetoes: Sequence[str], gates: Sequence[str]) -> None:
    """Take in the user's files. A detector that no science list names keeps the time that it had."""
    lists = {}
    for kind, arguments in ("science", science), ("veto", vetoes), ("gate", gates):
        lists[kind], notes = segment_files.by_detector(arguments, kind)
        found.notes += notes
    for ifo, detector in found.detectors.items():
        detector.science = detector.science & lists["science"].get(ifo, detector.science)
        detector.add_veto("a --vetoes file lists it", lists["veto"].get(ifo, segmentlist()))
        detector.gates = lists["gate"].get(ifo, segmentlist())
