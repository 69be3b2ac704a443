"""Reveal the on-source result of a finished run, or of each finished burst of a campaign. Opening is recorded."""

from __future__ import annotations

import argparse
from pathlib import Path

from grbcoh.commands import CommandParser, add_folder, add_jobs


def parser() -> argparse.ArgumentParser:
    examples = "examples:\n  grbcoh open-box GRB100928A\n  grbcoh open-box O3a --engine dagman"
    parser = CommandParser(prog="grbcoh open-box", description=__doc__, epilog=examples)
    add_folder(parser)
    parser.add_argument(
        "--engine",
        choices=("local", "dagman"),
        help="dagman submits the opening's jobs to the pool (default: local, but a candidate deepens where it ran)",
    )
    add_jobs(parser)
    return parser


def _open_on_pool(folder: Path) -> None:
    from grbcoh.backends import engines
    from grbcoh.campaigns import operations as on_campaign
    from grbcoh.campaigns.folder import Campaign
    from grbcoh.runs.opening import prepare_opening
    from grbcoh.runs.run_folder import RunFolder

    engines.require_program("condor_submit_dag")  # before an opening is recorded
    if campaign := Campaign.find(folder):
        failures = on_campaign.try_each_run(campaign, lambda run: run.analysis.only_bank or prepare_opening(run))
        if len(failures) >= sum(member.folder is not None for member in campaign.members):
            on_campaign.raise_failures(failures)
        left = on_campaign.prepare_rerun(campaign, 1)
    else:
        failures, left = [], len(prepare_opening(RunFolder.open(folder)))
    if left:
        engines.submit_dag(folder)
        print(
            f"Submitted; `grbcoh status {folder} --watch` follows it."
            + " Unfinished bursts go on, closed." * bool(failures)
        )
    print(f"`grbcoh open-box {folder}` prints the result{' once it has finished' * bool(left)}.")
    on_campaign.raise_failures(failures)


def main(args: argparse.Namespace) -> None:
    from grbcoh.campaigns.folder import Campaign
    from grbcoh.campaigns.operations import on_each_run
    from grbcoh.campaigns.refreshing import refresh_campaign_of
    from grbcoh.runs.opening import open_box
    from grbcoh.runs.run_folder import RunFolder
    from grbcoh.runs.summary import result_summary

    only_here = args.engine == "local"
    if args.engine == "dagman":
        _open_on_pool(args.folder)
    elif campaign := Campaign.find(args.folder):
        on_each_run(campaign, lambda run: run.analysis.only_bank or open_box(run, args.jobs, only_here))
    else:
        print(result_summary(open_box(RunFolder.open(args.folder), args.jobs, only_here)))
        refresh_campaign_of(args.folder)
