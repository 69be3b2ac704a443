"""The settings model. Its defaults are the paper's analysis (Williamson et al. 2014)."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, model_validator

Ifo = Literal["H1", "H2", "L1", "V1", "K1", "G1"]
ObservingRun = Literal["S5", "S6", "O1", "O2", "O3", "O4", "O5"]
SetName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,31}$")]


class Model(BaseModel):
    """Frozen, and strict about unknown keys: a misspelt setting must never be ignored."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def _require_order(self, low: str, high: str) -> None:
        low_value, high_value = getattr(self, low), getattr(self, high)
        if low_value is not None and high_value is not None and low_value > high_value:
            raise ValueError(f"{low} ({low_value:g}) exceeds {high} ({high_value:g})")


class DataSettings(Model):
    ifos: tuple[Ifo, ...] = Field(
        default=(), description="Detectors; if empty, those of the files or the observing run"
    )
    span_s: int = Field(default=5264, ge=16, le=86400, description="Data to analyse around the burst, at most")
    min_span_s: int = Field(default=256, ge=16, description="Less data than this needs `--allow-short-data`")
    on_source_before_s: int = Field(default=5, ge=0, le=600, description="On-source time before the burst")
    on_source_after_s: int = Field(default=1, ge=1, le=600, description="On-source time after the burst")
    buffer_trials: int = Field(
        default=8, ge=1, description="Unused trials each side of the on-source; grows with templates"
    )
    channels: dict[Ifo, str] = Field(
        default={}, description="Strain channel by detector, for GWF files that hold several"
    )
    vetoes: dict[Ifo, tuple[tuple[float, float], ...]] = Field(
        default={}, description="GPS [start, end] pairs by detector"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.ifos)) < len(self.ifos):
            raise ValueError("ifos names a detector twice")
        if any(end <= start for vetoes in self.vetoes.values() for start, end in vetoes):
            raise ValueError("each veto must end after it starts")
        return self


class SimulationSettings(Model):
    seed: int = Field(default=0, ge=0, description="Seed of the noise and glitches")
    observing_run: ObservingRun | None = Field(
        default=None, description="Noise curves to use; if unset, the burst's run"
    )
    glitches_per_hour: float = Field(default=0, ge=0, le=36000, description="Sine-Gaussian glitches in each detector")
    glitch_snr_min: float = Field(default=6, gt=0, description="Quietest glitch; the count above an SNR falls as 1/SNR")
    glitch_snr_max: float = Field(default=1000, gt=0, description="Loudest glitch")
    signal_snr: float = Field(default=0, ge=0, description="Optimal network SNR of a rehearsal signal in the on-source")
    signal_mass1: float = Field(default=1.4, ge=0.5, le=100, description="Its first mass, in solar masses")
    signal_mass2: float = Field(default=1.4, ge=0.5, le=100, description="Its second mass")
    signal_inclination_deg: float = Field(default=0, ge=0, le=180, description="Its inclination")
    signal_lead_s: float = Field(default=0.5, description="Time from its merger to the burst")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("glitch_snr_min", "glitch_snr_max")
        return self


class ConditioningSettings(Model):
    psd_segment_s: Literal[2, 4, 8, 16, 32, 64] = Field(
        default=16, description="Welch segment; shortened for short data"
    )
    whitening_filter_s: Literal[2, 4, 8] = Field(default=8, description="Length of the truncated inverse spectrum")
    gate_threshold: float = Field(default=15, ge=8, description="Whitened amplitude, in sigma, that is gated")
    gate_half_width_s: float = Field(default=0.125, gt=0, le=4, description="Time removed each side of a glitch")


