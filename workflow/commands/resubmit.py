"""Run again only what failed or was damaged, and what depends on it."""

from __future__ import annotations

import argparse
from typing import Any

from grbcoh.commands import CommandParser, add_folder, add_jobs
from grbcoh.commands import run as run_command
from grbcoh_jobs.errors import BadInput

EXAMPLES = """examples:
  grbcoh resubmit GRB100928A
  grbcoh resubmit GRB100928A --more-memory 2
  grbcoh resubmit GRB100928A --set site.container_image=osdf:///ospool/ap40/data/me/grbcoh-2.sif"""


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(prog="grbcoh resubmit", description=__doc__, epilog=EXAMPLES)
    add_folder(parser)
    parser.add_argument(
        "--more-memory", type=float, default=1, metavar="FACTOR", help="multiply these nodes' memory requests"
    )
    parser.add_argument("--set", action="append", default=[], metavar="site.KEY=VALUE", help="mend a site setting")
    engines = "dagman", "local", "none"
    parser.add_argument(
        "--engine", choices=engines, help="default: the one that ran last; none only prepares the rescue DAG"
    )
    add_jobs(parser)
    return parser


def _site_change(assignment: str) -> dict[str, Any]:
    from grbcoh.reading.config import lower_cased, parse_assignment

    if not isinstance(change := lower_cased(parse_assignment(assignment)).get("site"), dict):
        raise BadInput(
            f"--set {assignment} is no site.KEY=VALUE; other settings would change the results, so plan anew"
        )
    return change


def main(args: argparse.Namespace) -> None:
    from collections import Counter
    from shutil import which

    from grbcoh.backends import condor, engines, events
    from grbcoh.campaigns import operations as on_campaign
    from grbcoh.campaigns.folder import Campaign
    from grbcoh.runs.operations import change_site, prepare_rerun
    from grbcoh.runs.run_folder import RunFolder

    if not 1 <= args.more_memory <= 100:
        raise BadInput(f"--more-memory {args.more_memory:g} is no factor from 1 to 100; give 2 to double the requests")
    campaign, changes = Campaign.find(args.folder), [*map(_site_change, args.set)]
    folders = [campaign.path / name for name in campaign.node_of_folder] if campaign else [args.folder]
    unstarted = "dagman" if which("condor_submit_dag") else "local"
    # Now, since writing the DAG anew puts its logs away.
    engine = args.engine or next(filter(None, map(events.last_engine, folders)), unstarted)
    if engine == "dagman":
        condor.require_submittable(args.folder)
    failures: list[str] = []
    if campaign:
        if changes:
            on_campaign.change_site(campaign, changes)
        count = on_campaign.prepare_rerun(campaign, args.more_memory, failures)
        left = f"{count} of the campaign's runs" if count else ""
    else:
        run = RunFolder.open(args.folder)
        damaged, nodes = prepare_rerun(change_site(run, changes) if changes else run, args.more_memory)
        print(*(f"Set aside as damaged: {name}\n" for name in damaged), sep="", end="")
        left = ", ".join(f"{count} {kind}" for kind, count in Counter(node.kind for node in nodes).items())
    if left or not failures:
        print(f"Left to run: {left}." if left else "Every node has finished, and its results are whole.")
    if left and engine == "local":
        run_command.main(args)
    elif left and engine == "dagman":
        engines.submit_dag(args.folder)
        print(f"Submitted; `grbcoh status {args.folder} --watch` follows it.")
    elif left:
        condor.require_submittable(args.folder)
        print(f"Submit it:\n  {condor.submit_command(args.folder)}")
    on_campaign.raise_failures(failures)
