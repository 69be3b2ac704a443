"""What a trial job shows of each thing that a campaign would depend on."""

from __future__ import annotations

import re
from typing import Literal, NamedTuple

from grbcoh.backends import submit_commands
from grbcoh.backends.condor import urls_of_files
from grbcoh.site_trial.trial import Trial
from grbcoh_jobs.store.versions import full_version, give_same_results

SAME_SHARE = 0.98
# HTCondor gives one code to all failed transfers, so only its words tell them apart. The first that matches is blamed.
_CAUSES = {
    "token": r"credential|token|oauth|\b40[13]\b|unauthori[sz]ed|forbidden",
    "image": r"singularity|apptainer|container|\.sif\b|failed to execute",
    "transfer": r"transfer|through OSDF",
    "version": r"wrong version|newer grbcoh",
}


class Finding(NamedTuple):
    state: Literal["ok", "FAILED", "not tried"]
    text: str


def _job(trial: Trial) -> Finding:
    job, waited = trial.job, f"after {trial.waited_s:.0f} s"
    if job is None:
        return Finding("FAILED", f"DAGMan had not submitted it {waited}; see grbcoh.dag.dagman.out")
    if job.state == "ended":
        return Finding("ok", f"finished {waited}")
    if job.state in ("idle", "running"):
        return Finding(
            "FAILED", f"still {job.state} {waited}; raise --wait, and ask `condor_q -better-analyze` meanwhile"
        )
    return Finding("FAILED", f"{job.state}: {': '.join(filter(None, [job.reason, trial.last_words]))}")


def _image(trial: Trial) -> Finding:
    site = trial.run.site
    if not site.container_image:
        return Finding("ok", f"none; the worker has {submit_commands.worker_executable(site)}")
    return Finding("ok", f"grbcoh-job started in {site.container_image}")


def _token(trial: Trial, urls: list[str]) -> Finding:
    site = submit_commands.with_issuer(trial.run.site)
    if site.token_issuer == "none":
        return Finding("ok", "this site asks for none")
    if not submit_commands.needs_token(site, urls):
        return Finding("not tried", "nothing came from OSDF; give --fetch with the URL of a frame file")
    frames = "" if trial.run.analysis.strain_files else "; to try it on strain too, give --fetch"
    return Finding("ok", f"with that of the {site.token_issuer} issuer, OSDF gave the job its files{frames}")


def _transfer(trial: Trial, urls: list[str]) -> Finding:
    if trial.carried:
        return Finding("ok", "the worker sees the run folder, and a job was sent a file linked into it, as strain is")
    if not trial.run.site.transfer_files:
        return Finding("ok", "none; the worker sees the run folder")
    return Finding(
        "ok", f"{len(trial.node.inputs)} files arrived, {len(urls)} of them by URL, and the results came back"
    )


def _version(trial: Trial, worker: dict) -> Finding:
    ours, theirs = trial.here.workers[-1]["versions"], worker["versions"]
    if not give_same_results(full_version(), theirs["grbcoh"]):
        return Finding("FAILED", f"the worker has grbcoh {theirs['grbcoh']}, and this machine {full_version()}")
    others = [f"{name} {number} (here {ours.get(name)})" for name, number in theirs.items() if number != ours.get(name)]
    return Finding("ok", f"grbcoh {theirs['grbcoh']}, with {', '.join(others) or 'the same libraries as here'}")


def _speed(trial: Trial, cpu_s: float, worker: dict) -> Finding:
    processor = f"{worker['processor']}, with vectors of {worker['vector_bits']} bits"
    return Finding("ok", f"{cpu_s:.1f} s of CPU, {cpu_s / trial.here.cpu_s:.1f} times this machine's, on {processor}")


def findings(trial: Trial) -> dict[str, Finding]:
    found = {"job": _job(trial)}
    found |= dict.fromkeys(("image", "token", "transfer", "version", "speed", "results"), Finding("not tried", ""))
    if trial.there and trial.there.workers:  # it was started, so its inputs had come
        worker, urls = trial.there.workers[-1], urls_of_files(trial.run.analysis, trial.run.site)
        fetched = [url for name, url in urls.items() if name in trial.node.inputs]
        found |= {"image": _image(trial), "token": _token(trial, fetched), "version": _version(trial, worker)}
        if trial.same_share is not None:
            found |= {"transfer": _transfer(trial, fetched), "speed": _speed(trial, trial.there.cpu_s, worker)}
            agreement = f"{trial.same_share:.1%} of the trials have the statistic that they have here"
            found["results"] = Finding("ok" if trial.same_share >= SAME_SHARE else "FAILED", agreement)
    elif trial.same_share is not None:
        found["version"] = Finding("FAILED", "the worker's grbcoh is too old to say which it is")
    if trial.job and trial.job.state in ("held", "failed"):
        blamed = next((name for name, words in _CAUSES.items() if re.search(words, found["job"].text, re.I)), None)
        if blamed and found[blamed].state != "FAILED":
            found[blamed] = Finding("FAILED", "the likely cause, by those words")
    return found
