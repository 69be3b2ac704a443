"""The HTCondor submit commands that a site and a kind of node call for."""

from __future__ import annotations

import sys
import sysconfig
from pathlib import Path

from grbcoh.sites import Site
from grbcoh_jobs.errors import BadInput

# Holds that a pool puts on a job that outgrows its request: by its limits, its workers' policy, or its queue's.
MEMORY_HOLD_CODES = {34: "JobOutOfResources", 21: "StartdHeldJob", 26: "SystemPolicy"}
USER_HOLD_CODE, HELD_STATUS = 1, 5
IMAGE_PREFIX = "/usr/local"


def installed_job_executable() -> Path:
    """This installation's ``grbcoh-job``, which need not be on the PATH."""
    folders = sysconfig.get_path("scripts"), sysconfig.get_path("scripts", sysconfig.get_preferred_scheme("user"))
    for folder in (Path(sys.argv[0]).absolute().parent, *map(Path, folders)):
        if (folder / "grbcoh-job").is_file():
            return folder / "grbcoh-job"
    raise BadInput("grbcoh-job is not installed beside this Python; run `make install`")


def worker_executable(site: Site) -> Path:
    prefix = site.software_prefix or (IMAGE_PREFIX if site.container_image else "")
    return Path(prefix, "bin", "grbcoh-job") if prefix else installed_job_executable()


def accounting(site: Site) -> dict[str, str]:
    commands = {"accounting_group": site.accounting_group, "accounting_group_user": site.accounting_group_user}
    commands["+ProjectName"] = site.project and f'"{site.project}"'
    return {key: value for key, value in commands.items() if value}


def tokens(site: Site) -> dict[str, str]:
    if site.token_issuer == "vault":
        return {"use_oauth_services": "igwn", "igwn_oauth_permissions": " ".join(site.token_scopes)}
    return {"use_oauth_services": "scitokens"} if site.token_issuer == "access-point" else {}


def transfer_url(url: str, site: Site) -> str:
    """A scheme's prefix names the token that HTCondor sends with it."""
    return f"igwn+{url}" if site.token_issuer == "vault" and url.startswith("osdf:") else url


def own_lines(site: Site) -> dict[str, str]:
    return {key.strip(): value.strip() for key, _, value in (line.partition("=") for line in site.submit_lines)}


def growing_memory(base_mb: str, site: Site) -> dict[str, str]:
    """Each hold for memory doubles the request and is released; other holds end in a retry, except the user's own."""
    holds = " + ".join(f"(NumHoldsByReason.{name} ?: 0)" for name in MEMORY_HOLD_CODES.values())
    wanted_mb, codes = f"{base_mb} * pow(2, {holds})", ", ".join(map(str, MEMORY_HOLD_CODES))
    for_memory = f'member(HoldReasonCode, {{{codes}}}) && regexp("memory", HoldReason, "i")'
    overdue = f"HoldReasonCode != {USER_HOLD_CODE} && time() - EnteredCurrentStatus > {site.held_patience_s}"
    return {
        "request_memory": f"int(min({{{wanted_mb}, {site.max_memory_mb}}}))",
        "periodic_release": f"{for_memory} && {wanted_mb} < {2 * site.max_memory_mb}",
        "periodic_remove": f"JobStatus == {HELD_STATUS} && {overdue}",
    }
