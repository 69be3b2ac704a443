"""Which rows of the catalogues are of one burst, and what that burst is officially called."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from grbcoh.burst_list.sources import Curated, IpnReport, Listed, Sources
from grbcoh.triggers.burst import label_spellings
from grbcoh.triggers.catalogue import SAME_BURST_S, SAME_NAME_S, is_at
from grbcoh.triggers.units import date_label

Item = TypeVar("Item")


@dataclass(frozen=True)
class Accounts:
    """What each source has of one burst. ``may_have_box`` is false where the IPN's circulars rule one out."""

    name: str
    web: Listed | None = None
    gbm: Listed | None = None
    bat: Listed | None = None
    ipn: IpnReport | None = None
    curated: Curated | None = None
    may_have_box: bool = True

    @property
    def listings(self) -> list[Listed]:
        return [each for each in (self.gbm, self.bat, self.web) if each]


def _nearest(listings: Mapping[int, list[Listed]], gps: float) -> Listed | None:
    near = [each for minute in range(-1, 2) for each in listings.get(int(gps // 60) + minute, ())]
    nearest = min(near, key=lambda each: abs(each.burst.gps - gps), default=None)
    return nearest if nearest and abs(nearest.burst.gps - gps) <= SAME_BURST_S else None


def _by_minute(listings: Iterable[Listed]) -> dict[int, list[Listed]]:
    found: dict[int, list[Listed]] = {}
    for each in listings:
        found.setdefault(int(each.burst.gps // 60), []).append(each)
    return found


def _spelt(table: Mapping[str, Item], name: str) -> Item | None:
    return next(filter(None, map(table.get, label_spellings(name))), None)


def _of_catalogues(sources: Sources, curated: Mapping[str, Curated]) -> Iterator[Accounts]:
    """By official name where the times allow it, and else by time."""
    fermi, swift = dict(sources.fermi), dict(sources.swift)
    fermi_times, swift_times = _by_minute(fermi.values()), _by_minute(swift.values())

    def taken(
        left: dict[str, Listed], named: Listed | None, times: Mapping[int, list[Listed]], gps: float
    ) -> Listed | None:
        found = named if named and abs(named.burst.gps - gps) <= SAME_NAME_S else _nearest(times, gps)
        return left.pop(found.burst.name, None) if found else None

    for name, web in sources.grbweb.items():
        gbm = taken(fermi, fermi.get(web.trigger_name), fermi_times, web.meant.gps)
        bat = taken(swift, _spelt(swift, name), swift_times, gbm.burst.gps if gbm else web.meant.gps)
        name = bat.burst.name if bat and web.burst.unofficial_names and bat.burst.name not in sources.grbweb else name
        own = curated.get(name) or curated.get(web.trigger_name)
        own = None if own and own.gps and abs(own.gps - web.burst.gps) > SAME_NAME_S else own
        yield Accounts(name, web, gbm, bat, curated=own)
    for name, bat in swift.items():
        namesake, place_deg = _spelt(sources.grbweb, name), bat.burst.position_deg
        is_misdated = date_label(bat.burst.gps)[:6] != name[:6]
        if namesake and (is_misdated or not place_deg or is_at(namesake.meant, place_deg)):
            continue  # it is no second burst of that name: BAT can trigger on a very long one an hour late
        yield Accounts(name, None, taken(fermi, None, fermi_times, bat.burst.gps), bat, curated=curated.get(name))
    yield from (Accounts(name, gbm=gbm, curated=curated.get(name)) for name, gbm in fermi.items())


def _with_ipn(accounts: Accounts, reports: Mapping[str, IpnReport]) -> Accounts:
    """A circular gives an official name to a burst that has only its trigger's."""
    if accounts.listings and accounts.name == accounts.listings[-1].trigger_name:
        gps = accounts.listings[0].burst.gps
        named = (name for name, report in reports.items() if report.gps and abs(report.gps - gps) <= SAME_BURST_S)
        accounts = replace(accounts, name=next(named, accounts.name))
    is_invented = accounts.web and accounts.name == accounts.web.burst.name and not accounts.web.burst.official_names
    return replace(accounts, ipn=None if is_invented else _spelt(reports, accounts.name))


def matched(sources: Sources, curated: Mapping[str, Curated]) -> Iterator[Accounts]:
    """Also the bursts that no catalogue has: curated ones, and those with a time and a box in a circular."""
    found = list(_of_catalogues(sources, curated))
    seen = {each.curated.name for each in found if each.curated}
    found += [Accounts(name, curated=own) for name, own in curated.items() if own.gps and name not in seen]
    found = [_with_ipn(accounts, sources.ipn) for accounts in found]
    names = {spelling for each in found if each.ipn for spelling in label_spellings(each.name)}
    times = _by_minute(listed for each in found for listed in each.listings)
    found += [
        Accounts(name, ipn=report)
        for name, report in sources.ipn.items()
        if name not in names and report.gps and report.corners_deg and not _nearest(times, report.gps)
    ]
    last_day = sources.last_ipn_day
    for each in found:
        yield replace(each, may_have_box=each.ipn.speaks_of_box if each.ipn else each.name[:6] >= last_day)
