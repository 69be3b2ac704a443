"""Planning a campaign. A burst that cannot be planned is listed with its reason, and stops no other."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path

from grbcoh.backends.condor import require_safe_path
from grbcoh.campaigns.folder import Campaign, Member
from grbcoh.campaigns.throttles import most_at_once, share_of_each
from grbcoh.data.availability import find_strain
from grbcoh.planner.planning import Plan, make_plan
from grbcoh.planner.request import Request, plan_burst
from grbcoh.reading import limits
from grbcoh.reading.config import changed
from grbcoh.runs.run_folder import create_run_folder
from grbcoh.sites.site import Site
from grbcoh.triggers import catalogue
from grbcoh.triggers.burst import Burst
from grbcoh_jobs.errors import BadInput, GrbcohError, NotAnalysable
from grbcoh_jobs.report.wording import utc
from grbcoh_jobs.settings import DataSettings, Settings
from grbcoh_jobs.store.analysis import CacheEntry, SharedBank
from grbcoh_jobs.strain.observing_runs import run_at

# A shared bank serves every direction, so the detectors are weighed over the whole sky.
WHOLE_SKY_DEG, COARSE_TIMING_S = 60, 0.005


def _why_left_out(burst: Burst, max_t90_s: float | None) -> str:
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
) -> Iterator[Burst | Member]:
    """The named bursts, or else all of a table; within the days and the duration. Unreadable ones come as members.

    ``leave_out`` hears of each that is too long, and of each named one that lies outside the days.
    """
    entries = [] if names else catalogue.entries(table)
    readers: list[tuple[str, Callable[[], Burst]]] = [(name, partial(catalogue.look_up, name, table)) for name in names]
    readers += [
        (next(iter(entry.names), f"line {entry.row.line}"), partial(catalogue.burst_in, entry, table))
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
        if (identity := (burst.official_names, burst.gps, burst.position_deg, burst.error)) in seen:
            continue
        seen.add(identity)
        if not str(days[0] or date.min) <= (day := utc(burst.gps)[:10]) <= str(days[1] or date.max):
            if names:
                leave_out(Member(burst.name, burst.gps, reason=f"its day, {day}, is outside --from and --to"))
        elif reason := _why_left_out(burst, max_t90_s):
            leave_out(Member(burst.name, burst.gps, reason=reason))
        else:
            yield burst


class _SharedBanks:
    """One bank for each observing run and set of bank settings, placed in that run's model noise."""

    def __init__(self, folder: Path, site: Site) -> None:
        self._folder, self._site, self._made = folder, site, dict[str, SharedBank]()

    def _create(self, plan: Plan, run: str) -> SharedBank:
        name = f"bank-{len(self._made) + 1}-{run}"
        made = create_run_folder(plan.changed(only_bank=True), self._site, self._folder / name, False)
        return SharedBank(folder=f"../{name}", run_id=made.analysis.run_id)

    def _through_cache(self, plan: Plan, entry: CacheEntry, run: str) -> tuple[Plan, SharedBank | None]:
        """One folder fills the entry, and the bursts wait for that."""
        if not entry.is_ready and entry.key not in self._made:
            trigger = plan.analysis.trigger.model_copy(update={"name": f"bank-{run}"})
            self._made[entry.key] = self._create(plan.changed(trigger=trigger, strain_files=()), run)
        return plan.changed(cache_entry=entry.model_copy(update={"is_ready": True})), self._made.get(entry.key)

    def _place(self, plan: Plan, run: str) -> SharedBank:
        own = plan.analysis.settings
        trigger = plan.analysis.trigger.model_copy(update={"name": f"bank-{run}", "error_deg": WHOLE_SKY_DEG})
        span_s = max(DataSettings().span_s // 4, int(3 * plan.analysis.timeline.longest_template_s))
        settings = changed(
            Settings(bank=own.bank, search=own.search, conditioning=own.conditioning),
            {
                "data": {"span_s": span_s},
                "simulation": {"observing_run": run},
                "sky": {"timing_tolerance_s": COARSE_TIMING_S},
            },
        )
        bank_plan = make_plan(
            trigger, settings, find_strain("simulated", (), trigger.gps, "file", settings), allow_short_data=True
        )
        return self._create(bank_plan, run)

    def share(self, plan: Plan) -> tuple[Plan, SharedBank | None]:
        """With the folder that the burst has to wait for, if any."""
        analysis = plan.analysis
        run = analysis.simulated_run or run_at(analysis.trigger.gps)
        if analysis.cache_entry:
            return self._through_cache(plan, analysis.cache_entry, run)
        if plan.user_bank is not None:
            return plan, None
        if (key := run + analysis.settings.model_dump_json(include={"bank", "search"})) not in self._made:
            self._made[key] = self._place(plan, run)
        note = f"the bank is the campaign's, placed in the model noise of {run}"
        return plan.changed(shared_bank=self._made[key], bank_bands=(), notes=(*analysis.notes, note)), self._made[key]


def plan_campaign(
    request: Request,
    bursts: Sequence[Burst | Member],
    folder: Path,
    bursts_at_once: int,
    report: Callable[[Member], None],
    min_reach_mpc: float,
    left_out: Sequence[Member],
) -> Campaign:
    """``report`` hears of each burst as it is planned. One whose expected BNS reach is too short is left out."""
    folder, site = folder.resolve(), request.resolved_site()
    require_safe_path(folder)
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise BadInput(f"{folder} is in use; choose a new folder with --out")
    if not (readable := [each for each in bursts if isinstance(each, Burst)]):
        none = f"no burst is selected; widen the dates{' or the durations' * bool(left_out)}"
        raise BadInput(next((each.reason for each in bursts if isinstance(each, Member)), none))
    limits.require_within(len(bursts), limits.BURSTS, "bursts", "narrow the dates")
    request.source(site)  # these two raise the faults that every burst would share
    request.settings(readable[0].gps)
    at_once = most_at_once(site, bursts_at_once)
    divided = site.model_copy(update=share_of_each(site, at_once))
    banks, members, faults = _SharedBanks(folder, divided), list[Member](), list[GrbcohError]()

    def planned(burst: Burst) -> Member:
        try:
            if any(member.name == burst.name for member in members):
                raise BadInput("an earlier row has the same name; rename one")
            plan = plan_burst(replace(request, grb=None), site, burst)
            if (reach_mpc := plan.analysis.expected_reach_mpc["bns"]) < min_reach_mpc:
                raise NotAnalysable(
                    f"its expected BNS reach, {reach_mpc:g} Mpc, is below --min-reach {min_reach_mpc:g}"
                )
            plan, shared = banks.share(plan)
        except GrbcohError as error:
            faults.append(error)
            return Member(burst.name, burst.gps, reason=str(error))
        run = create_run_folder(plan, divided, folder / f"GRB{burst.name}", request.open_box)
        return Member(burst.name, burst.gps, run.path.name, Path(shared.folder).name if shared else None)

    try:
        for each in bursts:
            members.append(planned(each) if isinstance(each, Burst) else each)
            report(members[-1])
        if len(faults) == len(readable):
            kind = NotAnalysable if all(isinstance(fault, NotAnalysable) for fault in faults) else BadInput
            raise kind(f"no burst can be planned; GRB {readable[0].name}: {faults[0]}")
        (campaign := Campaign(folder, members, left_out)).write(site, at_once)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return campaign
