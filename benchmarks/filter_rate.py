"""Our rate of filtering beside that of the `matchedfilter` package, for one detector and the same templates."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from grbcoh_jobs.bank.waveforms import make_waveform
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.sky.grid import SkyGrid
from grbcoh_jobs.sky.network import Network

THRESHOLDS = 4, 5, 6
BLOCK_S, RATE_HZ, BLOCKS = 2, 2048, 64
# Its own allowance for signals lost at the threshold, which is about what ours loses there.
FALSE_DISMISSAL = 1e-2


def _least_time_s(work: Callable[[], object], repeats: int) -> float:
    times_s = []
    for _ in range(repeats):
        start_s = time.process_time()
        work()
        times_s.append(time.process_time() - start_s)
    return min(times_s)


def _ours(run: Run, templates: np.ndarray, threshold: float) -> float:
    """From whitened strain to tested triggers."""
    analysis, timeline = run.analysis, run.analysis.timeline
    settings = analysis.settings.search.model_copy(
        update={"coherent_threshold": threshold, "ranking": "reweighted_snr"}
    )
    network, count = Network.at(analysis.ifos[:1], analysis.trigger.gps), timeline.trials_with_data
    search = CoherentSearch(network, SkyGrid(run.sky_grid.points[:1]), run.whiteners[:1], templates[:10], settings)
    trials = Trials(timeline.first_trial_gps, timeline.trial_s, count, np.arange(count)[:, None])
    whitened = run.off_source_whitened(timeline.start_gps, timeline.end_gps, analysis.ifos[:1], far=True)
    return (
        len(templates) * count * timeline.trial_s / _least_time_s(partial(search.run, whitened, trials, templates), 2)
    )


def _peers(run: Run, templates: np.ndarray, threshold: float) -> tuple[float, float]:
    """Ungated and gated. Its kernel alone: the spectra are ready, blocks do not overlap, and nothing is tested."""
    import matchedfilter

    size, step = BLOCK_S * RATE_HZ, 8 // BLOCK_S
    spectra = np.zeros((len(templates), size), np.complex64)
    for row, template in zip(spectra, templates, strict=True):
        values = make_waveform(template, 8, run.analysis.settings.search.f_high_hz).values
        white = (values * run.whiteners[0].inverse_asd(8)[: len(values)])[::step]
        row[: len(white)] = white / np.linalg.norm(white)
    noise = np.random.default_rng(0).standard_normal((BLOCKS, 2 * size), np.float32).view(np.complex64)
    plain = matchedfilter.MatchedFilter(size, ndata=BLOCKS, ntemplates=len(templates))
    gated = matchedfilter.HierarchicalFilter(
        size, ndata=BLOCKS, ntemplates=len(templates), snr=threshold, fd=FALSE_DISMISSAL
    )
    gated.set_reference(np.mean(np.abs(spectra) ** 2, axis=0))
    rates = []
    for kernel in plain, gated:
        kernel.set_templates(spectra)
        kernel.set_data(noise)
        # It tunes itself in its first passes.
        time_s = _least_time_s(partial(kernel.run, binsize=size, threshold=threshold), 2 if kernel is plain else 8)
        rates.append(len(templates) * BLOCKS * BLOCK_S / time_s)
    return rates[0], rates[1]


def filter_rates(run: Run, templates: np.ndarray) -> dict[str, dict[str, float]]:
    """At each threshold: seconds of one detector's data, times templates, for each second of CPU."""
    names = "grbcoh, all steps", "matchedfilter's kernel", "the same, gated"
    rates = ((_ours(run, templates, each), *_peers(run, templates, each)) for each in THRESHOLDS)
    return {str(each): dict(zip(names, found, strict=True)) for each, found in zip(THRESHOLDS, rates, strict=True)}