class BankSettings(Model):
    mass1_min: float = Field(default=1, ge=0.5, description="Range of the heavier mass, in solar masses")
    mass1_max: float = Field(default=25, le=100, description="See above")
    mass2_min: float = Field(default=1, ge=0.5, description="Range of the lighter mass")
    mass2_max: float = Field(default=3, le=100, description="See above")
    total_mass_max: float = Field(default=25, description="Largest total mass")
    min_match: float = Field(default=0.97, ge=0.8, le=0.995, description="Worst match between a signal and the bank")
    chunks: int = Field(default=8, ge=1, description="Parts that the bank is split into")
    approximant: str = Field(default="TaylorF2", description="Waveform of templates for which the bank names none")
    heavy_approximant: str = Field(default="IMRPhenomD", description="The same, above `heavy_total_mass`")
    heavy_total_mass: float = Field(default=25, gt=0, description="See above")

    @property
    def heaviest_mass2(self) -> float:
        return min(self.mass2_max, self.mass1_max, self.total_mass_max / 2, self.total_mass_max - self.mass1_min)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("mass1_min", "mass1_max")
        self._require_order("mass2_min", "mass2_max")
        self._require_order("mass2_min", "mass1_max")
        if max(self.mass1_min, self.mass2_min) + self.mass2_min > self.total_mass_max:
            raise ValueError("total_mass_max is below the lightest binary")
        return self


class SearchSettings(Model):
    f_low_hz: float = Field(default=40, ge=10, le=200, description="Lower edge of the filter")
    f_high_hz: float = Field(default=1000, ge=250, le=2000, description="Upper edge of the filter")
    polarization: Literal["circular", "unrestricted"] = Field(default="circular", description="Signal model")
    coherent_threshold: float = Field(default=6, gt=0, description="Least coherent SNR of a trigger")
    single_threshold: float = Field(
        default=4, ge=0, description="SNR that `detectors_above_threshold` detectors must reach"
    )
    detectors_above_threshold: int = Field(default=2, ge=1, description="See above")
    null_cut: float = Field(default=5.25, gt=0, description="Largest null SNR")
    null_knee: float = Field(default=4.25, gt=0, description="Null SNR above which triggers are down-weighted")
    null_rise_snr: float = Field(default=20, gt=0, description="Coherent SNR above which the null cut and knee rise")
    null_rise_slope: float = Field(default=0.2, ge=0, description="How fast they rise")
    chisq_bins: int = Field(default=16, ge=2, le=128, description="Frequency bins")
    bank_chisq_templates: int = Field(default=10, ge=0, le=64, description="Test templates; 0 turns the test off")
    auto_chisq_points: int = Field(default=40, ge=0, le=200, description="Autocorrelation lags; 0 turns the test off")
    auto_chisq_step_s: float = Field(default=0.001, ge=0.0005, le=0.004, description="Step between lags")
    bins_cut: float = Field(
        default=1, ge=0, description="Cut when re-weighted below this multiple of `coherent_threshold`"
    )
    bank_cut: float = Field(default=0.85, ge=0, description="The same for the template-bank test; 0 never cuts")
    auto_cut: float = Field(default=0.85, ge=0, description="The same for the autocorrelation test")
    refine_threshold: float = Field(
        default=8, gt=0, description="Coherent SNR above which a patch's position is refined"
    )

    @property
    def sample_rate_hz(self) -> int:
        """Rate of the conditioned strain."""
        return 2048 if self.f_high_hz <= 1000 else 4096

    @property
    def trigger_rate_hz(self) -> int:
        """Rate of the geocentre time grid on which triggers lie."""
        return 2 * self.sample_rate_hz


class SlideSettings(Model):
    short: int = Field(default=10, ge=0, description="Short slides besides zero lag")
    long: int = Field(default=30, ge=0, description="Long slides besides the unslid one")
    trials_per_block: int = Field(default=21, ge=1, description="Trials that a short slide rotates among")
    per_job: Annotated[int, Field(ge=1)] | Literal["all"] = Field(
        default=1, description="Long slides in one search node"
    )
    mock_on_sources: int = Field(default=6, ge=0, description="Off-source trials that rehearse the result")

    @property
    def long_slides_by_job(self) -> list[tuple[int, ...]]:
        """The long slides that share each filter pass; 0 is the unslid one."""
        every = range(self.long + 1)
        size = len(every) if self.per_job == "all" else self.per_job
        return [tuple(every[first : first + size]) for first in every[::size]]


