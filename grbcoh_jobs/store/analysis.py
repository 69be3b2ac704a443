"""What the planner decided, as every job reads it from ``analysis.json``."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from pydantic import Field, ValidationError

from grbcoh_jobs.errors import BadInput, cannot_read
from grbcoh_jobs.settings import BankSettings, Ifo, Intervals, Model, ObservingRun, Settings
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.migrations import upgraded_analysis
from grbcoh_jobs.store.storage import FORMAT_VERSION, HARDWARE_INJECTION, SIMULATED, RunFiles, read_stored_json

GWOSC_DATASET = "strain/Strain"


class Trigger(Model):
    """A burst: its time at the geocentre and its position."""

    name: str
    gps: float
    ra_deg: float
    dec_deg: float
    error_deg: float = 0.0


class StrainFile(Model):
    """A stretch of one detector's strain. ``channel`` is None for HDF5, where ``dataset`` holds it.

    ``source`` is the user's path or a URL, and ``path`` the name by which jobs find the file in the run folder.
    """

    source: str
    path: str = ""
    ifo: Ifo
    start_gps: int
    end_gps: int
    sample_rate_hz: int | None = None
    channel: str | None = None
    dataset: str = GWOSC_DATASET
    size_mb: float = 0
    sha256: str | None = None

    @property
    def is_download(self) -> bool:
        return self.source.startswith(("http://", "https://"))

    @property
    def is_remote(self) -> bool:
        """Whether HTCondor fetches it for the job."""
        return "://" in self.source and not self.is_download


class SharedBank(Model):
    """A bank that another run folder places."""

    folder: str
    run_id: str


class Timeline(Model):
    """The analysed span, cut into trials that line up with the on-source window.

    Trials are numbered from 0 and fill whole blocks; those from ``trials_with_data`` on only pad the last block.
    """

    start_gps: int
    end_gps: int
    on_source_start_gps: float
    trial_s: int
    on_source_trial: int
    buffer_trials: int
    trials_with_data: int
    trials_per_block: int
    longest_template_s: float
    vetoes: dict[Ifo, Intervals]
    science: dict[Ifo, Intervals] = Field(default={}, description="Near the span")
    gates: dict[Ifo, Intervals] = Field(default={}, description="The user's, besides the automatic ones")

    @property
    def span_s(self) -> int:
        return self.end_gps - self.start_gps

    @property
    def blocks(self) -> int:
        return max(1, -(-self.trials_with_data // self.trials_per_block))

    @property
    def trials(self) -> int:
        return self.blocks * self.trials_per_block

    @property
    def first_trial_gps(self) -> float:
        return self.on_source_start_gps - self.on_source_trial * self.trial_s

    @property
    def closed_gps(self) -> tuple[float, float]:
        """The on-source window with its buffer, which no off-source result may use or show."""
        buffer_s = self.buffer_trials * self.trial_s
        return self.on_source_start_gps - buffer_s, self.on_source_start_gps + self.trial_s + buffer_s

    def delay_to_on_source_s(self, gps: float) -> int:
        """To the same place in the on-source window as a time has in its trial."""
        return -int((gps - self.on_source_start_gps) // self.trial_s) * self.trial_s


class Analysis(Model):
    """One burst's analysis. The settings hold the counts that the data allow, not those asked for.

    An extension appends to ``long_slide_groups`` and ``injection_batches``, and keeps ``run_id``: no finished node
    depends on what it changes.
    """

    format_version: int = FORMAT_VERSION
    run_id: str
    trigger: Trigger
    ifos: tuple[Ifo, ...]
    settings: Settings
    timeline: Timeline
    simulated_run: ObservingRun | None
    strain_files: tuple[StrainFile, ...]
    bank_file: str
    bank_bands: Intervals = Field(default=(), description="Ranges of chirp mass, each placed by a node")
    shared_bank: SharedBank | None = None
    only_bank: bool = False
    long_slide_groups: tuple[tuple[int, ...], ...]
    injection_batches: dict[str, tuple[int, ...]]
    chirp_mass_range: tuple[float, float]
    user_bank_region: BankSettings | None = Field(default=None, description="The least that holds a user's bank")
    sky_points: int
    sky_description: str
    expected_reach_mpc: dict[str, float] = Field(default={}, description="For `bns` and `nsbh`, in model noise")
    hardware_injections: tuple[str, ...] = Field(default=(), description="Flagged in the on-source, like `H1 CBC`")
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...]
    planner_version: str = Field(default="", description="Of the grbcoh that last wrote the DAG")
    whitened_apart: bool = Field(default=False, description="In files of its own, for jobs that are sent their inputs")
    staging_folder: str = Field(default="", description="This run's own in OSDF, as the submit host sees it")
    retired_settings: dict[str, bool | float] = Field(default={}, description="Those that made its stored results")

    @property
    def simulated(self) -> bool:
        return self.simulated_run is not None

    @property
    def data_mark(self) -> str:
        """What every output must say where an event in these data would not be astrophysical; else empty."""
        return SIMULATED if self.simulated else HARDWARE_INJECTION * bool(self.hardware_injections)

    def files(self, folder: Path) -> RunFiles:
        return RunFiles(folder, self.run_id, self.data_mark)

    def conditioned_file(self, ifo: str, dataset: str) -> str:
        """Where a detector's ``strain`` or ``whitened`` strain is."""
        return paths.whitened(ifo) if self.whitened_apart and dataset == "whitened" else paths.conditioned(ifo)

    def conditioned_files(self, ifo: str, datasets: Sequence[str] = ("strain", "whitened")) -> list[str]:
        return [*dict.fromkeys(self.conditioned_file(ifo, dataset) for dataset in datasets)]

    def injection_parts(self, set_name: str) -> list[tuple[int, range]]:
        """For each of a set's nodes: a batch, and the injections of that batch that the node recovers."""
        size = self.settings.injections.per_job
        return [
            (batch, range(count)[first : first + size])
            for batch, count in enumerate(self.injection_batches[set_name])
            for first in range(0, count, size)
        ]

    @classmethod
    def load(cls, folder: Path) -> Analysis:
        path = folder / paths.ANALYSIS
        if not path.is_file():
            raise BadInput(f"{folder} is not a run folder; make one with grbcoh-plan")
        with cannot_read(path, "restore it, or plan the run again"):
            content = upgraded_analysis(read_stored_json(path), folder)
        try:
            return cls.model_validate(content | {"format_version": FORMAT_VERSION})
        except ValidationError as error:
            key = ".".join(map(str, error.errors()[0]["loc"]))
            raise BadInput(
                f"this grbcoh cannot take {key} in {path}; if you changed the file, restore it or plan the run again, "
                "and if not, please report it"
            ) from error
