"""Run a planned folder on this machine, going on from where it stopped."""

from __future__ import annotations

import argparse

from grbcoh.commands import CommandParser, add_folder, add_jobs


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(prog="grbcoh run", description=__doc__, epilog="example:\n  grbcoh run GRB100928A -j 4")
    add_folder(parser)
    add_jobs(parser)
    return parser


def main(args: argparse.Namespace) -> None:
    from grbcoh.campaigns.folder import Campaign
    from grbcoh.campaigns.operations import on_each_run
    from grbcoh.campaigns.refreshing import refresh_campaign_of
    from grbcoh.campaigns.tidying import tidy
    from grbcoh.runs.operations import run_here
    from grbcoh.runs.run_folder import RunFolder
    from grbcoh.runs.summary import result_summary

    def run_and_tidy(run: RunFolder) -> None:
        run_here(run, args.jobs)
        tidy(run.path)

    if campaign := Campaign.find(args.folder):
        on_each_run(campaign, run_and_tidy)
        return
    run_here(run := RunFolder.open(args.folder), args.jobs)
    print(result_summary(run))
    refresh_campaign_of(run.path)
