"""Reads or simulates one detector's strain, and conditions it."""

from __future__ import annotations

import json
from functools import partial
from pathlib import Path

import numpy as np

from grbcoh_jobs.bank.chirps import ChirpRecogniser
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.injections.rehearsal import rehearsal_signals
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.blindness import window_times_gps
from grbcoh_jobs.settings import Ifo
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.store.storage import sha256_of
from grbcoh_jobs.strain.bandpass import Reader, band_pass
from grbcoh_jobs.strain.conditioning import conditioned_span, estimate_noise
from grbcoh_jobs.strain.files import naming_faults_of, read_strain
from grbcoh_jobs.strain.gating import gate
from grbcoh_jobs.strain.loud_noise import inspiral_noise_powers
from grbcoh_jobs.strain.series import TimeSeries
from grbcoh_jobs.strain.simulation import SimulatedDetector


def raw_strain_reader(analysis: Analysis, ifo: Ifo) -> Reader:
    if analysis.simulated_run is None:
        return partial(read_strain, [stretch for stretch in analysis.strain_files if stretch.ifo == ifo])
    simulation, rate_hz = analysis.settings.simulation, 2 * analysis.settings.search.sample_rate_hz
    detector = SimulatedDetector(ifo, analysis.simulated_run, simulation, rate_hz)
    if not simulation.signal_snr:
        return detector.read
    signal = rehearsal_signals(analysis, analysis.simulated_run, rate_hz)[ifo]

    def read_with_signal(start_gps: int, end_gps: int) -> TimeSeries:
        strain = detector.read(start_gps, end_gps)
        strain.add(signal)
        return strain

    return read_with_signal


def checked_sha256(analysis: Analysis, ifo: Ifo) -> dict[str, str]:
    """The checksum of each file, which must be what it was at planning."""
    found = {}
    for file in (file for file in analysis.strain_files if file.ifo == ifo):
        with naming_faults_of(file):
            found[file.source] = sha256_of(Path(file.path))
        if file.sha256 not in (None, found[file.source]):
            raise BadInput(f"{file.source} has changed since planning; restore it, or plan a new run")
    return found


def main(run: Run, ifo: Ifo) -> None:
    analysis, settings = run.analysis, run.analysis.settings
    checksums = checked_sha256(analysis, ifo)
    start_gps, end_gps = conditioned_span(analysis.timeline, settings)
    strain = band_pass(raw_strain_reader(analysis, ifo), start_gps, end_gps, settings.search).faded()
    noise = estimate_noise(strain, analysis.timeline, ifo, settings)
    chirps = ChirpRecogniser.of_run(analysis, noise.whitener)
    given_gates = analysis.timeline.gates.get(ifo, ())
    whitened = noise.whitener.whiten(strain)
    gates_gps = gate(whitened, noise.whitener, chirps, settings.conditioning, given_gates)
    together = {} if analysis.whitened_apart else {"whitened": whitened.samples}
    run.files.write_arrays(paths.conditioned(ifo), start_gps=strain.start_gps, strain=strain.samples, **together)
    if analysis.whitened_apart:
        run.files.write_deflated(paths.whitened(ifo), start_gps=strain.start_gps, whitened=whitened.samples)
    run.files.write_arrays(
        paths.spectrum(ifo),
        psd=noise.psd,
        whitening_taps=noise.whitener.taps,
        on_source_scale=noise.on_source_scale,
        gates_gps=gates_gps,
        gated_gps=np.reshape([hole[:2] for hole in whitened.weighting.holes], (-1, 2)),
        on_source_powers=inspiral_noise_powers(whitened, noise.whitener, window_times_gps(analysis.timeline)),
        sha256_json=json.dumps(checksums),
    )
