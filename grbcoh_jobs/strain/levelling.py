"""The last steps before the filter. They come after the on-source is erased, so it cannot reach the background."""

from __future__ import annotations

from grbcoh_jobs.settings import ConditioningSettings
from grbcoh_jobs.strain.drift import remove_drift
from grbcoh_jobs.strain.excess_power import ChirpFinder, down_weight_glitches
from grbcoh_jobs.strain.loud_noise import find_loud_noise
from grbcoh_jobs.strain.series import TimeSeries
from grbcoh_jobs.strain.whitening import Whitener


def level(gated: TimeSeries, whitener: Whitener, chirps: ChirpFinder, settings: ConditioningSettings) -> None:
    """Weight whitened strain, in place, by its noise at each time, as far as the settings ask."""
    loud = find_loud_noise(gated, whitener)
    for stretch in loud:
        stretch.scale(gated, -0.5)
    remove_drift(gated, whitener, settings.drift_window_s)
    down_weight_glitches(gated, chirps, [stretch.span_gps(gated) for stretch in loud], bool(settings.fit_glitches))
    for stretch in loud:
        stretch.weight(gated)


def scale_left(out_of_sample_scale: float, settings: ConditioningSettings) -> float:
    """What of that factor is still owed after `level`.

    The strain and the template are both whitened, and each gives half of the excess. Pixels show only the strain's.
    """
    return out_of_sample_scale**0.5 if settings.drift_window_s else out_of_sample_scale
