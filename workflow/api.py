"""Planning a run, and loading its results or a campaign's, for notebooks. docs/python.md has an example."""

from __future__ import annotations

import json
import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.units import Quantity
from numpy.typing import ArrayLike

from grbcoh.campaigns import mergers
from grbcoh.campaigns.folder import Campaign as CampaignFolder
from grbcoh.campaigns.refreshing import refresh_campaign_of
from grbcoh.campaigns.rows import campaign_rows
from grbcoh.commands import plan as plan_command
from grbcoh.runs import opening, operations
from grbcoh.runs.run_folder import RunFolder
from grbcoh.runs.status import run_status
from grbcoh_jobs.errors import BadInput, GrbcohError, NotAnalysable
from grbcoh_jobs.injections.cosmology import source_frame
from grbcoh_jobs.injections.evidence import bayes_factor_at
from grbcoh_jobs.source.summary import ANY_INCLINATION, JET
from grbcoh_jobs.store import paths

__all__ = ["BadInput", "Campaign", "GrbcohError", "NotAnalysable", "Run", "load", "plan"]


def _columns(records: np.ndarray, ifos: Sequence[str], prefix: str = "") -> dict[str, np.ndarray]:
    """One column for each field, and for each detector of a field that has one value for each."""
    columns: dict[str, np.ndarray] = {}
    for name in records.dtype.names or ():
        if records[name].dtype.names:
            columns |= _columns(records[name], ifos, "found_")
        elif records[name].ndim == 2:
            columns |= {f"{prefix}{name}_{ifo}": values for ifo, values in zip(ifos, records[name].T, strict=True)}
        else:
            columns[prefix + name] = records[name]
    return columns


class Run:
    """A run folder. Each method reads the folder afresh, and raises `GrbcohError` for what is not there yet."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = RunFolder.open(Path(folder)).path

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    def _open(self) -> RunFolder:
        return RunFolder.open(self.folder)

    def _table(self, columns: Mapping[str, np.ndarray]) -> Table:
        analysis = self._open().analysis
        marks = {"simulated": analysis.simulated, "data_mark": analysis.data_mark}
        return Table(dict(columns), meta={"burst": analysis.trigger.name, "ifos": analysis.ifos} | marks)

    def run(self, jobs: int | None = None) -> Run:
        """As ``grbcoh run``."""
        operations.run_here(self._open(), jobs or os.cpu_count() or 1)
        refresh_campaign_of(self.folder)
        return self

    def status(self) -> dict[str, Any]:
        """As ``grbcoh status --json``."""
        return run_status(self._open())

    def open_box(self) -> dict[str, Any]:
        """As ``grbcoh open-box``; returns `result`."""
        opening.open_box(self._open(), os.cpu_count() or 1)
        refresh_campaign_of(self.folder)
        return self.result()

    def result(self) -> dict[str, Any]:
        """The content of ``results/open-box.json``, with its ``verdict``. Reading it never opens the box."""
        if not (run := self._open()).box_opened_utc:
            raise BadInput("the box is closed; open_box() opens it")
        return run.result()

    def trials(self) -> Table:
        """A row for each background trial, with its slides and its loudest trigger; zeros if it has none."""
        stored = (run := self._open()).files.read_arrays(paths.BACKGROUND_TRIALS)
        return self._table(
            {name: stored[name] for name in ("long_slide", "short_slide", "stage")}
            | _columns(stored["triggers"], run.analysis.ifos)
        )

    def injections(self, set_name: str) -> Table:
        """A row for each injection of a set: what was injected, its ``outcome``, and the trigger as ``found_*``."""
        if set_name not in (sets := (run := self._open()).analysis.settings.injections.sets):
            raise BadInput(f"there is no injection set {set_name!r}; the run has {', '.join(sets) or 'none'}")
        if run.is_brief:
            raise BadInput("only a candidate was to get injections; `grbcoh extend --in-full` makes them")
        stored = run.files.read_arrays(paths.injection_results(set_name))
        columns = _columns(stored["injections"], ()) | _columns(stored["recovered"], run.analysis.ifos)
        columns |= source_frame(stored["injections"], run.analysis.settings.injections.cosmology)
        return self._table({"outcome": stored["outcome"].astype(str)} | columns)

    def posterior(self, jet: bool = False) -> Table:
        """A row for each sample of the event's posterior, at any inclination; with ``jet``, seen from within a jet."""
        if not self.result()["source"]:
            raise BadInput(
                "the run has no posterior: that needs a candidate or a significant event, and source.enabled"
            )
        stored = self._open().files.read_arrays(paths.SOURCE_SAMPLES)
        return self._table(_columns(stored[JET if jet else ANY_INCLINATION], ()))

    def bank(self) -> Table:
        """A row for each template."""
        from grbcoh_jobs.products import Run as Products

        return self._table(_columns(Products.open(self.folder).bank(), ()))


