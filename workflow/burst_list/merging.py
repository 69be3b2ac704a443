"""One row for each burst from all the catalogues: a time at Earth, the safest position, and what they disagree on."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from grbcoh.burst_list.matching import Accounts, matched
from grbcoh.burst_list.sources import Curated, Listed, Sources
from grbcoh.triggers.burst import Burst, ErrorRadius
from grbcoh.triggers.burst_tables import GBM_LEAST_ERROR_DEG, MAYBE_BOX, WIND_LIGHT_TIME_S, as_unknown_box, may_be_box
from grbcoh.triggers.catalogue import SAME_BURST_S, SAME_PLACE_DEG, SAME_TIME_S, apart_deg, is_at, is_same_burst
from grbcoh.triggers.sky_files import point_lists
from grbcoh_jobs.report.wording import utc
from grbcoh_jobs.sky import sphere

FIRST_DAY = "2005-01-01"
# Fermi gives a burst that BAT located an error of this size, or 0.
BAT_ERROR_DEG = 0.05
AFTERGLOW_ERROR_DEG = 0.005
# A window around GBM's trigger still serves for BAT's, if that came no more than this earlier.
COVERED_LEAD_S = 3


@dataclass(frozen=True)
class Row:
    burst: Burst
    time_source: str = ""
    resolved: str = ""


def _time_remarks(accounts: Accounts, gps: float, source: str, start_gps: float | None) -> tuple[list[str], list[str]]:
    """Cautions, where the window may miss what another source took for the burst; and other disagreements."""
    web, gbm, bat = accounts.web, accounts.gbm, accounts.bat
    cautions, resolved = list[str](), list[str]()
    if gbm and bat and abs(late_s := bat.burst.gps - gbm.burst.gps) > SAME_TIME_S:
        (cautions if late_s <= -COVERED_LEAD_S else resolved).append(
            f"the sources disagree on its time: Swift BAT triggered {late_s:+.1f} s from Fermi GBM"
        )
    if web and min(abs(off_s := web.burst.gps - gps), abs(web.burst.gps - (start_gps or gps))) > SAME_TIME_S:
        is_settled = source == "GRBweb" or (gbm and bat) or (accounts.curated and accounts.curated.gps)
        if abs(off_s) > SAME_BURST_S and not is_settled:
            cautions.append(f"GRBweb's T0 is {off_s:+.1f} s from the time that is searched")
        else:
            resolved.append(f"GRBweb's T0 is {off_s:+.1f} s from it, and is often a distant spacecraft's")
    return cautions, resolved


def _timed(accounts: Accounts) -> Row:
    """Fermi and Swift orbit within 0.03 s of the geocentre."""
    web, gbm, bat, ipn, curated = accounts.web, accounts.gbm, accounts.bat, accounts.ipn, accounts.curated
    is_bats_first = gbm and bat and bat.burst.gps - gbm.burst.gps <= -COVERED_LEAD_S
    times = (
        (curated.time_source, curated.gps, curated.time_doubt_s) if curated else ("", None, 0),
        ("Fermi GBM's trigger", gbm and not is_bats_first and gbm.burst.gps, 0),
        ("Swift BAT's trigger", bat and bat.burst.gps, 0),
        ("GRBweb", web.meant.gps, web.meant.time_doubt_s) if web else ("", None, 0),
        (ipn.source, ipn.gps, WIND_LIGHT_TIME_S) if ipn else ("", None, 0),
    )
    source, gps, doubt_s = next((source, gps, doubt_s) for source, gps, doubt_s in times if gps)
    listed = [each.burst for each in accounts.listings]
    start_gps = next(filter(None, (each.emission_start_gps for each in listed)), None)
    cautions, resolved = _time_remarks(accounts, gps, source, start_gps)
    shortest = min((each for each in listed if each.t90_s is not None), key=lambda each: each.least_t90_s, default=None)
    names = {*(web.burst.official_names if web and not gbm else ()), *(each.burst.name for each in (gbm, bat) if each)}
    unofficial = web.burst.unofficial_names if web else ()
    burst = Burst(
        accounts.name,
        gps,
        t90_s=shortest.t90_s if shortest else None,
        t90_error_s=shortest.t90_error_s if shortest else None,
        aliases=tuple(sorted(name for name in names if name.removesuffix("A") != accounts.name.removesuffix("A"))),
        cautions=tuple(cautions),
        emission_start_gps=start_gps,
        time_doubt_s=doubt_s,
        unofficial_names=tuple(name for name in unofficial if name[:-1] != accounts.name or not (bat or ipn)),
    )
    return Row(burst, source, "; ".join(resolved))


def _placed(burst: Burst, other: Burst, instrument: str) -> Burst:
    return replace(burst, instrument=instrument).with_facts_of(other, "position_deg", "error", "region_cautions")


def _boxed(burst: Burst, corners_deg: tuple[tuple[float, float], ...], source: str) -> Burst:
    """The error is that of a disc whose 3 sigma hold the box, for those who cannot use corners."""
    ra_deg, dec_deg = sphere.to_ra_dec_deg(point_lists.middle(sphere.to_vectors(*np.transpose(corners_deg))))
    centre = round(float(ra_deg), 3), round(float(dec_deg), 3)
    error = ErrorRadius(max(apart_deg(centre, corner) for corner in corners_deg) / 3)
    return replace(burst, position_deg=centre, error=error, corners_deg=corners_deg, instrument=f"IPN ({source})")


def _from_fermi(burst: Burst, gbm: Burst, web: Listed | None, may_have_box: bool) -> Burst:
    """Fermi's catalogue takes over any better position, with an error below GBM's least, or of 0."""
    if gbm.error and gbm.error.radius_deg >= GBM_LEAST_ERROR_DEG:
        return _placed(burst, gbm, "Fermi GBM")
    meant = web and web.meant
    if meant and meant.instrument and meant.error and (not gbm.error or is_at(meant, gbm.position_deg or (0, 0))):
        return _placed(burst, meant, "Fermi GBM")
    if not gbm.error:
        return _placed(burst, gbm, "Fermi GBM")
    if 0 < gbm.error.radius_deg <= AFTERGLOW_ERROR_DEG:
        return _placed(burst, replace(gbm, error=ErrorRadius(gbm.error.radius_deg)), "")
    agrees = web and web.burst.error and gbm.position_deg and is_at(replace(web.burst, error=None), gbm.position_deg)
    radius_deg = max(gbm.error.radius_deg, web.burst.error.radius_deg if web and web.burst.error and agrees else 0)
    is_sharp = radius_deg <= BAT_ERROR_DEG and not (web and agrees and may_be_box(web.burst))
    disc = replace(gbm, error=ErrorRadius(radius_deg))
    return _placed(burst, disc if radius_deg and (is_sharp or not may_have_box) else as_unknown_box(disc), "")


def _located(burst: Burst, accounts: Accounts) -> Burst:
    """GRBweb's position can be another burst's or a first guess, so it stands only if no mission contradicts it."""
    web, curated = accounts.web, accounts.curated
    if curated and curated.position_deg:
        own = Burst("", 0, curated.position_deg, curated.error)
        if curated.corners_deg:
            return _boxed(burst, curated.corners_deg, curated.position_source)
        own = own if own.error else as_unknown_box(replace(own, error=ErrorRadius(0)))
        return _placed(burst, own, curated.position_source)
    bat = accounts.bat.burst if accounts.bat and accounts.bat.burst.position_deg and accounts.bat.burst.error else None
    gbm = accounts.gbm.burst if accounts.gbm and accounts.gbm.burst.position_deg else None
    by_fermi = _from_fermi(burst, gbm, web, accounts.may_have_box) if gbm else None
    missions = _placed(burst, bat, "Swift BAT") if bat else by_fermi
    is_box = web and may_be_box(web.burst) and (accounts.may_have_box or not web.burst.error)
    is_sharp = web and web.burst.position_deg and not web.meant.instrument and not is_box
    if web and is_sharp and (not missions or not missions.error or is_at(missions, web.burst.position_deg or (0, 0))):
        sharper = not (bat and bat.error and web.burst.error) or web.burst.error.sigma_deg(0) < bat.error.sigma_deg(0)
        return _placed(burst, web.burst, "") if sharper or not missions else missions
    if accounts.ipn and accounts.ipn.corners_deg and not bat:
        return _boxed(burst, accounts.ipn.corners_deg, accounts.ipn.source)
    return missions or (_placed(burst, web.meant, web.meant.instrument) if web else burst)


def _with_disagreements(row: Row, accounts: Accounts) -> Row:
    """A position without an error says nothing, and a box or a fine position outranks what a catalogue has copied."""
    burst, curated = row.burst, accounts.curated
    cautions = [*burst.region_cautions, curated.region_caution if curated else ""]
    resolved = [row.resolved, curated.remark if curated else ""]
    is_sure = bool(burst.corners_deg) or not _is_vague(burst)
    others = {"GRBweb": accounts.web and accounts.web.meant, "Fermi's catalogue": accounts.gbm and accounts.gbm.burst}
    for source, other in others.items():
        if not (other and other.position_deg and other.error and burst.position_deg):
            continue
        is_gbms = other.error.lacks_gbm_systematic and other.error.radius_deg >= GBM_LEAST_ERROR_DEG
        if not (is_at(burst, other.position_deg) or (is_gbms and is_at(other, burst.position_deg))):
            off_deg = apart_deg(burst.position_deg, other.position_deg)
            if is_sure:
                resolved.append(f"its position outranks one {off_deg:.1f} deg away in {source}")
            else:
                cautions.append(f"{source} has it {off_deg:.1f} deg away, which is not searched")
    if accounts.ipn and burst.instrument == "Fermi GBM":
        resolved.append("the IPN has localised it too, but its region is not at hand")
    burst = replace(burst, region_cautions=tuple(filter(None, cautions)))
    return replace(row, burst=burst, resolved="; ".join(filter(None, resolved)))


def _is_vague(burst: Burst) -> bool:
    return not burst.error or burst.error.radius_deg >= SAME_PLACE_DEG


def _is_wanted(accounts: Accounts, held_names: Container[str]) -> bool:
    names = (accounts.name, *(name for each in accounts.listings for name in each.burst.official_names))
    is_short = any(each.may_be_short for each in accounts.listings) or (accounts.ipn and accounts.ipn.is_short)
    return bool(is_short or accounts.curated or any(name in held_names for name in names))


def _with_names_of(burst: Burst, was: Burst) -> Burst:
    """A name that was ever official stays so, and one with a letter goes before a trigger's number."""
    official = sorted(
        dict.fromkeys((*burst.official_names, *was.official_names)), key=lambda name: name[6:].isdecimal()
    )
    marked = {name[:-1]: name for name in (*was.unofficial_names, *burst.unofficial_names) if name[:-1] not in official}
    name = next(iter(official), burst.name)
    return replace(burst, name=name, aliases=tuple(sorted(official[1:])), unofficial_names=tuple(marked.values()))


