"""Planning a campaign. A burst that cannot be planned is listed with its reason, and stops no other."""

from __future__ import annotations

import errno
import multiprocessing
import os
import shutil
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path

from grbcoh.backends.condor import require_safe_path
from grbcoh.campaigns.banks import SharedBanks
from grbcoh.campaigns.folder import Campaign, Member
from grbcoh.campaigns.throttles import most_at_once, share_of_each
from grbcoh.planner.request import Request, plan_burst
from grbcoh.planner.trigger_facts import threshold_for
from grbcoh.reading import limits
from grbcoh.reading.memo import remembering
from grbcoh.runs.run_folder import create_run_folder
from grbcoh.sites.site import Site
from grbcoh.triggers import catalogue, units
from grbcoh.triggers.burst import Burst
from grbcoh_jobs.errors import BadInput, GrbcohError, NotAnalysable, describe_bug, is_of_system
from grbcoh_jobs.report.wording import burst_title, utc

# Each process holds about 200 MB, and an access point is shared. Its bursts are neighbours, which share what is read.
MOST_PROCESSES, BURSTS_PER_TASK = 3, 50


@dataclass(frozen=True)
class Planned:
    """What became of one burst, and what the terminal says of it."""

    member: Member
    reach_mpc: float = 0
    warnings: Sequence[str] = ()
    lacks_data: bool = False


def _why_left_out(burst: Burst, max_t90_s: float | None, max_far_hz: float | None, keeps_repeaters: bool) -> str:
    if max_far_hz and burst.far_hz and burst.far_hz > max_far_hz:
        return f"its false-alarm rate, {burst.far_hz:.3g} Hz, is above --far-threshold {max_far_hz:g}"
    if burst.repeats and not keeps_repeaters:
        return f"it comes from the repeating source {burst.repeats}"
    if max_t90_s is None or burst.least_t90_s <= max_t90_s:
        return ""
    if burst.t90_error_s is None:
        return f"its T90, {burst.t90_s:g} s with no error given, is over {max_t90_s:g} s"
    return f"its T90, {burst.t90_s:g} +- {burst.t90_error_s:g} s, is over {max_t90_s:g} s by more than its error"


def select_bursts(
    names: Sequence[str],
    table: Path | None,
    days: tuple[date | None, date | None],
    max_t90_s: float | None,
    leave_out: Callable[[Member], object] = lambda _: None,
    max_far_hz: float | None = None,
    keeps_repeaters: bool = True,
) -> Iterator[Burst | Member]:
    """The named bursts, or else all of a table; within the days and the duration. Unreadable ones come as members.

    ``leave_out`` hears of each that is too long, too weak or a repeater's, and of named ones outside the days.
    """
    entries = [] if names else catalogue.entries(table)
    if not (names or entries):
        raise BadInput(f"{table} has headings but no rows")
    readers: list[tuple[str, Callable[[], Burst]]] = [(name, partial(catalogue.look_up, name, table)) for name in names]
    readers += [
        (next(iter(entry.names), f"{entry.row.counts} {entry.row.line}"), partial(catalogue.burst_in, entry, table))
        for entry in entries
    ]
    seen = set()
    for name, read in readers:
        try:
            burst = read()
        except BadInput as error:
            yield Member(name, reason=str(error))
            continue
        # Two names of one burst must not make it count twice.
        where = burst.position_deg, burst.error, burst.region_files
        if (identity := (burst.official_names, burst.gps, where, burst.far_hz, burst.window_s)) in seen:
            continue
        seen.add(identity)
        if not str(days[0] or date.min) <= (day := utc(burst.gps)[:10]) <= str(days[1] or date.max):
            if names:
                leave_out(Member(burst.name, burst.gps, reason=f"its day, {day}, is outside --from and --to"))
        elif reason := _why_left_out(burst, max_t90_s, max_far_hz, keeps_repeaters):
            leave_out(Member(burst.name, burst.gps, reason=reason))
        else:
            yield burst


def _with_own_names(bursts: Sequence[Burst | Member]) -> Iterator[Burst | Member]:
    """A row without a name is called after its thousandth of the day, which others can share."""
    counts = dict[str, int]()
    for each in bursts:
        count = counts[each.name] = counts.get(each.name, 0) + 1
        if count == 1 or isinstance(each, Member):
            yield each
        elif each.name == units.date_label(each.gps):
            yield replace(each, name=f"{each.name}-{count}")
        else:
            yield Member(each.name, each.gps, reason="an earlier row has the same name; rename one")