class Campaign:
    """The Bayes factors of a campaign's open boxes, as they stand when it is made."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not (campaign := CampaignFolder.find(Path(folder))):
            raise BadInput(f"{folder} is not a campaign's folder; make one with `grbcoh campaign`")
        self.folder, self._curves = campaign.path, mergers.curves_by_set(campaign_rows(campaign))

    def __repr__(self) -> str:
        return f"Campaign({str(self.folder)!r})"

    def _of_set(self, set_name: str) -> dict[str, mergers.Curve]:
        if not self._curves:
            raise BadInput("it has no Bayes factors; they need open boxes, and 20 or more injections for every burst")
        if set_name not in self._curves:
            raise BadInput(f"there is no injection set {set_name!r}; the campaign has {', '.join(self._curves)}")
        return self._curves[set_name]

    def bursts(self, set_name: str = "bns") -> list[str]:
        """The names of those that count, in the order of time."""
        return [*self._of_set(set_name)]

    def bayes_factors(self, distances_mpc: ArrayLike, set_name: str = "bns") -> np.ndarray:
        """For a merger at each luminosity distance against none, shaped (burst, distance)."""
        distances = np.atleast_1d(Quantity(distances_mpc, "Mpc").value)
        if distances.ndim > 1 or not np.all(distances >= 0):
            raise BadInput("distances_mpc must be one list of distances, none of them negative")
        return np.array([bayes_factor_at(curve, distances) for curve in self._of_set(set_name).values()])

    def log_likelihood(self, distances_mpc: ArrayLike, probabilities: ArrayLike, set_name: str = "bns") -> float:
        """Against no mergers, if a burst is one at each distance with these probabilities, and else gives no signal.

        ``probabilities`` are shaped (distance,), or (burst, distance) to give each burst its own.
        """
        factors, chances = self.bayes_factors(distances_mpc, set_name), np.atleast_1d(np.asarray(probabilities, float))
        if chances.shape not in (factors.shape, factors.shape[1:]):
            raise BadInput(f"probabilities must be shaped {factors.shape[1:]} or {factors.shape}, not {chances.shape}")
        if not (np.all(chances >= 0) and np.all(chances.sum(axis=-1) <= 1 + 1e-6)):
            raise BadInput(
                "a burst's probabilities must add up to 1 or less, and none be negative; they are no density"
            )
        return mergers.log_likelihood(factors, chances)


def load(folder: str | os.PathLike[str]) -> Run:
    return Run(folder)


def plan(settings: Mapping[str, Any] | None = None, **flags: Any) -> Run:
    """Plan a run. Keywords are the flags of ``grbcoh-plan``, and ``settings`` maps ``SECTION.KEY`` to a value.

    Raises
    ------
    BadInput, NotAnalysable
        Where the command would exit with status 2 or 3.
    """
    words = [f"--set={key}={_toml(value)}" for key, value in (settings or {}).items()]
    for name, value in flags.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, list | tuple):
            words += [f"{flag}={each}" for each in value] if name in ("config", "set") else [flag, *map(str, value)]
        elif value is not None and value is not False:
            words.append(flag if value is True else f"{flag}={value}")
    args = plan_command.parser().parse_args(words)
    _, run, _ = plan_command.planned(args, f"grbcoh-plan {shlex.join(words)}")
    return Run(run.path)


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {_toml(inner)}" for key, inner in value.items()) + "}"
    return json.dumps(value, default=lambda other: other.tolist() if hasattr(other, "tolist") else str(other))
