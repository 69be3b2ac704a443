"""Applying quality flags from wherever they are: the files' masks, GWOSC's timelines and the segment database."""

from __future__ import annotations

from collections.abc import Sequence

from igwn_segments import segment, segmentlist

from grbcoh.data import quality, segment_files, strain_files
from grbcoh.data.detectors import Availability, Detector, near_burst
from grbcoh.data.veto_definers import DefinedVeto, read_veto_definer
from grbcoh_jobs.settings import Ifo, Settings


def _apply_own_files(found: Availability, ifo: Ifo, near: segment, settings: Settings) -> tuple[str, ...]:
    """Return the flags that they do not give. Of files that overlap, one must be sound."""
    detector, warnings = found.detectors[ifo], found.warnings
    flags, sound = (*settings.data.science_flags, *settings.data.veto_flags), segmentlist()
    unsound, unchecked = list[tuple[str, segmentlist]](), {flag: segmentlist() for flag in flags}
    for file in detector.files:
        held, failing = segmentlist([segment(file.start_gps, file.end_gps)]), {}
        if file.path and held.intersects_segment(near):
            failing = strain_files.failing_flags(file, flags)
            for flag in (flag for flag in flags if flag in failing):
                name = quality.spellings(flag, file.start_gps)[0]
                if flag in settings.data.science_flags:
                    unsound.append((name, failing[flag]))
                    held -= failing[flag]
                else:
                    detector.apply_flag(name, failing[flag] & held, is_of_science=False)
            if faulty := strain_files.faulty_seconds(file, near) & held:
                warnings.append(f"{ifo} has {abs(faulty)} s of NaN or zeros from GPS {faulty[0][0]}, taken as a gap")
            held -= faulty
        sound += held
        unchecked = {flag: times if flag in failing else times | held for flag, times in unchecked.items()}
    for name, times in unsound:
        detector.apply_flag(name, times - sound, is_of_science=True)
    detector.take_from_science("it is NaN or zeros", detector.science - sound)
    return tuple(flag for flag, times in unchecked.items() if times.intersects_segment(near))


def apply_file_contents(found: Availability, near: segment, settings: Settings) -> None:
    """Take in what local files say of themselves. Detectors that lack the same flags share a warning."""
    owners: dict[str, list[str]] = {}
    for ifo, detector in found.detectors.items():
        if detector.files and (missing := _apply_own_files(found, ifo, near, settings)):
            lack = "have no" if all(file.path for file in detector.files) else "cannot be read here for a"
            owners.setdefault(f"{lack} quality flag {', '.join(missing)}", []).append(f"{ifo}'s")
    for fault, whose in owners.items():
        found.warnings.append(f"{' and '.join(whose)} strain files {fault}, so none of these is applied")


def _failing_at_gwosc(ifo: Ifo, flag: str, gps: float, settings: Settings) -> tuple[str, segmentlist] | None:
    """The name under which GWOSC lists a flag at this time, and the time that fails it; None if it lists none."""
    from grbcoh.data.services import gwosc_segments

    near, names, listed = near_burst(gps, settings), quality.spellings(flag, gps), {}
    for name in names:
        if times := gwosc_segments(f"{ifo}_{name}", near, settings.services):
            return name, times if quality.marks_failure(name) else ~times
        listed[name] = times is not None
    # An empty list is also how another run's flag looks. It is believed where it means no injection, or no science.
    if listed[names[0]] and quality.marks_failure(names[0]):
        return names[0], segmentlist()
    return (names[0], ~segmentlist()) if listed[names[0]] and flag in settings.data.science_flags else None


def apply_timelines(ifo: Ifo, detector: Detector, gps: float, settings: Settings) -> list[str]:
    """Take in GWOSC's flags, and return warnings."""
    warnings = []
    for flag in (*settings.data.science_flags, *settings.data.veto_flags):
        if found := _failing_at_gwosc(ifo, flag, gps, settings):
            detector.apply_flag(found[0], found[1] & detector.science, flag in settings.data.science_flags)
        elif detector.science:
            names = " or ".join(f"{ifo}_{name}" for name in dict.fromkeys([flag, *quality.spellings(flag, gps)]))
            warnings.append(f"GWOSC lists no time for {names} here, so that flag is not applied")
    return warnings


def _apply_defined(found: Availability, veto: DefinedVeto, near: segment, settings: Settings) -> None:
    from grbcoh.data.services import database_segments

    active, known = database_segments(veto.flag, veto.times_to_ask(near), settings.services)
    for detector in (detector for ifo, detector in found.detectors.items() if veto.flag.startswith(ifo)):
        if unknown := (detector.science & segmentlist([near]) & segmentlist([veto.lifetime])) - known:
            found.warnings.append(f"the state of {veto.flag} is unknown for {abs(unknown):.0f} s, which are not vetoed")
        if veto.category == 1:
            detector.take_from_science(f"{veto.flag} is active", veto.vetoed(active))
        else:
            detector.add_veto(f"{veto.flag} is active", veto.vetoed(active), quality.is_of_injections(veto.flag))


def apply_database(found: Availability, near: segment, settings: Settings) -> None:
    for flag in settings.services.science_flags:
        from grbcoh.data.services import database_segments

        active, _ = database_segments(flag, near, settings.services)
        for detector in (detector for ifo, detector in found.detectors.items() if flag.startswith(ifo)):
            detector.take_from_science(f"{flag} is not active", detector.science - active)
    for flag in settings.services.veto_flags:
        _apply_defined(found, DefinedVeto(flag, 2, near), near, settings)


def apply_definers(found: Availability, arguments: Sequence[str], gps: float, settings: Settings) -> list[str]:
    """Take in those arguments of ``--vetoes`` that are veto definers, and return the others."""
    near, others = near_burst(gps, settings), []
    for argument in arguments:
        given, path = segment_files.split_argument(argument)
        if (defined := read_veto_definer(path)) is None:
            others.append(argument)
            continue
        from grbcoh.data.services import segment_server

        segment_server(settings.services, f"the flags of the veto definer {path}")
        ifos = [ifo for ifo in found.detectors if ifo in (given or found.detectors)]
        current = [veto for veto in defined if veto.flag[:2] in ifos and veto.lifetime.intersects(near)]
        used = [veto for veto in current if veto.category in (1, *settings.services.veto_categories)]
        for veto in used:
            _apply_defined(found, veto, near, settings)
        unused = f", but not the {len(current) - len(used)} outside services.veto_categories" * (used != current)
        found.notes.append(f"the veto definer {path.name} is applied with {len(used)} of its flags{unused}")
        if lacking := [ifo for ifo in ifos if not any(veto.flag.startswith(ifo) for veto in current)]:
            found.warnings.append(f"the veto definer {path.name} has no flag for {', '.join(lacking)} at this time")
    return others
