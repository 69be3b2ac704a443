"""The strain that a binary makes in each detector, from LALSimulation's time-domain waveforms."""

from __future__ import annotations

import lal
import lalsimulation
import numpy as np

from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.kernels.fft import inverse_real_fft, phase_ramp, real_fft
from grbcoh_jobs.lal_tools import data_files_fault, waveform_name, without_trace
from grbcoh_jobs.sky.network import Network
from grbcoh_jobs.sky.sphere import directions_of
from grbcoh_jobs.strain.series import STRAIN_UNIT, TimeSeries

# Waveforms start this far below the band, so that their fade-in is over before it.
START_FRACTION = 0.93
TWICE_PN_ORDER = 7


def require_time_domain(approximant: str) -> None:
    is_named = waveform_name(approximant) == approximant  # `polarizations` takes only LALSimulation's own spelling
    if not (is_named and lalsimulation.SimInspiralImplementedTDApproximants(getattr(lalsimulation, approximant))):
        raise BadInput(f"{approximant!r} is no time-domain waveform of LALSimulation; use SpinTaylorT4, say")


@without_trace()
def polarizations(injection: np.void, approximant: str, f_low_hz: float, rate_hz: int) -> tuple[np.ndarray, float]:
    """``h+ + i hx`` in `STRAIN_UNIT`, tapered at both ends, and the time of its first sample from the merger."""
    masses_kg = injection["mass1"] * lal.MSUN_SI, injection["mass2"] * lal.MSUN_SI
    f_start_hz, phase = START_FRACTION * f_low_hz, injection["phase_rad"]
    angles = (injection[f"{name}_rad"] for name in ("inclination", "phi_jl", "tilt1", "tilt2", "phi12"))
    inclination, *spins = lalsimulation.SimInspiralTransformPrecessingNewInitialConditions(
        *angles, injection["spin1"], injection["spin2"], *masses_kg, f_start_hz, phase
    )
    spins = np.where(np.abs(spins) < 1e-12, 0, spins)  # aligned-spin waveforms refuse even rounding in the plane
    options = lal.CreateDict()
    if "Taylor" in approximant:
        lalsimulation.SimInspiralWaveformParamsInsertPNPhaseOrder(options, TWICE_PN_ORDER)
        lalsimulation.SimInspiralWaveformParamsInsertPNAmplitudeOrder(options, 0)
    try:
        plus, cross = lalsimulation.SimInspiralChooseTDWaveform(
            *(*masses_kg, *spins, injection["distance_mpc"] * 1e6 * lal.PC_SI, inclination, phase, 0, 0, 0),
            *(1 / rate_hz, f_start_hz, f_start_hz, options, getattr(lalsimulation, approximant)),
        )
    except RuntimeError as error:
        raise BadInput(
            data_files_fault(approximant)
            or f"LALSimulation cannot make {approximant} for masses {injection['mass1']:.2f} and "
            f"{injection['mass2']:.2f} with these spins; choose another approximant, or aligned_spins, for the set"
        ) from error
    for series in plus, cross:
        lalsimulation.SimInspiralREAL8WaveTaper(series.data, lalsimulation.SIM_INSPIRAL_TAPER_STARTEND)
    return (plus.data.data + 1j * cross.data.data) / STRAIN_UNIT, float(plus.epoch)


def detector_signals(
    injection: np.void, approximant: str, network: Network, f_low_hz: float, rate_hz: int
) -> list[TimeSeries]:
    """The signal in each detector, with the delays and antenna patterns of the burst's time."""
    wave, first_sample_s = polarizations(injection, approximant, f_low_hz, rate_hz)
    direction = directions_of(injection)
    responses = network.response(direction) * np.exp(-2j * injection["polarization_rad"])
    start_gps = int(injection["gps"] + first_sample_s) - 1
    size = rate_hz << (len(wave) // rate_hz + 3).bit_length()
    plus, cross, signals = real_fft(wave.real, size), real_fft(wave.imag, size), []
    for response, delay_s in zip(responses.tolist(), network.delays_s(direction), strict=True):
        shift = phase_ramp(len(plus), -(injection["gps"] - start_gps + first_sample_s + delay_s) * rate_hz / size)
        samples = inverse_real_fft((response.real * plus + response.imag * cross) * shift)
        signals.append(TimeSeries(samples, start_gps, rate_hz))
    return signals