def _keeping(new: Row, old: Row) -> Row:
    """What an earlier table knew and these sources do not is kept."""
    burst, was = new.burst, old.burst
    if new.time_source == "GRBweb" and old.time_source not in ("", "GRBweb"):
        new, burst = old, burst.with_facts_of(was, "gps", "cautions", "emission_start_gps", "time_doubt_s")
    was_no_box = MAYBE_BOX in burst.region_cautions and not (was.region_cautions or was.instrument == "Fermi GBM")
    if not burst.corners_deg and was.error and _is_vague(burst) and (was.corners_deg or not burst.error or was_no_box):
        burst = replace(_placed(burst, was, was.instrument), corners_deg=was.corners_deg)
    resolved = new.resolved or old.resolved * (abs(burst.gps - was.gps) < SAME_TIME_S)
    return replace(new, burst=_with_names_of(burst, was), resolved=resolved)


def _without_usurped_names(rows: Sequence[Row], sources: Sources) -> list[Row]:
    """An invented name must not lead to its burst where it is the official name of one that the table lacks."""
    held = {name for row in rows for name in row.burst.official_names}
    listed = (*sources.grbweb.values(), *sources.swift.values())
    lacking = {*sources.ipn, *(name for each in listed for name in each.burst.official_names)} - held

    def names_left(burst: Burst) -> tuple[str, ...]:
        return tuple(name for name in burst.unofficial_names if name[:-1] not in lacking or name[:-1] == burst.name)

    return [replace(row, burst=replace(row.burst, unofficial_names=names_left(row.burst))) for row in rows]


