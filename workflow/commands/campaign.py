"""Plan many bursts as one DAG of sub-DAGs, with a shared bank and a page for them all."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from grbcoh.commands import CommandParser, add_analysis_options, positive, size_of
from grbcoh_jobs.errors import BadInput

if TYPE_CHECKING:
    from grbcoh.campaigns.folder import Member
    from grbcoh.campaigns.planning import Planned

EXAMPLES = """examples:
  grbcoh campaign 100928A 170817A --preset demo --out two
  grbcoh campaign --from 2019-04-01 --to 2019-09-30 --short-and-ambiguous --data gwosc --out O3a
  grbcoh campaign --page O2 --known-detections 170817A
  grbcoh campaign --catalog mine.csv --strain frames/ --out mine
  grbcoh campaign --catalog weak.ecsv --far-threshold 1e-4 --data gwosc --open-box --candidates-only --out weak
`grbcoh run`, `status`, `resubmit`, `extend`, `open-box` and `clean` take a campaign's folder too."""
LVK_LONG_T90_S = 4


_distance_mpc, _duration_s = size_of("a distance in Mpc, such as 150"), size_of("a duration in seconds, such as 2")


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(prog="grbcoh campaign", description=__doc__, epilog=EXAMPLES)
    add = (bursts := parser.add_argument_group("bursts")).add_argument
    add("names", nargs="*", metavar="NAME", help="bursts of the built-in table or of --catalog")
    add("--list", type=Path, metavar="FILE", help="more names, one to a line")
    add("--catalog", type=Path, metavar="FILE", help="your table; without names, all of it")
    add("--from", dest="first_day", metavar="DATE", help="first UTC day")
    add("--to", dest="last_day", metavar="DATE", help="last UTC day")
    by_duration = bursts.add_mutually_exclusive_group().add_argument
    by_duration(
        "--max-t90", type=_duration_s, metavar="S", help="leave out bursts whose T90, less its error, is longer"
    )
    by_duration(
        "--short-and-ambiguous",
        dest="max_t90",
        action="store_const",
        const=LVK_LONG_T90_S,
        help=f"LVK's choice: all but the long bursts, whose T90 less its error is over {LVK_LONG_T90_S} s",
    )
    add("--min-reach", type=_distance_mpc, default=0, metavar="MPC", help="skip bursts of less expected BNS reach")
    add("--no-repeaters", action="store_true", help="leave out the radio bursts of repeating sources")
    add(
        "--live-days",
        type=size_of("a number of days, such as 120", may_be_zero=False),
        metavar="DAYS",
        help="time in which triggers could be both found and searched (default: from their number)",
    )
    add_analysis_options(parser)
    add = parser.add_argument_group("output").add_argument
    add(
        "--bursts-at-once",
        type=positive,
        default=10,
        metavar="N",
        help="these share the site's throttles (default: 10)",
    )
    add(
        "--known-detections",
        nargs="*",
        metavar="NAME",
        help="leave these out of the binomial tests; with --page too, where no name takes them all back",
    )
    add("--out", type=Path, default=Path("campaign"), metavar="DIR", help="default: campaign")
    add("--page", type=Path, metavar="DIR", help="only write the page of this campaign afresh")
    add("--require-finished", action="store_true", help="with --page: exit status 1 if a planned burst is unfinished")
    return parser


def _report(planned: Planned) -> None:
    member = planned.member
    state = f"planned; BNS reach about {planned.reach_mpc:g} Mpc" if member.folder else f"not analysed: {member.reason}"
    print(
        f"  {member.name:<13} {state}", *(f"{'':16}Warning: {each}." for each in planned.warnings), sep="\n", flush=True
    )


def main(args: argparse.Namespace) -> None:
    from grbcoh.campaigns.folder import Campaign, named_among
    from grbcoh.campaigns.operations import require_finished, submission, summarise
    from grbcoh.campaigns.planning import plan_campaign, select_bursts
    from grbcoh.planner.request import Request
    from grbcoh.reading.tables import listed_words
    from grbcoh.runs.site_advice import site_advice
    from grbcoh.runs.volume import describe_volume, uses_file_transfer
    from grbcoh.triggers.units import parse_date

    if args.page:
        if not (campaign := Campaign.find(args.page)):
            raise BadInput(f"{args.page} is not a campaign's folder; make one with `grbcoh campaign`")
        if args.known_detections is not None:
            campaign = campaign.with_known_detections(args.known_detections)
        print(summarise(campaign))
        if args.require_finished:
            require_finished(campaign)
        return
    names = args.names + (listed_words(args.list) if args.list else [])
    if not (names or args.catalog or args.first_day or args.last_day):
        raise BadInput("no bursts were given; give names, --list, --catalog, or --from and --to")
    days = args.first_day and parse_date(args.first_day), args.last_day and parse_date(args.last_day)
    left_out: list[Member] = []
    bursts = list(
        select_bursts(
            names, args.catalog, days, args.max_t90, left_out.append, args.far_threshold, not args.no_repeaters
        )
    )
    for member in left_out:
        print(f"  {member.name:<13} left out: {member.reason}")
    known = named_among(args.known_detections or (), [burst.name for burst in bursts])
    request, live_time_s = Request.of(vars(args)), args.live_days and args.live_days * 86_400
    campaign = plan_campaign(
        request, bursts, args.out, args.bursts_at_once, _report, args.min_reach, left_out, live_time_s
    ).with_known_detections(known)
    print(summarise(campaign))
    if any(map(uses_file_transfer, runs := campaign.typical_runs())):
        print(f"  transfer    {describe_volume(runs, len(campaign.node_of_folder) / len(runs))}")
    print(*(f"Note: {note}.\n" for note in campaign.notes), sep="", end="")
    if (at_once := campaign.bursts_at_once()) < args.bursts_at_once:
        print(f"Note: the site's throttles allow only {at_once} bursts at once.")
    print(*site_advice(runs), *submission(campaign, args.out), sep="\n")
