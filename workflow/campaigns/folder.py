"""A campaign's folder: a run folder for each burst and each shared bank, and one DAG over them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from pydantic import BaseModel, ValidationError

from grbcoh.backends import condor, submit_commands
from grbcoh.backends.layout import DAG, LOG_FOLDER, SUBMIT_FOLDER
from grbcoh.runs.run_folder import RunFolder
from grbcoh.sites.site import Site
from grbcoh.triggers.burst import burst_label
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.store.storage import RESULT_FORMAT_VERSION, require_known_format, write_json, write_text

CAMPAIGN = "campaign.json"
MOST_RUNS_HELD = 200


@dataclass(frozen=True)
class Member:
    """A burst with its folder, or with the reason why it has none. ``bank`` is the folder of its shared bank."""

    name: str
    gps: float | None = None
    folder: str | None = None
    bank: str | None = None
    reason: str = ""


def named_among(given: Sequence[str], names: Sequence[str]) -> list[str]:
    """Known detections, as the campaign spells them."""
    spelt = {name.upper(): name for name in names}
    if unknown := [each for each in given if burst_label(each).upper() not in spelt]:
        raise BadInput(
            f"--known-detections names {unknown[0]}, which is no burst of the campaign; spell it as its table does"
        )
    return [*dict.fromkeys(spelt[burst_label(each).upper()] for each in given)]


class _Versioned(BaseModel):
    format_version: int


class _Stored(_Versioned):
    bursts: list[Member]
    left_out: list[Member] = []
    notes: list[str] = []
    candidates_only: bool = False
    live_time_s: float | None = None
    known_detections: list[str] = []


@dataclass(frozen=True)
class Campaign:
    """``left_out`` are the bursts that the selection passed over. They are no part of any table or test.

    ``live_time_s`` is the time in which its triggers could have been both found and searched, if the user knows it.
    """

    path: Path
    members: list[Member]
    left_out: Sequence[Member] = ()
    notes: Sequence[str] = ()
    live_time_s: float | None = None
    candidates_only: bool = False
    known_detections: Sequence[str] = ()

    @classmethod
    def find(cls, path: Path) -> Campaign | None:
        """None for a folder that is no campaign."""
        if not (path / CAMPAIGN).is_file():
            return None
        text = (path / CAMPAIGN).read_bytes()
        try:
            require_known_format(path / CAMPAIGN, _Versioned.model_validate_json(text).model_dump())
            stored = _Stored.model_validate_json(text)
        except ValidationError as error:
            raise BadInput(f"{path / CAMPAIGN} is damaged; its bursts' folders still work one by one") from error
        kept = {name: value for name, value in stored if name not in ("format_version", "bursts")}
        return cls(path.resolve(), stored.bursts, **kept)

    def with_known_detections(self, names: Sequence[str]) -> Campaign:
        """They are stored, and replace any from before."""
        campaign = replace(self, known_detections=named_among(names, [member.name for member in self.members]))
        campaign._store()
        return campaign

    @property
    def node_of_folder(self) -> dict[str, str]:
        """Banks first. Bursts' names may hold characters that DAGMan reserves, so nodes are numbered."""
        banks = dict.fromkeys(member.bank for member in self.members if member.bank)
        bursts = [member.folder for member in self.members if member.folder]
        return {
            folder: f"{kind}_{n:04d}"
            for kind, folders in (("bank", banks), ("burst", bursts))
            for n, folder in enumerate(folders)
        }

    def runs(self) -> Iterator[RunFolder]:
        return (RunFolder.open(self.path / folder) for folder in self.node_of_folder)

    def typical_runs(self) -> list[RunFolder]:
        """All of them; or of a list too long to hold in memory, an even sample."""
        folders = [*self.node_of_folder]
        return [RunFolder.open(self.path / folder) for folder in folders[:: math.ceil(len(folders) / MOST_RUNS_HELD)]]

    def bursts_at_once(self) -> int:
        if not (found := re.search(r"^MAXJOBS runs (\d+)$", (self.path / DAG).read_text(), re.MULTILINE)):
            raise BadInput(f"{self.path / DAG} is damaged; the bursts' folders still work one by one")
        return int(found[1])

    def write(self, site: Site, bursts_at_once: int) -> None:
        nodes, submit = self.node_of_folder, self.path / SUBMIT_FOLDER
        lines = [f"SUBDAG EXTERNAL {node} {DAG} DIR {self.path / folder}" for folder, node in nodes.items()]
        lines += [
            f"PARENT {nodes[each.bank]} CHILD {nodes[each.folder]}"
            for each in self.members
            if each.bank and each.folder
        ]
        tidy = condor.python_command("grbcoh.campaigns.tidying")
        lines += [
            f"SCRIPT POST {nodes[each.folder]} {tidy} {self.path / each.folder} $RETURN"
            for each in self.members
            if each.folder
        ]
        lines += [f"CATEGORY {node} runs" for node in nodes.values()] + [f"MAXJOBS runs {bursts_at_once}"]
        # A final node runs whatever became of the others, and its exit status alone is the DAG's.
        lines += [f"FINAL page {submit / 'page.submit'}", f"CONFIG {submit / 'dagman.config'}"]
        lines.append(condor.PASS_NETWORK_VARIABLES)
        executable, _, arguments = condor.python_command("grbcoh").partition(" ")
        commands = {
            "universe": "local",
            "executable": executable,
            "arguments": f"{arguments} campaign --page {self.path} --require-finished",
        }
        commands |= {ending: str(self.path / LOG_FOLDER / f"page.{ending}") for ending in ("output", "error")}
        commands |= {"request_memory": "1000MB", "request_disk": "100MB"} | submit_commands.accounting(site)
        (self.path / LOG_FOLDER).mkdir(exist_ok=True)
        write_text(submit / "page.submit", "\n".join(submit_commands.as_lines(commands)) + "\nqueue\n")
        write_text(submit / "dagman.config", condor.dagman_configuration(site, self.path))
        write_text(self.path / DAG, "\n".join(lines) + "\n")
        self._store()

    def _store(self) -> None:
        content: dict[str, object] = {"format_version": RESULT_FORMAT_VERSION, "bursts": [*map(asdict, self.members)]}
        content["left_out"] = [{"name": each.name, "gps": each.gps, "reason": each.reason} for each in self.left_out]
        content |= {"notes": [*self.notes], "live_time_s": self.live_time_s, "candidates_only": self.candidates_only}
        write_json(self.path / CAMPAIGN, content | {"known_detections": [*self.known_detections]})
