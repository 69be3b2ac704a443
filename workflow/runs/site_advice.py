"""What the plan says of a site: what it assumed or could not check, and what must come before submitting."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from grbcoh.backends import submit_commands
from grbcoh.backends.condor import urls_of_files
from grbcoh.runs.run_folder import RunFolder
from grbcoh.sites import access_point
from grbcoh.sites.site import Site


def needs_token(runs: Sequence[RunFolder]) -> bool:
    return any(submit_commands.needs_token(run.site, urls_of_files(run.analysis, run.site).values()) for run in runs)


def _of_software(site: Site) -> Iterator[str]:
    image = site.container_image
    if image and "://" not in image and not site.image_is_on_cvmfs and not os.path.exists(image):
        yield f"Warning: there is no image {image} yet"
    if site.image_is_sent:
        yield "Warning: the image goes through the access point to every job; on a grid, put it in OSDF or CVMFS"
    if image or site.software_prefix:
        yield "Note: the workers' grbcoh is not checked until a job runs; `grbcoh try-site` sends one"


def site_advice(runs: Sequence[RunFolder]) -> list[str]:
    """For runs on one site."""
    site, lines = runs[0].site, [*_of_software(runs[0].site)]
    if site.token_issuer == "auto" and needs_token(runs) and not access_point.token_issuer():
        lines.append(
            "Warning: there is no HTCondor here to say who issues tokens, so the vault is assumed; "
            "plan on the access point, or set site.token_issuer"
        )
    if site.osdf_mount and runs[0].backend == "condor" and not any(run.analysis.staging_folder for run in runs):
        lines.append(
            "Note: every job gets its strain from the access point, for want of a folder of yours under "
            f"{site.osdf_mount}; name one in site.staging_folder"
        )
    return [f"{line}." for line in lines]


def before_submitting(runs: Sequence[RunFolder]) -> list[str]:
    site = submit_commands.with_issuer(runs[0].site)
    if needs_token(runs) and site.token_issuer == "vault":
        return [
            "First store a token, since DAGMan cannot ask you to log in:",
            f"  {submit_commands.vault_command(site)}",
        ]
    return []