class SkySettings(Model):
    error_deg: float | None = Field(
        default=None, ge=0, description="1 sigma width, searched to 3 sigma; if unset, the burst's"
    )
    timing_tolerance_s: float = Field(
        default=0.0005, ge=0.0001, le=0.005, description="Largest time offset in a detector"
    )
    coverage: float = Field(default=0.99, gt=0, le=1, description="Probability of a sky map that is searched")
    unique_delays: bool | None = Field(
        default=None, description="Two sites: one point per delay; if unset, when unrestricted"
    )
    centre_only: bool = Field(
        default=False, description="Search one point, with injections all over the patch; for studies"
    )


class Component(Model):
    """One body of an injected binary: a truncated normal in mass, and a spin uniform in size."""

    mass_mean: float = Field(default=1.4, gt=0, description="Mean mass, in solar masses")
    mass_sigma: float = Field(default=0.2, ge=0, description="Its width")
    mass_min: float = Field(default=1, ge=0.5, description="Lightest")
    mass_max: float = Field(default=3, le=100, description="Heaviest")
    spin_max: float = Field(default=0.4, ge=0, lt=1, description="Largest dimensionless spin")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("mass_min", "mass_mean")
        self._require_order("mass_mean", "mass_max")
        return self


class InjectionSet(Model):
    count: int = Field(default=500, ge=0, description="Injections in the set; 0 drops it")
    seed: int = Field(default=0, ge=0, description="Seed, combined with the set's name")
    primary: Component = Component()
    secondary: Component = Component()
    aligned_spins: bool = Field(default=False, description="Spins along the orbit's axis, not isotropic")
    inclination_max_deg: float = Field(default=30, ge=0, le=90, description="Largest angle from either pole")
    approximant: str = Field(default="SpinTaylorT4", description="Time-domain LALSimulation waveform")
    distance_min_mpc: float | None = Field(default=None, gt=0, description="Nearest; if unset, follows the sensitivity")
    distance_max_mpc: float | None = Field(
        default=None, gt=0, description="Farthest; if unset, follows the sensitivity"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("distance_min_mpc", "distance_max_mpc")
        return self


class InjectionSettings(Model):
    sets: dict[SetName, InjectionSet] = {
        "bns": InjectionSet(),
        "nsbh": InjectionSet(
            primary=Component(mass_mean=10, mass_sigma=6, mass_min=2, mass_max=25, spin_max=0.98),
            secondary=Component(mass_sigma=0.4),
        ),
    }
    per_job: int = Field(default=50, ge=1, description="Injections in one node")
    template_window: float = Field(
        default=1, gt=0, description="Scales the range of chirp mass tried for each injection"
    )
    amplitude_error: float = Field(default=0.1, ge=0, le=0.25, description="Calibration error in amplitude, 1 sigma")
    phase_error_deg: float = Field(default=5, ge=0, le=30, description="Calibration error in phase, 1 sigma")
    waveform_error: float = Field(
        default=0.05, ge=0, le=0.25, description="SNR lost to waveform error, one-sided 1 sigma"
    )


class Settings(Model):
    """All settings of a run, resolved once at planning."""

    data: DataSettings = DataSettings()
    simulation: SimulationSettings = SimulationSettings()
    conditioning: ConditioningSettings = ConditioningSettings()
    bank: BankSettings = BankSettings()
    search: SearchSettings = SearchSettings()
    slides: SlideSettings = SlideSettings()
    sky: SkySettings = SkySettings()
    injections: InjectionSettings = InjectionSettings()
