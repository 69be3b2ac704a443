"""Reveal the on-source result of a finished run, or of each finished burst of a campaign. Opening is recorded."""

from __future__ import annotations

import argparse

from grbcoh.commands import CommandParser, add_folder, add_jobs


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(prog="grbcoh open-box", description=__doc__, epilog="example:\n  grbcoh open-box GRB100928A")
    add_folder(parser)
    add_jobs(parser)
    return parser


def main(args: argparse.Namespace) -> None:
    from grbcoh.campaigns.folder import Campaign
    from grbcoh.campaigns.operations import on_each_run
    from grbcoh.operations import open_box
    from grbcoh.run_folder import RunFolder
    from grbcoh.summary import result_summary

    if campaign := Campaign.find(args.folder):
        on_each_run(campaign, lambda run: run.analysis.only_bank or open_box(run, args.jobs))
    else:
        print(result_summary(open_box(RunFolder.open(args.folder), args.jobs)))
