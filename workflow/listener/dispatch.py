"""Bringing the runs in line with the notices. Each step can be repeated, so a restart just takes the next."""

from __future__ import annotations

import logging
import subprocess
import sys
import time
from dataclasses import dataclass, field, replace

from grbcoh.backends import engines
from grbcoh.backends.layout import LOG_FOLDER
from grbcoh.listener.ledger import Entry, Ledger
from grbcoh.listener.selection import Filter, is_withdrawn, same_burst, sigma_deg
from grbcoh.operations import prepare_rerun
from grbcoh.request import Request, plan_burst
from grbcoh.run_folder import RunFolder, create_run_folder
from grbcoh.status import describe_problem, run_status
from grbcoh.triggers.notices import Notice, burst_of, read_notice
from grbcoh_jobs.errors import GrbcohError

log = logging.getLogger(__name__)
SERVICE_PAUSE_S = 60


@dataclass
class Burst:
    """Its notices in the order of arrival, and the width of each that is worth a search."""

    entries: list[Entry] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    sigmas_deg: dict[int, float] = field(default_factory=dict)


@dataclass
class Dispatcher:
    """``jobs`` is how many a local run may use; None submits to HTCondor."""

    ledger: Ledger
    request: Request
    wanted: Filter
    patience_s: float
    jobs: int | None

    def __post_init__(self) -> None:
        self._site, self._bursts, self._read = self.request.resolved_site(), list[Burst](), 0
        self._children, self._next_try = dict[str, subprocess.Popen | None](), dict[str, float]()

    def _set(self, entry: Entry, state: str, reason: str = "") -> None:
        if (entry.state, entry.reason) != (state, reason):
            entry.state, entry.reason = state, reason
            self.ledger.save()
            log.info("%s: %s", entry.folder or repr(entry.origin), f"{state}, {reason}" if reason else state)

    def _take_in(self, entry: Entry) -> None:
        try:
            notice = read_notice(self.ledger.folder / entry.file)
            # A notice is judged once: a restart with other filters does not revive or drop it.
            earlier = entry.reason if entry.state == "ignored" else None
            objection = self.wanted.objection(notice) if entry.state == "new" else earlier
            width_deg = None if objection else sigma_deg(notice)
        except GrbcohError as error:
            self._set(entry, "ignored", str(error))
            return
        burst = next((each for each in self._bursts if any(same_burst(notice, other) for other in each.notices)), None)
        if burst is None:
            self._bursts.append(burst := Burst())
        if width_deg is not None:
            burst.sigmas_deg[len(burst.entries)] = width_deg
        burst.entries.append(entry)
        burst.notices.append(notice)
        if entry.state == "new":
            self._set(entry, "ignored" if objection else "waiting", objection or "")

    def _plan(self, burst: Burst, index: int) -> None:
        """Until the patience runs out, a lone detector is taken to mean that the others' data are late."""
        entry, path = burst.entries[index], self.ledger.folder / burst.entries[index].file
        is_late, earlier = (
            time.time() >= entry.received_unix_s + self.patience_s,
            [each.folder for each in burst.entries if each.folder],
        )
        source = burst_of(burst.notices[index], path, as_test=True)
        if entry.folder is None:
            name = earlier[0].partition("/")[0] if earlier else f"GRB{source.name}"
            while not earlier and any(each.folder == f"{name}/v1" for each in self.ledger.entries):
                name += "x"  # another burst in the same thousandth of a day
            entry.folder = f"{name}/v{len(earlier) + 1}"
            self.ledger.save()
        if (folder := self.ledger.folder / entry.folder).exists() or time.monotonic() < self._next_try.get(
            entry.file, 0
        ):
            return
        defaults = {"slides": {"unslid_first": True}, "data": {"single_detector": is_late}}
        request = replace(self.request, notice=path, defaults=defaults)
        source = replace(source, cautions=("the notice is a TEST",) if burst.notices[index].role == "test" else ())
        try:
            create_run_folder(plan_burst(request, self._site, source), self._site, folder, request.open_box)
        except GrbcohError as error:
            self._next_try[entry.file] = time.monotonic() + SERVICE_PAUSE_S * (request.data in ("gwosc", "datafind"))
            self._set(entry, "not analysed" if is_late else "waiting", str(error))

    def _start(self, run: RunFolder) -> subprocess.Popen | None:
        if self.jobs is None:
            prepare_rerun(run)
            engines.submit_dag(run.path)
            return None
        command = [sys.executable, "-P", "-m", "grbcoh", "run", str(run.path), "-j", str(self.jobs)]
        with (run.path / LOG_FOLDER / "run.log").open("a") as output:
            return subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
            )

    def _follow(self, entry: Entry) -> None:
        """Start a planned run, or note how it ended. One that was cut off is started again, once for each listener."""
        folder, child = self.ledger.folder / str(entry.folder), self._children.get(entry.file)
        if (child and child.poll() is None) or engines.is_active(folder):
            self._set(entry, "started")
            return
        status = run_status(run := RunFolder.open(folder))
        if status["state"] == "finished":
            self._set(entry, "finished")
        elif entry.file in self._children:
            self._set(entry, "failed", "".join(map(describe_problem, status["problems"][:1])) or "the run was stopped")
        else:
            self._children[entry.file] = self._start(run)
            self._set(entry, "started")

    def _stop(self, entry: Entry, state: str) -> None:
        if child := self._children.pop(entry.file, None):
            child.terminate()
            child.wait()
        if entry.folder and (self.ledger.folder / entry.folder).exists():
            engines.stop(self.ledger.folder / entry.folder)
        self._set(entry, state)

    def _settle(self, burst: Burst) -> None:
        for index in burst.sigmas_deg:
            if is_withdrawn(index, burst.notices) and burst.entries[index].state != "retracted":
                self._stop(burst.entries[index], "retracted")
        live = [index for index in burst.sigmas_deg if burst.entries[index].state not in ("retracted", "not analysed")]
        if not live:
            return
        best = burst.entries[best_index := min(live, key=burst.sigmas_deg.__getitem__)]
        if best.state in ("waiting", "superseded"):
            self._plan(burst, best_index)
        if best.folder and (self.ledger.folder / best.folder).exists():
            for other in (burst.entries[index] for index in live if index != best_index):
                if other.state in ("waiting", "started"):
                    self._stop(other, "superseded")
            if best.state not in ("finished", "failed"):
                self._follow(best)

    def step(self) -> bool:
        """Do what can be done now, and return whether any burst still waits or runs."""
        for entry in self.ledger.entries[self._read :]:
            self._take_in(entry)
        self._read = len(self.ledger.entries)
        for burst in self._bursts:
            try:
                self._settle(burst)
            except (GrbcohError, OSError) as error:  # a queue that is down, say: the next step tries again
                log.warning("%s", error)
        return any(entry.state in ("waiting", "started") for entry in self.ledger.entries)
