"""Add long slides, injections or vetoes to a run or a campaign, keeping all the filtering that it has done."""

from __future__ import annotations

import argparse

from grbcoh.commands import CommandParser, add_folder

EXAMPLES = """examples:
  grbcoh extend GRB100928A --long-slides 40 --injections 1000
  grbcoh extend GRB100928A --vetoes L1:more-vetoes.txt"""


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(prog="grbcoh extend", description=__doc__, epilog=EXAMPLES)
    add_folder(parser)
    parser.add_argument(
        "--long-slides", type=int, metavar="N", help="the new total; a staged run then searches every stage"
    )
    parser.add_argument("--injections", type=int, metavar="N", help="the new total in each set")
    parser.add_argument(
        "--vetoes", nargs="+", action="extend", default=[], metavar="[IFO:]FILE", help="more time that no trial may use"
    )
    parser.add_argument("--in-full", action="store_true", help="make all that --candidates-only left out")
    return parser


def main(args: argparse.Namespace) -> None:
    from grbcoh.campaigns import operations as on_campaign
    from grbcoh.campaigns.folder import Campaign
    from grbcoh.campaigns.refreshing import refresh_campaign_of
    from grbcoh.runs.extension import extend
    from grbcoh.runs.run_folder import SET_ASIDE, RunFolder
    from grbcoh.runs.summary import submission

    if campaign := Campaign.find(args.folder):
        print(*on_campaign.extend(campaign, args.long_slides, args.injections, args.vetoes, args.in_full), sep="\n")
        on_campaign.prepare_rerun(campaign, 1)
        print(on_campaign.summarise(campaign), *on_campaign.submission(campaign, args.folder), sep="\n")
        return
    run = extend(RunFolder.open(args.folder), args.long_slides, args.injections, args.vetoes, args.in_full)
    print(
        f"{len(run.unfinished_nodes()):,} nodes are left to run. Earlier results are kept in {args.folder / SET_ASIDE}."
    )
    print(*submission(run, args.folder), sep="\n")
    refresh_campaign_of(run.path)