def merged_rows(sources: Sources, curated: Mapping[str, Curated], earlier: Iterable[Row]) -> list[Row]:
    """In order of time. Every burst of the ``earlier`` table stays, with its names, even one that another now has."""
    left, rows, by_name = dict.fromkeys(earlier), list[Row](), dict[str, list[Row]]()
    for row in left:
        for name in (row.burst.name, *row.burst.aliases):
            by_name.setdefault(name, []).append(row)
    invented = {name[:-1]: each.burst for each in sources.grbweb.values() for name in each.burst.unofficial_names}
    for accounts in matched(sources, curated):
        # However long it is, a burst must be at hand to claim its official name from GRBweb's invention.
        is_claimant = accounts.name in invented and not (accounts.web and accounts.web.burst is invented[accounts.name])
        if not (is_claimant or _is_wanted(accounts, by_name)):
            continue
        row = _timed(accounts)
        row = _with_disagreements(replace(row, burst=_located(row.burst, accounts)), accounts)
        namesakes = (each for name in (*row.burst.aliases, row.burst.name) for each in by_name.get(name, ()))
        same = [each for each in namesakes if is_same_burst(each.burst, row.burst)]
        was = next((each for each in same if each in left), None)
        if (same and not was) or (was and not accounts.listings and was.burst.t90_s is not None):
            continue  # it has its row already; or these copies of the catalogues lack it, and the earlier row is whole
        if was:
            del left[was]
            row = _keeping(row if accounts.listings else replace(row, resolved=was.resolved or row.resolved), was)
        if utc(row.burst.gps) >= FIRST_DAY and (row.burst.position_deg or was):
            rows.append(row)
    return sorted(_without_usurped_names([*rows, *left], sources), key=lambda row: row.burst.gps)
