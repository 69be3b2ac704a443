"""Free the space of a finished run, or of a campaign's. Results, report, provenance and logs stay.

A closed box keeps what opening it needs. Extending a cleaned run filters everything again.
"""

from __future__ import annotations

import argparse

from grbcoh.commands import CommandParser, add_folder


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(prog="grbcoh clean", description=__doc__, epilog="example:\n  grbcoh clean GRB100928A")
    add_folder(parser)
    parser.add_argument("--dry-run", action="store_true", help="only say how much it would free")
    return parser


def main(args: argparse.Namespace) -> None:
    from grbcoh.campaigns.folder import Campaign
    from grbcoh.campaigns.operations import raise_failures, try_each_run
    from grbcoh.runs.cleaning import clean
    from grbcoh.runs.run_folder import RunFolder
    from grbcoh.runs.volume import describe_size

    freed_mb, caches = list[float](), set[str]()

    def clean_one(run: RunFolder) -> None:
        freed_mb.append(clean(run, args.dry_run))
        if any(file.is_download for file in run.analysis.strain_files):
            caches.add(run.analysis.settings.services.cache_folder)

    if campaign := Campaign.find(args.folder):
        failures = try_each_run(campaign, clean_one)
    else:
        failures = []
        clean_one(RunFolder.open(args.folder))
    print(f"{'It would free' if args.dry_run else 'Freed'} {describe_size(sum(freed_mb))}.")
    for cache in sorted(caches):
        print(f"Downloads stay in {cache}, which runs share; a cleaned run does without them.")
    raise_failures(failures)
