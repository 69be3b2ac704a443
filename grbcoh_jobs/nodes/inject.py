"""Searches for part of a set's injections off-source, and seals their distance scans in the on-source."""

from __future__ import annotations

import ctypes
from functools import partial

import numpy as np

from grbcoh_jobs.bank.templates import spread_sample
from grbcoh_jobs.injections.distance_scans import DISTANCE_SCAN, strides
from grbcoh_jobs.injections.excerpts import Matched
from grbcoh_jobs.injections.inclined import InclinedDraws
from grbcoh_jobs.injections.recovery import MOST_FOR_WHOLE, InjectionSearch, recovery_dtype
from grbcoh_jobs.injections.scanning import DistanceScanner
from grbcoh_jobs.injections.sources import Source, SourceTools, lies_in_bank
from grbcoh_jobs.kernels import C
from grbcoh_jobs.products import Run
from grbcoh_jobs.store import paths

# A user's bank of fewer templates is not taken to fill the region around it.
FEWEST_FOR_DENSE = 1000
# For glibc's mallopt: the free memory that is kept, and the size from which an array is mapped afresh.
KEPT_BYTES_BY_OPTION = {-1: 256 << 20, -3: 32 << 20}


def injection_search(run: Run) -> InjectionSearch:
    search_with = partial(run.search, spread_sample(run.bank(), run.analysis.settings.search.bank_chisq_templates))
    read_strain = partial(run.off_source_series, "strain")
    return InjectionSearch(run.analysis, search_with, run.whiteners, read_strain, run.grouped_bank())


def source_tools(run: Run, search: InjectionSearch, set_name: str) -> SourceTools:
    settings, bank, is_users = run.analysis.settings, search.templates, run.analysis.bank_file == paths.USER_BANK
    region = run.region_of(bank)
    is_sparse = is_users and len(bank) < FEWEST_FOR_DENSE
    return SourceTools(
        partial(search.signal, approximant=settings.injections.sets[set_name].approximant),
        lambda injection: not is_sparse and lies_in_bank(region, injection),
        search.matched,
        run.whiteners,
        settings.search.f_low_hz,
        settings.injections.cosmology,
    )


def off_and_on_source_scanners(run: Run, search: InjectionSearch) -> tuple[DistanceScanner, DistanceScanner]:
    shared = search.search, search.bank, search.excerpts
    off_source = DistanceScanner(*shared, partial(run.off_source_series, "strain"), [1] * len(run.analysis.ifos))
    return off_source, DistanceScanner(*shared, run.on_source_strain, run.on_source_scales)


class _AllInclinations:
    """Follows a copy of each injection that is seen from another side, and puts both at the host's distance."""

    def __init__(self, draws: InclinedDraws, count: int, tools: SourceTools, on_source: DistanceScanner) -> None:
        self._draws, self._tools, self._on_source = draws, tools, on_source
        self.arrays: dict[str, np.ndarray] = {
            name: np.zeros((count, 2)) for name in ("inclinations_rad", "host_statistics")
        }
        self.arrays["inclined_ladders"] = np.zeros(count, DISTANCE_SCAN)

    def follow(self, row: int, index: int, source: Source, delay_s: int, is_sample: bool) -> None:
        draws, tools, turned = self._draws, self._tools, source.drawn.injection.copy()
        turned["inclination_rad"] = draws.inclinations_rad[index]
        both = source, Source(tools.matched(tools.make_signal(turned)), tools)
        self.arrays["inclined_ladders"][row] = self._on_source.follow(both[1], delay_s, is_sample)
        self.arrays["inclinations_rad"][row] = [each.drawn.injection["inclination_rad"] for each in both]
        self.arrays["host_statistics"][row] = [
            host_mpc and self._on_source.statistic_at(each, delay_s, host_mpc, gain)
            for each, host_mpc, gain in zip(both, draws.host_mpc[index], draws.gains[index], strict=True)
        ]


def main(run: Run, set_name: str, part: int) -> None:
    # Otherwise every excerpt's arrays go back to the system, and faulting them in again takes a tenth of the time.
    for option, size_bytes in KEPT_BYTES_BY_OPTION.items():
        ctypes.CDLL(None).mallopt(option, size_bytes)
    analysis, search = run.analysis, injection_search(run)
    batch, chosen = analysis.injection_parts(set_name)[part]
    injections = run.files.read_arrays(paths.drawn_injections(set_name, batch))["injections"][chosen]
    tools, (off_source, on_source) = source_tools(run, search, set_name), off_and_on_source_scanners(run, search)
    off_source_stride, sample_stride = strides(analysis.injection_batches[set_name][batch])
    recovered = np.zeros(len(chosen), recovery_dtype(len(analysis.ifos)))
    (scans, sealed), waiting = np.zeros((2, len(chosen)), DISTANCE_SCAN), dict[int, Matched]()
    inclined = None
    if analysis.settings.injections.all_inclinations:
        inclined = _AllInclinations(InclinedDraws.of(analysis, set_name, batch), len(chosen), tools, on_source)
    for row, (index, injection) in enumerate(zip(chosen, injections, strict=True)):
        matched, is_sample = tools.matched(tools.make_signal(injection)), index % sample_stride == 0
        if is_sample or len(search.templates) <= MOST_FOR_WHOLE or (found := search.recover_near(matched)) is None:
            waiting[row] = matched
        else:
            recovered[row] = found
        if len(waiting) == C.TILE or (waiting and row == len(chosen) - 1):
            recovered[[*waiting]] = search.recover_together([*waiting.values()])
            waiting.clear()
        source = Source(matched, tools)
        # First, so that the waveforms which it uses owe nothing to the on-source.
        if index % off_source_stride == 0 and not search.is_vetoed(injection):
            scans[row] = off_source.follow(source, 0, is_sample)
        delay_s = analysis.timeline.delay_to_on_source_s(injection["gps"])
        sealed[row] = on_source.follow(source, delay_s, is_sample)
        if inclined:
            inclined.follow(row, index, source, delay_s, is_sample)
    run.files.write_arrays(paths.sealed_scans(set_name, part), ladders=sealed, **(inclined.arrays if inclined else {}))
    stored = {"injections": injections, "recovered": recovered, "ladders": scans}
    run.files.write_arrays(paths.recovered_injections(set_name, part), **stored)
