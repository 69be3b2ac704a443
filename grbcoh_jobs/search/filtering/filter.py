"""The matched filter of a reference: overlap-save, in blocks of whole trials."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np

from grbcoh_jobs.bank.waveforms import Waveform, inspiral_amplitude, post_newtonian_chirp, smooth_step
from grbcoh_jobs.kernels import C
from grbcoh_jobs.kernels.fft import aligned_zeros, inverse_fft, phase_ramp, real_fft
from grbcoh_jobs.search.filtering.holes import Holes
from grbcoh_jobs.search.filtering.references import PARENT_DELAY_S, Reference
from grbcoh_jobs.search.trials import Stretches, Superposed
from grbcoh_jobs.strain.series import padded_slice
from grbcoh_jobs.strain.whitening import FILTER_PAD_S, Whitener

BLOCK_LENGTHS_S = sorted(factor << power for factor in (16, 48, 80) for power in range(11))
# Making a template costs about this share of filtering one block with it in every detector.
TEMPLATE_COST = 0.3
# Once a parent has undone most of a chirp, a window this long holds all that a short trial needs.
WINDOW_S, WINDOW_FADE_S, LONGEST_WINDOWED_S = 16, 1, 1
# Templates read their reference's series no farther than this from a trial.
SERIES_REACH_S = 3
# The step from a parent to its child starts at this share of their band's lowest frequency.
STEP_START = 0.92


@dataclass(frozen=True)
class BlockPlan:
    """FFT blocks of ``length_s``, each holding ``lead_s`` of run-up and then ``trials`` trials."""

    length_s: int
    lead_s: int
    trials: int


def plan_blocks(template_s: float, trial_s: float, *trials: int) -> BlockPlan:
    """The cheapest blocks for a template, in excerpts of so many trials.

    They depend on nothing else in the bank, so neither do its triggers.
    """
    lead_s = 8
    while lead_s < template_s + FILTER_PAD_S:  # coarse steps, so that many templates share the data's FFTs
        lead_s = int(lead_s * 1.25) + 1
    return _cheapest_blocks(lead_s, trial_s, trials)


def _cost_per_second(length_s: int) -> float:
    """Measured, relative to the shortest blocks; longer ones outgrow the processor's caches."""
    return 1 + min(length_s, 1024) / 1200 + length_s / 8000


