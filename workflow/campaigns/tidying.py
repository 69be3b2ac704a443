"""What follows each run of a campaign: its page is kept fresh, and a trigger that is no candidate frees its space.

Stored DAGs call this module after each run, as ``FOLDER EXIT_STATUS``, so its name must stay.
"""

from __future__ import annotations

import sys
import traceback
from pathlib import Path

from grbcoh.campaigns.refreshing import refresh_campaign_of
from grbcoh.runs.cleaning import clean
from grbcoh.runs.run_folder import RunFolder
from grbcoh_jobs.errors import GrbcohError


def tidy(folder: Path) -> None:
    try:
        if (run := RunFolder.open(folder)).is_brief:
            clean(run)  # or a long list would fill any disk
    except GrbcohError as error:  # the run's result stands all the same
        print(f"{folder.name} was not cleaned: {error}", file=sys.stderr)
    refresh_campaign_of(folder, only_if_old=True)


if __name__ == "__main__":
    # A POST script's exit status stands for its node's.
    if int(sys.argv[2]):
        sys.exit(1)
    try:
        tidy(Path(sys.argv[1]))
    except Exception:
        traceback.print_exc()