@dataclass(frozen=True)
class _Planner:
    """``site`` is the whole campaign's, and that of the ``banks`` each burst's share of it."""

    request: Request
    site: Site
    banks: SharedBanks
    min_reach_mpc: float

    def _folder_for(self, burst: Burst, may_add_bank: bool) -> Planned | None:
        plan = plan_burst(self.request, self.site, burst)
        if (reach_mpc := plan.analysis.expected_reach_mpc["bns"]) < self.min_reach_mpc:
            raise NotAnalysable(
                f"its expected BNS reach, {reach_mpc:g} Mpc, is below --min-reach {self.min_reach_mpc:g}"
            )
        if self.banks.lacks(plan) and not may_add_bank:
            return None
        plan, shared = self.banks.share(plan)
        plan = replace(plan, analysis=plan.analysis.model_copy(update={"in_campaign": True}))
        run = create_run_folder(plan, self.banks.site, self.banks.folder / f"GRB{burst.name}", self.request.open_box)
        member = Member(burst.name, burst.gps, run.path.name, Path(shared.folder).name if shared else None)
        return Planned(member, reach_mpc, plan.analysis.warnings)

    def plan(self, burst: Burst | Member, may_add_bank: bool) -> Planned | None:
        """None if it needs a new bank, which only one process may add."""
        if isinstance(burst, Member):
            return Planned(burst)
        try:
            return self._folder_for(burst, may_add_bank)
        except Exception as error:
            if isinstance(cause := error.__cause__ or error, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT):
                raise  # every burst would meet a full disk
            if not (is_foreseen := isinstance(error, GrbcohError) or is_of_system(error)):
                traceback.print_exc()
            reason = str(error) if is_foreseen else f"{describe_bug(error)}; please report it"
            return Planned(Member(burst.name, burst.gps, reason=reason), lacks_data=isinstance(error, NotAnalysable))

    def _here(self, burst: Burst | Member) -> Planned:
        planned = self.plan(burst, may_add_bank=True)
        assert planned
        return planned

    def plan_all(self, bursts: Sequence[Burst | Member]) -> Iterator[Planned]:
        """In their order. The first ones are planned here, so that the other processes inherit what those have read."""
        yield from map(self._here, bursts[:BURSTS_PER_TASK])
        processes = min(os.cpu_count() or 1, MOST_PROCESSES)
        if not (others := bursts[BURSTS_PER_TASK:]):
            return
        with ProcessPoolExecutor(processes, multiprocessing.get_context("fork")) as pool:
            for first in range(0, len(others), step := 4 * processes * BURSTS_PER_TASK):
                # The banks must not change while tasks are being sent.
                batch = others[first : first + step]
                done = [*pool.map(partial(self.plan, may_add_bank=False), batch, chunksize=BURSTS_PER_TASK)]
                yield from (planned or self._here(burst) for burst, planned in zip(batch, done, strict=True))


def plan_campaign(
    request: Request,
    bursts: Sequence[Burst | Member],
    folder: Path,
    bursts_at_once: int,
    report: Callable[[Planned], None],
    min_reach_mpc: float,
    left_out: Sequence[Member],
    live_time_s: float | None = None,
) -> Campaign:
    """``report`` hears of each burst as it is planned. One whose expected BNS reach is too short is left out."""
    folder, site = folder.resolve(), request.resolved_site()
    require_safe_path(folder)
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise BadInput(f"{folder} is in use; choose a new folder with --out")
    if not (readable := [each for each in bursts if isinstance(each, Burst)]):
        none = f"no burst is selected; widen the dates{' or the other limits' * bool(left_out)}"
        raise BadInput(next((each.reason for each in bursts if isinstance(each, Member)), none))
    limits.require_within(len(bursts), limits.BURSTS, "bursts", "narrow the dates")
    request.source(site)  # these two raise the faults that every burst would share
    request.settings(readable[0].gps)
    at_once = most_at_once(site, bursts_at_once)
    banks = SharedBanks(folder, site.model_copy(update=share_of_each(site, at_once)))
    named, outcomes = [*_with_own_names(bursts)], dict[int, Planned]()
    by_time = sorted(range(len(named)), key=lambda place: named[place].gps or 0)
    try:
        with remembering():
            planner = _Planner(replace(request, grb=None), site, banks, min_reach_mpc)
            for place, planned in zip(by_time, planner.plan_all([named[place] for place in by_time]), strict=True):
                report(outcomes.setdefault(place, planned))
        tried = [outcomes[place] for place, each in enumerate(named) if isinstance(each, Burst)]
        if not any(each.member.folder for each in tried):
            kind = NotAnalysable if all(each.lacks_data for each in tried) else BadInput
            raise kind(f"no burst can be planned; {burst_title(tried[0].member.name)}: {tried[0].member.reason}")
        members = [outcomes[place].member for place in range(len(named))]
        notes = catalogue.describe_unused(request.catalog) if request.catalog else []
        if rated := next((each for each in readable if each.far_hz), None):
            notes += threshold_for(rated, request.far_threshold)[1]
        campaign = Campaign(folder, members, left_out, notes, live_time_s, request.candidates_only)
        campaign.write(site, at_once)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return campaign
