"""Keeping a campaign's page up with its bursts."""

from __future__ import annotations

import sys
import time
from pathlib import Path

from grbcoh.campaigns.folder import Campaign
from grbcoh_jobs.errors import GrbcohError
from grbcoh_jobs.store import paths

# Writing the page reads every burst, so while they run it waits this long, and this much more for each.
LEAST_AGE_S, AGE_PER_BURST_S = 120, 1


def refresh_campaign_of(folder: Path, only_if_old: bool = False) -> None:
    """If the run in ``folder`` belongs to one. The run's own result stands, whatever becomes of the page."""
    try:
        campaign = Campaign.find(folder.resolve().parent)
        if not (campaign and any(member.folder == folder.resolve().name for member in campaign.members)):
            return
        page, wait_s = campaign.path / paths.REPORT, LEAST_AGE_S + AGE_PER_BURST_S * len(campaign.members)
        if only_if_old and page.is_file():
            if time.time() - page.stat().st_mtime < wait_s:
                return
            page.touch()  # so that bursts which end meanwhile do not write it too
        from grbcoh.campaigns.page import write_results

        write_results(campaign)
    except (GrbcohError, OSError) as error:
        print(f"The campaign's page was not written anew: {error}", file=sys.stderr)
