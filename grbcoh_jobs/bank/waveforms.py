"""Frequency-domain templates, with the merger at time 0 and an arbitrary amplitude.

A precessing template gives its aligned-spin counterpart here; `precession.py` has the rest.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import lal
import lalsimulation
import numpy as np
from numpy.typing import ArrayLike

from grbcoh_jobs.bank.templates import duration_s, isco_hz, total_masses_of
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.kernels import C
from grbcoh_jobs.lal_tools import data_files_fault, without_trace
from grbcoh_jobs.strain.series import STRAIN_UNIT, padded_slice

# A template's band ends on multiples of this, so that it is the same whatever the length of the FFT.
FREQUENCY_CELL_HZ = 0.125
# Bands fade out over this width. A sharp edge rings for ever, and would make results depend on the FFT's length.
EDGE_HZ = 1.0
# At low frequencies the fade-in is narrower, since each hertz there adds much to the duration.
LOWER_EDGE_FRACTION = 1 / 40
PHASING_ORDERS = 8
FADE_IN_FRACTION = 0.05
CLOSE_HZ = 0.01
# These depart from TaylorF2 smoothly enough, below this total mass, for straight lines between such knots.
INTERPOLATED_MODELS = (b"IMRPhenomD", b"IMRPhenomXAS")
KNOT_HZ, HEAVIEST_INTERPOLATED = 1.0, 30
# Other models are made at every multiple of this, where only their shape is wanted.
SAMPLED_STEP_HZ = 0.25
# Ringdowns fade without ending; what is left below this share of the greatest amplitude has under 1e-6 of the power.
FAINTEST_AMPLITUDE = 1e-5
_NO_DEPARTURE = np.array([[1.0, 1], [0, 0]])


@dataclass(frozen=True)
class Waveform:
    """``values[k]`` is the template at ``k / length_s`` Hz. It is zero below the band, and stops at its top."""

    values: np.ndarray
    length_s: int
    first_bin: int


def smooth_step(position: np.ndarray) -> np.ndarray:
    """0 up to position 0 and 1 from position 1, with no kink.

    >>> smooth_step(np.array([-1, 0.25, 0.5, 2])).tolist()
    [0.0, 0.15625, 0.5, 1.0]
    """
    clipped = np.clip(position, 0, 1)
    return clipped * clipped * (3 - 2 * clipped)


def fade_in_hz(f_lower_hz: ArrayLike) -> np.ndarray:
    """The width of the lower edge, which is centred on ``f_lower_hz``."""
    return np.minimum(EDGE_HZ, np.multiply(LOWER_EDGE_FRACTION, f_lower_hz))


def has_sparse_form(templates: np.ndarray | np.void) -> np.ndarray:
    """Whether a template is TaylorF2, or departs from it smoothly."""
    is_light = total_masses_of(templates) <= HEAVIEST_INTERPOLATED
    is_smooth = np.isin(templates["approximant"], INTERPOLATED_MODELS) & is_light
    return (templates["approximant"] == b"TaylorF2") | is_smooth


def _ends_hz(templates: np.ndarray, f_high_hz: float) -> np.ndarray:
    """Where each template's band ends at the latest. Raises `BadInput` if that leaves one nothing."""
    last_orbit_hz = isco_hz(1) / total_masses_of(templates)
    ends_hz = np.where(templates["approximant"] == b"TaylorF2", np.minimum(last_orbit_hz, f_high_hz), f_high_hz)
    starts_hz = templates["f_lower_hz"] - fade_in_hz(templates["f_lower_hz"]) / 2
    if np.any(is_empty := ends_hz <= starts_hz + 4 * EDGE_HZ):
        template = templates[np.argmax(is_empty)]
        raise BadInput(
            f"the {template['approximant'].decode()} template of masses {template['mass1']:g} and "
            f"{template['mass2']:g} ends at {ends_hz[np.argmax(is_empty)]:.0f} Hz; lower --f-low or use a waveform "
            "with a merger"
        )
    return np.where(ends_hz < f_high_hz, ends_hz // FREQUENCY_CELL_HZ * FREQUENCY_CELL_HZ, f_high_hz)


def phasing_series(mass1: float, mass2: float, spin1z: float = 0.0, spin2z: float = 0.0) -> np.ndarray:
    """LAL's 3.5PN TaylorF2 phase in radians: the factors of ``v^(k-5)`` and, in row 1, of ``v^(k-5) log v``."""
    series = lalsimulation.SimInspiralTaylorF2AlignedPhasing(mass1, mass2, spin1z, spin2z, lal.CreateDict())
    return np.array([series.v[:PHASING_ORDERS], series.vlogv[:PHASING_ORDERS]])


def in_powers_of_frequency(series: np.ndarray, total_mass: float | np.ndarray) -> np.ndarray:
    """Rewrite phasing series in ``v`` as series in ``x``, the cube root of the frequency in Hz."""
    v_over_x = np.cbrt(np.pi * np.asarray(total_mass) * lal.MTSUN_SI)[..., None]
    scaled = series * (v_over_x ** (np.arange(PHASING_ORDERS) - 5))[..., None, :]
    scaled[..., 0, :] += scaled[..., 1, :] * np.log(v_over_x)
    return scaled


def inspiral_amplitude(frequencies_hz: np.ndarray) -> np.ndarray:
    return (frequencies_hz / 100) ** (-7 / 6)


@lru_cache(maxsize=8)
def _frequency_tables(length_s: int, f_high_hz: float) -> tuple[np.ndarray, ...]:
    x = np.cbrt(np.maximum(np.arange(int(f_high_hz * length_s) + 1), 1) / length_s)
    return x, np.log(x), x**-5, inspiral_amplitude(x**3).astype(np.float32)


def _with_close_neighbour(frequencies_hz: np.ndarray) -> np.ndarray:
    """A second frequency just above the first gives the slope of a phase that turns by more than pi in a step."""
    return np.insert(frequencies_hz, 1, frequencies_hz[0] + CLOSE_HZ)


def _unwrapped(phases: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
    """Each step is taken nearest to the slope before it: a shift in time can make wide steps exceed a half cycle."""
    unwrapped, slope = phases.copy(), np.zeros(len(phases))
    for column, step_hz in enumerate(np.diff(frequencies_hz), start=1):
        expected = unwrapped[:, column - 1] + slope * step_hz
        unwrapped[:, column] += 2 * np.pi * np.round((expected - phases[:, column]) / (2 * np.pi))
        slope = (unwrapped[:, column] - unwrapped[:, column - 1]) / step_hz
    return unwrapped


def _taylor_f2_phases(templates: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
    series = np.array([phasing_series(*row) for row in templates[["mass1", "mass2", "spin1z", "spin2z"]].tolist()])
    series = in_powers_of_frequency(series.reshape(-1, 2, PHASING_ORDERS), total_masses_of(templates))
    x = np.cbrt(frequencies_hz)
    powers = x ** (np.arange(PHASING_ORDERS)[:, None] - 5.0)
    # Not by BLAS, whose last bits would depend on how many templates there are.
    return -np.einsum("nlk,lkf->nf", series, np.array([powers, powers * np.log(x)]))


def _sparse_shapes(templates: np.ndarray, frequencies_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Only a waveform's departure from TaylorF2 is unwrapped, so the frequencies may be sparse."""
    frequencies_hz = _with_close_neighbour(frequencies_hz)
    phases = _taylor_f2_phases(templates, frequencies_hz)
    amplitudes, others = np.ones_like(phases), np.flatnonzero(templates["approximant"] != b"TaylorF2")
    if len(others):
        sequence, options = lal.CreateREAL8Vector(len(frequencies_hz)), lal.CreateDict()
        sequence.data[:] = frequencies_hz
        values = np.array([_at_frequencies(template, sequence, options) for template in templates[others]])
        amplitudes[others] = np.abs(values) * frequencies_hz ** (7 / 6) / STRAIN_UNIT
        departures = np.angle(values * np.exp(-1j * phases[others]))
        phases[others] += _unwrapped(departures, frequencies_hz)
    return np.delete(amplitudes, 1, axis=1), np.delete(phases, 1, axis=1)


def amplitudes_and_phases(templates: np.ndarray, frequencies_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Amplitude over ``f^(-7/6)``, and unwrapped phase in radians, shaped (template, frequency)."""
    amplitudes, phases = _sparse_shapes(templates, frequencies_hz)
    has_ended = frequencies_hz * total_masses_of(templates)[:, None] > isco_hz(1)
    amplitudes[has_ended & (templates["approximant"] == b"TaylorF2")[:, None]] = 0
    return amplitudes, phases


def _sampled_shape(template: np.void, frequencies_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    bins = np.round(frequencies_hz / SAMPLED_STEP_HZ).astype(int)
    values = _from_lalsimulation(template, round(1 / SAMPLED_STEP_HZ), bins[0], bins[-1] + 1)[bins[0] :]
    values = values[: np.flatnonzero(np.abs(values) > FAINTEST_AMPLITUDE)[-1] + 1].astype(complex)
    sampled_hz = (bins[0] + np.arange(len(values))) * SAMPLED_STEP_HZ
    steps = np.unwrap(np.angle(values[1:] * values[:-1].conj()))
    first_step = np.diff(_taylor_f2_phases(np.array([template]), sampled_hz[:2]))[0, 0]
    steps += 2 * np.pi * np.round((first_step - steps[0]) / (2 * np.pi))
    places = bins - bins[0]
    inside = np.minimum(places, len(steps))
    phases = np.append(0, np.cumsum(steps))[inside] + (places - inside) * steps[-1]
    end_hz = sampled_hz[-1] if inside[-1] < places[-1] - 1 else np.inf
    return (np.abs(values) * sampled_hz ** (7 / 6))[inside], phases, end_hz


def shapes_at(templates: np.ndarray, frequencies_hz: np.ndarray, f_high_hz: float) -> tuple[np.ndarray, ...]:
    """As `amplitudes_and_phases`, but of each template's own model, and going on smoothly past its end; and those ends.

    The frequencies are multiples of `SAMPLED_STEP_HZ`.
    """
    ends_hz, is_sparse = _ends_hz(templates, f_high_hz), has_sparse_form(templates)
    amplitudes, phases = np.zeros((2, len(templates), len(frequencies_hz)))
    amplitudes[is_sparse], phases[is_sparse] = _sparse_shapes(templates[is_sparse], frequencies_hz)
    for index in np.flatnonzero(~is_sparse):
        amplitudes[index], phases[index], end_hz = _sampled_shape(templates[index], frequencies_hz)
        ends_hz[index] = min(ends_hz[index], end_hz)
    return amplitudes, phases, ends_hz


def _at_frequencies(template: np.void, sequence: lal.REAL8Vector, options: lal.Dict) -> np.ndarray:
    """IMRPhenomD, or else IMRPhenomXAS, which also stands in for models that have no form for a sparse grid."""
    _, mass1, mass2, spin1z, spin2z, f_lower_hz, name, *_ = template.tolist()
    binary, distance_m = (mass1 * lal.MSUN_SI, mass2 * lal.MSUN_SI, spin1z, spin2z), 1e6 * lal.PC_SI
    if name == b"IMRPhenomD":
        series = lalsimulation.SimIMRPhenomDFrequencySequence(
            sequence, 0, f_lower_hz, *binary, distance_m, options, lalsimulation.NoNRT_V
        )
    else:
        series = lalsimulation.SimIMRPhenomXASFrequencySequence(sequence, *binary, distance_m, 0, f_lower_hz, options)
    return series.data.data


def _departure_from_taylor_f2(template: np.void, series: np.ndarray, first_knot: int, end_hz: float) -> np.ndarray:
    """Rows of amplitude factor and cycles to add, at each multiple of `KNOT_HZ`."""
    knots_hz = _with_close_neighbour(np.arange(first_knot, int(end_hz / KNOT_HZ) + 2) * KNOT_HZ)
    sequence, x = lal.CreateREAL8Vector(len(knots_hz)), np.cbrt(knots_hz)
    sequence.data[:] = knots_hz
    cycles = (np.polyval(series[0, ::-1], x) + np.polyval(series[1, ::-1], x) * np.log(x)) / x**5
    ratio = _at_frequencies(template, sequence, lal.CreateDict()) * np.exp(2j * np.pi * cycles) * x**3.5
    first_slope, ratio = np.angle(ratio[1] / ratio[0]) / CLOSE_HZ, np.delete(ratio, 1)
    steps = np.unwrap(np.append(first_slope * KNOT_HZ, np.angle(ratio[1:] * ratio[:-1].conj())))
    steps[0] = np.angle(ratio[0])
    knots = np.zeros((2, first_knot + len(ratio)))
    knots[:, first_knot:] = np.abs(ratio) / np.abs(ratio[0]), -np.cumsum(steps) / (2 * np.pi)
    return knots


def _compiled_chirp(template: np.void, length_s: int, first: int, end: int, f_high_hz: float) -> np.ndarray:
    """LAL's TaylorF2 or IMRPhenom waveform up to a constant factor. LAL's own, at every bin, outcost the filter."""
    mass1, mass2 = float(template["mass1"]), float(template["mass2"])
    series = phasing_series(mass1, mass2, float(template["spin1z"]), float(template["spin2z"]))
    series = in_powers_of_frequency(series, mass1 + mass2) / (2 * np.pi)
    if template["approximant"] == b"TaylorF2":
        knot_bins, knots = end, _NO_DEPARTURE
    else:
        knot_bins = round(KNOT_HZ * length_s)
        knots = _departure_from_taylor_f2(template, series, first // knot_bins, end / length_s)
    values = np.zeros(end, np.complex64)
    C.chirp(first, end, *_frequency_tables(length_s, f_high_hz), *series, knot_bins, *knots, values)
    return values


@without_trace()
def _from_lalsimulation(template: np.void, length_s: int, first: int, end: int) -> np.ndarray:
    name, f_lower_hz = template["approximant"].decode(), first / length_s
    try:
        plus, _ = lalsimulation.SimInspiralChooseFDWaveform(
            *(float(template["mass1"]) * lal.MSUN_SI, float(template["mass2"]) * lal.MSUN_SI),
            *(0, 0, float(template["spin1z"]), 0, 0, float(template["spin2z"])),
            *(1e6 * lal.PC_SI, 0, 0, 0, 0, 0),
            *(1 / length_s, f_lower_hz, end / length_s, float(template["f_lower_hz"])),
            lal.CreateDict(),
            lalsimulation.GetApproximantFromString(name),
        )
    except RuntimeError as error:
        raise BadInput(
            data_files_fault(name)
            or f"LALSimulation cannot make {name} for masses {template['mass1']:g} and {template['mass2']:g} from "
            f"{f_lower_hz:g} Hz; choose another approximant or a lower --f-low"
        ) from error
    values = plus.data.data[:end].copy()
    values[:first] = 0
    values *= np.exp(-2j * np.pi * np.arange(len(values)) * (float(plus.epoch) / length_s % 1))
    return (values / np.abs(values).max()).astype(np.complex64)


def _bins_between(f_lower_hz: float, f_end_hz: float, length_s: int) -> tuple[int, int]:
    first = int((f_lower_hz - fade_in_hz(f_lower_hz) / 2) * length_s)
    return first, int(f_end_hz / FREQUENCY_CELL_HZ) * round(length_s * FREQUENCY_CELL_HZ)


def _with_faded_edges(values: np.ndarray, first: int, f_lower_hz: float, length_s: int) -> Waveform:
    edge = np.arange(round(EDGE_HZ * length_s) + 1)
    values[first : first + len(edge)] *= smooth_step(
        ((first + edge) / length_s - f_lower_hz) / fade_in_hz(f_lower_hz) + 0.5
    )
    values[-len(edge) :] *= smooth_step((len(edge) - edge) / length_s / EDGE_HZ)
    return Waveform(values, length_s, first)


def post_newtonian_chirp(series: np.ndarray, f_lower_hz: float, f_high_hz: float, length_s: int) -> Waveform:
    """An inspiral's amplitude, with a phase in cycles that is ``series`` in the powers of `in_powers_of_frequency`."""
    first, end = _bins_between(f_lower_hz, f_high_hz, length_s)
    values = np.zeros(end, np.complex64)
    C.chirp(first, end, *_frequency_tables(length_s, f_high_hz), series, 0 * series, end, *_NO_DEPARTURE, values)
    return _with_faded_edges(values, first, f_lower_hz, length_s)


def make_waveform(template: np.void, length_s: int, f_high_hz: float) -> Waveform:
    """Generate a template for an FFT of ``length_s`` seconds, a multiple of 8.

    Raises
    ------
    BadInput
        If the template has nothing inside the band.
    """
    f_lower_hz, cell_bins = float(template["f_lower_hz"]), round(length_s * FREQUENCY_CELL_HZ)
    first, end = _bins_between(f_lower_hz, _ends_hz(np.array([template]), f_high_hz)[0], length_s)
    if has_sparse_form(template):
        values = _compiled_chirp(template, length_s, first, end, f_high_hz)
    else:
        values = _from_lalsimulation(template, length_s, first, end)
    if template["approximant"] != b"TaylorF2":
        heights = np.abs(values[cell_bins - 1 :: cell_bins])
        values = values[: (np.flatnonzero(heights > FAINTEST_AMPLITUDE * heights.max())[-1] + 1) * cell_bins]
    return _with_faded_edges(values, first, f_lower_hz, length_s)


def last_seconds(
    template: np.void, kept_s: float, length_s: int, f_high_hz: float, chirp: np.ndarray | None = None
) -> np.ndarray:
    """A template faded in from the frequency at which it has ``kept_s`` left, and zero-padded to ``f_high_hz``.

    ``chirp`` stands in for its waveform.
    """
    f_lower_hz = float(template["f_lower_hz"])
    whole_s = duration_s(template["mass1"], template["mass2"], f_lower_hz)
    f_start_hz = f_lower_hz * max(whole_s / kept_s, 1) ** (3 / 8)
    chirp = make_waveform(template, length_s, f_high_hz).values if chirp is None else chirp
    faded = chirp * smooth_step((np.arange(len(chirp)) / length_s / f_start_hz - 1) / FADE_IN_FRACTION)
    return padded_slice(faded.astype(np.complex64), 0, int(f_high_hz * length_s))
