"""Send one short job through a site's settings, and report on its image, token, transfer, version and speed."""

from __future__ import annotations

import argparse
from itertools import count
from pathlib import Path

from grbcoh.commands import CommandParser, add_site_options, positive
from grbcoh_jobs.errors import GrbcohError

EXAMPLES = """examples:
  grbcoh try-site --site ospool --set site.project=MyProject --set site.container_image=/ospool/ap40/data/me/grbcoh.sif
  grbcoh try-site --site mine.toml --fetch osdf:///igwn/ligo/README"""


def parser() -> argparse.ArgumentParser:
    parser = CommandParser(prog="grbcoh try-site", description=__doc__, epilog=EXAMPLES)
    add_site_options(parser)
    add = parser.add_argument
    add("--fetch", action="append", default=[], metavar="URL", help="a file, such as a frame, for the job to fetch too")
    add("--wait", type=positive, default=3600, metavar="S", help="before the job is given up (default: 3600)")
    add("--out", type=Path, metavar="DIR", help="for its files and logs (default: site-trial-N)")
    return parser


def main(args: argparse.Namespace) -> None:
    from grbcoh.planner.request import Request
    from grbcoh.runs.site_advice import before_submitting
    from grbcoh.site_trial import trial as site_trial
    from grbcoh.site_trial.findings import findings

    folder = args.out or next(path for n in count(1) if not (path := Path(f"site-trial-{n}")).exists())
    trial, expected = site_trial.prepare(Request.of(vars(args)), folder, args.fetch)
    print(f"The job has run on this machine, and now goes to the site {args.site}. Waiting for it.", flush=True)
    found = findings(site_trial.send(trial, expected, args.wait))
    for name, finding in found.items():
        print(f"  {name:<10}{finding.state:<11}{finding.text}".rstrip())
    if failed := [name for name, finding in found.items() if finding.state == "FAILED"]:
        if "token" in failed:
            print(*before_submitting([trial.run]), sep="\n")
        raise GrbcohError(f"the trial failed ({', '.join(failed)}); its logs are in {folder}")
