"""Run again only what failed or was damaged, and what depends on it."""

from __future__ import annotations

import argparse

from grbcoh.commands import CommandParser, add_folder, add_jobs
from grbcoh.commands import run as run_command
from grbcoh_jobs.errors import BadInput

EXAMPLES = "examples:\n  grbcoh resubmit GRB100928A\n  grbcoh resubmit GRB100928A --more-memory 2"


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(prog="grbcoh resubmit", description=__doc__, epilog=EXAMPLES)
    add_folder(parser)
    parser.add_argument(
        "--more-memory", type=float, default=1, metavar="FACTOR", help="multiply these nodes' memory requests"
    )
    engines = "dagman", "local", "none"
    parser.add_argument(
        "--engine", choices=engines, help="default: the one that ran last; none only prepares the rescue DAG"
    )
    add_jobs(parser)
    return parser


def main(args: argparse.Namespace) -> None:
    from collections import Counter
    from shutil import which

    from grbcoh.backends import condor, engines, events
    from grbcoh.campaigns import operations as on_campaign
    from grbcoh.campaigns.folder import Campaign
    from grbcoh.operations import prepare_rerun
    from grbcoh.run_folder import RunFolder

    if not 1 <= args.more_memory <= 100:
        raise BadInput(f"--more-memory {args.more_memory:g} is no factor from 1 to 100; give 2 to double the requests")
    if campaign := Campaign.find(args.folder):
        folders, count = [run.path for run in campaign.runs()], on_campaign.prepare_rerun(campaign, args.more_memory)
        left = f"{count} of the campaign's runs" if count else ""
    else:
        folders, (damaged, nodes) = [args.folder], prepare_rerun(RunFolder.open(args.folder), args.more_memory)
        print(*(f"Set aside as damaged: {name}\n" for name in damaged), sep="", end="")
        left = ", ".join(f"{count} {kind}" for kind, count in Counter(node.kind for node in nodes).items())
    print(f"Left to run: {left}." if left else "Every node has finished, and its results are whole.")
    unstarted = "dagman" if which("condor_submit_dag") else "local"
    engine = args.engine or next(filter(None, map(events.last_engine, folders)), unstarted)
    if left and engine == "local":
        run_command.main(args)
    elif left and engine == "dagman":
        engines.submit_dag(args.folder)
        print(f"Submitted; `grbcoh status {args.folder} --watch` follows it.")
    elif left:
        print(f"Submit it:\n  {condor.submit_command(args.folder)}")