@cache
def _cheapest_blocks(lead_s: int, trial_s: float, trials: tuple[int, ...]) -> BlockPlan:
    plans = [BlockPlan(length, lead_s, int((length - lead_s - FILTER_PAD_S) // trial_s)) for length in BLOCK_LENGTHS_S]

    def cost(plan: BlockPlan) -> float:
        blocks = sum(math.ceil(count / plan.trials) for count in trials)
        return (blocks + TEMPLATE_COST) * plan.length_s * _cost_per_second(plan.length_s)

    return min((plan for plan in plans if plan.trials > 0), key=cost)


def data_weights(whitener: Whitener, length_s: int, advance_samples: float) -> np.ndarray:
    """Factors on the spectrum of whitened data, shaped (bin,), such that its sum with a conjugated template is
    ``sigma`` times the SNR.
    """
    inverse_asd, rate_hz = whitener.inverse_asd(length_s), whitener.rate_hz
    advance = phase_ramp(len(inverse_asd), advance_samples / (length_s * rate_hz))
    return 4 / length_s / math.sqrt(2 * rate_hz) * inverse_asd * advance


def _filter_blocks(spectra: Iterable[np.ndarray], waveform: Waveform, rate_hz: int, series: np.ndarray) -> None:
    """Fill ``series`` (detector, sample) with each block's correlation with the waveform, one after another."""
    size, band = waveform.length_s * rate_hz, (waveform.first_bin, len(waveform.values))
    for spectrum, out in zip(spectra, series.reshape(-1, size), strict=True):
        C.matched_filter(inverse_fft(size).plan, *band, spectrum, waveform.values, out)


@cache
def _window_tables(rate_hz: int) -> tuple[np.ndarray, np.ndarray]:
    """A fade for a window's ends, shaped (sample,); and weights, shaped (bin,), that cancel the amplitude of the chirp
    that it is filtered with.
    """
    steps = np.arange(WINDOW_S * rate_hz)
    fade = smooth_step(np.minimum(steps, steps[::-1]) / (WINDOW_FADE_S * rate_hz))
    return fade.astype(np.float32), (1 / inspiral_amplitude(np.maximum(steps, 1) / WINDOW_S) / len(steps)).astype(
        np.float32
    )


class _ParentWindows:
    """A window around each trial of a parent's series, which a short step turns into any child's."""

    def __init__(self, parent: Reference, blocks: np.ndarray, trial_start: int, trial_s: float, rate_hz: int) -> None:
        self.parent, self._rate_hz, size = parent, rate_hz, WINDOW_S * rate_hz
        lead = round((WINDOW_S - trial_s) / 2 * rate_hz)
        detectors, trials, length = blocks.shape
        self._windows = aligned_zeros(detectors * trials * size).reshape(-1, size)
        self._series = aligned_zeros(self._windows.size).reshape(detectors, -1)
        self.trial_starts = np.arange(trials) * size + lead
        (fade, unweighting), first = _window_tables(rate_hz), trial_start - lead
        for block, window in zip(blocks.reshape(-1, length), self._windows, strict=True):
            # Blocks are circular. A forward transform is the conjugate of the conjugate's inverse one.
            np.concatenate([block[first : first + size], block[: max(first + size - length, 0)]], out=window)
            np.multiply(window.conj(), fade, out=window)
            np.multiply(inverse_fft(size)(window).conj(), unweighting, out=window)

    def series(self, child: Reference) -> np.ndarray:
        """The child's SNR times its norm, shaped (detector, sample), a window after another."""
        band = child.band
        step = post_newtonian_chirp(
            child.series - self.parent.series, STEP_START * band.low_hz, band.high_hz + 8, WINDOW_S
        )
        _filter_blocks(self._windows, step, self._rate_hz, self._series)
        return self._series


class ReferenceFilter:
    """The series of one reference at a time: its SNR times its norm, at half the strain's rate.

    Times are the geocentre's; each detector's delay is applied here, to a fraction of a sample.
    """

    def __init__(self, stretches: Stretches, whiteners: Sequence[Whitener], delays_s: np.ndarray) -> None:
        self.stretches, self._whiteners, self._delays_s = stretches, whiteners, delays_s
        self.rate_hz = whiteners[0].rate_hz // 2
        self.holes = Holes(stretches, whiteners, delays_s)
        # Each size counts once, so that an injection's blocks do not depend on how many are searched with it.
        self._sizes = sorted(set(stretches.counts.tolist()))
        self._plan: BlockPlan | None = None
        self._spectra: list[np.ndarray] = []
        self._windows: _ParentWindows | None = None
        self.series = self._long_series = aligned_zeros(0)
        self.trial_starts = np.zeros(0, np.int64)

    def position(self, detector: int, excerpt: int, time_s: float) -> tuple[int, float]:
        """The sample of an excerpt's strain at or before a time from its first trial, and the fraction that is left."""
        strain, start_gps = self.stretches.whitened[excerpt][detector], self.stretches.starts_gps[excerpt]
        whole, part = divmod((start_gps - strain.start_gps + time_s) * strain.rate_hz, 1)
        delayed, fraction = divmod(part + self._delays_s[detector] * strain.rate_hz, 1)
        return int(whole + delayed), float(fraction)

    def _transform_data(self, plan: BlockPlan) -> None:
        stretches, size = self.stretches, plan.length_s * self.rate_hz
        self._plan, self._spectra = plan, []
        self.series = self._long_series = aligned_zeros(0)  # frees the last plan's first
        block, place = np.divmod(stretches.places, plan.trials)
        blocks, block_of = np.unique(np.column_stack([stretches.excerpts, block]), axis=0, return_inverse=True)
        for detector, whitener in enumerate(self._whiteners):
            weights = lru_cache(maxsize=2)(partial(data_weights, whitener, plan.length_s))
            for excerpt, number in blocks.tolist():
                start_s = number * plan.trials * stretches.duration_s - plan.lead_s
                first, fraction = self.position(detector, excerpt, start_s)
                spectrum = real_fft(padded_slice(stretches.whitened[excerpt][detector].samples, first, 2 * size))
                spectrum *= weights(fraction)
                self._spectra.append(spectrum)
        in_block = np.round((plan.lead_s + place * stretches.duration_s) * self.rate_hz).astype(np.int64)
        self._long_starts = block_of.ravel() * size + in_block
        self._long_series = aligned_zeros(len(self._spectra) * size).reshape(len(self._whiteners), -1)

    def _run_on_data(self, reference: Reference, longest_template_s: float) -> None:
        plan = plan_blocks(longest_template_s, self.stretches.duration_s, *self._sizes)
        if plan != self._plan:
            self._transform_data(plan)
        _filter_blocks(self._spectra, reference.waveform(plan.length_s), self.rate_hz, self._long_series)

    def _windows_of(self, parent: Reference) -> _ParentWindows:
        if self._windows is None or self._windows.parent != parent:
            self._run_on_data(parent, parent.longest_template_s + PARENT_DELAY_S)
            blocks = self._long_series.reshape(len(self._whiteners), self.stretches.count, -1)
            trial_start = int(self._long_starts[0])
            self._windows = _ParentWindows(parent, blocks, trial_start, self.stretches.duration_s, self.rate_hz)
        return self._windows

    def run(self, reference: Reference) -> None:
        """Single short trials are filtered in two steps, the first of which a parent's children share."""
        self.holes.follow(reference)
        parent = reference.parent
        if parent is None or max(self._sizes) > 1 or self.stretches.duration_s > LONGEST_WINDOWED_S:
            self._run_on_data(reference, reference.longest_template_s)
            self.series, self.trial_starts = self._long_series, self._long_starts
        else:
            windows = self._windows_of(parent)
            self.series, self.trial_starts = windows.series(reference), windows.trial_starts


class SuperposedFilter(ReferenceFilter):
    def __init__(self, stretches: Superposed, whiteners: Sequence[Whitener], delays_s: np.ndarray) -> None:
        super().__init__(stretches, whiteners, delays_s)
        self._parts, self._factors = ReferenceFilter(stretches.parts, whiteners, delays_s), stretches.factors
        self._length = math.ceil(2 * SERIES_REACH_S + stretches.duration_s) * self.rate_hz
        self.series = aligned_zeros(stretches.detectors * stretches.count * self._length).reshape(len(whiteners), -1)
        self.trial_starts = np.arange(stretches.count) * self._length + SERIES_REACH_S * self.rate_hz

    def run(self, reference: Reference) -> None:
        self.holes.follow(reference)
        self._parts.run(reference)
        firsts = self._parts.trial_starts - SERIES_REACH_S * self.rate_hz
        for factors, parts, sums in zip(self._factors.swapaxes(0, 1), self._parts.series, self.series, strict=True):
            around = np.array([parts[first : first + self._length] for first in firsts]).view(np.float32)
            np.matmul(factors, around, out=sums.view(np.float32).reshape(len(factors), -1))
