"""The search written as the paper gives it: slow, at the full rate, in double precision, with one FFT of all the data.

It shares with the product only the whitened data and the whitening filter. Waveforms and geometry come from LAL.
"""

import lal
import lalsimulation
import numpy as np
from scipy import fft

RATE_HZ = 4096
CELL_HZ = 0.125


def step(position):
    position = np.clip(position, 0, 1)
    return 3 * position**2 - 2 * position**3


def lal_template(template, length_s, f_high_hz):
    mass1, mass2, name = template["mass1"], template["mass2"], template["approximant"].decode()
    options = lal.CreateDict()
    lalsimulation.SimInspiralWaveformParamsInsertPNAmplitudeOrder(options, 0)
    plus, _ = lalsimulation.SimInspiralChooseFDWaveform(
        *(
            mass1 * lal.MSUN_SI,
            mass2 * lal.MSUN_SI,
            0,
            0,
            template["spin1z"],
            0,
            0,
            template["spin2z"],
            1e6 * lal.PC_SI,
        ),
        *(0, 0, 0, 0, 0, 1 / length_s, template["f_lower_hz"] - 1, 1024, 0, options, getattr(lalsimulation, name)),
    )
    if name == "TaylorF2":
        f_high_hz = min(f_high_hz, 1 / (6**1.5 * np.pi * (mass1 + mass2) * lal.MTSUN_SI) // CELL_HZ * CELL_HZ)
    values = np.zeros(length_s * 1024 + 1, complex)
    values[: int(f_high_hz * length_s)] = plus.data.data[: int(f_high_hz * length_s)] * 1e21
    frequencies, f_lower_hz = np.arange(len(values)) / length_s, template["f_lower_hz"]
    return values * step((frequencies - f_lower_hz) / min(1, f_lower_hz / 40) + 0.5) * step(f_high_hz - frequencies)


def bank_test_waveform(template, length_s, f_high_hz):
    masses = template["mass1"] * lal.MSUN_SI, template["mass2"] * lal.MSUN_SI
    whole_s = lalsimulation.SimInspiralChirpTimeBound(template["f_lower_hz"], *masses, 0, 0)
    f_start_hz = (
        template["f_lower_hz"] * max((whole_s + lalsimulation.SimInspiralMergeTimeBound(*masses)) / 5, 1) ** 0.375
    )
    values = lal_template(template, length_s, f_high_hz)
    return values * step((np.arange(len(values)) / length_s / f_start_hz - 1) / 0.05)


class Detector:
    def __init__(self, ifo, whitened, whitener, burst_gps, start_gps, directions_rad):
        self.length_s = 1 << int(np.log2(whitened.end_gps - whitened.start_gps + 16) + 1)
        self.frequencies = np.arange(self.length_s * 1024 + 1) / self.length_s
        taps = np.fft.rfft(whitener.taps, self.length_s * 2048)
        self.inverse_asd = (taps * np.exp(2j * np.pi * self.frequencies * whitener.length_s / 2)).real
        self.data = np.fft.rfft(whitened.samples.astype(float), self.length_s * 2048) / 2048 * np.sqrt(2048 / 2)
        self.data *= np.exp(2j * np.pi * self.frequencies * (start_gps - whitened.start_gps))
        detector, gmst = lal.cached_detector_by_prefix[ifo], lal.GreenwichMeanSiderealTime(burst_gps)
        self.delays = [lal.TimeDelayFromEarthCenter(detector.location, *at, burst_gps) for at in directions_rad]
        self.patterns = [lal.ComputeDetAMResponse(detector.response, *at, 0.4, gmst) for at in directions_rad]

    def product(self, first, second):
        return 4 / self.length_s * np.vdot(second, first)

    def unit(self, waveform):
        white = waveform * self.inverse_asd
        sigma = np.sqrt(self.product(white, white).real)
        return white / sigma, sigma

    def series(self, white, delay_s):
        """The filter's output at every sample of the geocentre grid."""
        spectrum = 4 / self.length_s * self.data * white.conj() * np.exp(2j * np.pi * self.frequencies * delay_s)
        return fft.ifft(spectrum, self.length_s * RATE_HZ, norm="forward")

    def residual_waveforms(self, white, tests, settings):
        """For each chi-squared test, its unit waveforms with the template's part taken out."""
        shares = np.arange(1, settings.chisq_bins) / settings.chisq_bins
        edges_hz = np.interp(shares, np.cumsum(np.abs(white) ** 2) * 4 / self.length_s, self.frequencies)
        orthonormal = [white]
        for edge_hz in edges_hz:  # Gram-Schmidt
            part = white * step(edge_hz - self.frequencies + 0.5)
            part = part - sum(self.product(part, other) * other for other in orthonormal)
            orthonormal.append(part / np.sqrt(self.product(part, part).real))
        lags_s = np.round(np.arange(1, settings.auto_chisq_points + 1) * settings.auto_chisq_step_s * RATE_HZ) / RATE_HZ
        families = {
            "bins": orthonormal[1:],
            "auto": [white * np.exp(2j * np.pi * self.frequencies * lag) for lag in lags_s],
            "bank": [self.unit(test)[0] for test in tests],
        }
        residuals = {}
        for name, family in families.items():
            overlaps = np.array([self.product(test, white) for test in family])
            norms = np.sqrt(1 - np.abs(overlaps) ** 2)
            parts = (np.array(family) - overlaps[:, None] * white) / norms[:, None]
            residuals[name] = parts.conj().astype(np.complex64), np.abs(overlaps) ** 2 < 0.99
        return residuals


def signal_models(detectors, sigmas, point, polarization):
    """Matrices from real amplitudes to each detector's complex SNR, as in the paper's log-likelihood."""
    plus, cross = (np.array([d.patterns[point][n] for d in detectors]) * sigmas for n in (0, 1))
    if polarization == "unrestricted":
        return {2: np.column_stack([plus, cross, 1j * plus, 1j * cross])}
    return {hand: np.outer(plus + sign * 1j * cross, [1, 1j]) for hand, sign in enumerate((-1, 1))}


def maximised_likelihood(model, snr):
    """(s|h_mu) M^{mu nu} (s|h_nu), for SNRs shaped (detector, anything)."""
    products = (model.conj().T @ snr).real
    return np.sum(products * (np.linalg.pinv((model.conj().T @ model).real, rcond=1e-6) @ products), axis=0)


def reweight(snr, reduced_chisq):
    return snr / ((1 + reduced_chisq**3) / 2) ** (1 / 6) if reduced_chisq > 1 else snr


def judge(trigger, settings):
    """Add the statistic, and how far inside the nearest cut the trigger is (below 1: cut)."""
    coherent, null = trigger["coherent_snr"], trigger["null_snr"]
    rise = max(coherent - 20, 0) / 5
    knee = settings.null_knee + rise
    trigger["reweighted_snr"] = reweight(coherent, trigger["bins"]) / (null - knee + 1 if null > knee else 1)
    cuts = {"bins": settings.bins_cut, "auto": settings.auto_cut, "bank": settings.bank_cut}
    trigger["margin"] = min(
        (settings.null_cut + rise) / max(null, 1e-9),
        coherent / settings.coherent_threshold,
        *(reweight(coherent, trigger[name]) / (cut * settings.coherent_threshold) for name, cut in cuts.items() if cut),
    )
    return trigger


def reference_triggers(ifos, whitened, whiteners, burst_gps, directions_rad, trials, bank, test_templates, settings):
    """Every trigger of every row of the trials, cut or not, down to 1% below the coherent threshold."""
    detectors = [
        Detector(*each, burst_gps, trials.start_gps, directions_rad)
        for each in zip(ifos, whitened, whiteners, strict=True)
    ]
    length_s, trial_samples = detectors[0].length_s, round(trials.duration_s * RATE_HZ)
    tests = [bank_test_waveform(row, length_s, settings.f_high_hz) for row in test_templates]
    found = [[] for _ in trials.sources]
    for template in bank:
        waveform = lal_template(template, length_s, settings.f_high_hz)
        whites, sigmas = zip(*(d.unit(waveform) for d in detectors), strict=True)
        residuals = [d.residual_waveforms(white, tests, settings) for d, white in zip(detectors, whites, strict=True)]
        samples = trials.sources.T[..., None] * trial_samples + np.arange(-1, trial_samples + 1)
        best = np.zeros(samples.shape[1:])
        best_choice, best_snr = np.zeros((2, *best.shape), int), np.zeros(samples.shape, complex)
        for point in range(len(directions_rad)):
            snr = np.array(
                [d.series(w, d.delays[point])[at] for d, w, at in zip(detectors, whites, samples, strict=True)]
            )
            loud = np.nonzero(
                np.sum(np.abs(snr) >= settings.single_threshold, axis=0) >= settings.detectors_above_threshold
            )
            for hand, model in signal_models(detectors, np.array(sigmas), point, settings.polarization).items():
                power = maximised_likelihood(model, snr[:, *loud])
                better = tuple(index[power > best[loud]] for index in loud)
                best[better], best_snr[:, *better] = power[power > best[loud]], snr[:, *better]
                best_choice[:, *better] = [[point], [hand]]
        is_peak = (best[:, 1:-1] > best[:, :-2]) & (best[:, 1:-1] >= best[:, 2:])
        for row, sample in zip(
            *np.nonzero(is_peak & (best[:, 1:-1] > (0.99 * settings.coherent_threshold) ** 2)), strict=True
        ):
            (point, hand), snr, power = (
                best_choice[:, row, sample + 1],
                best_snr[:, row, sample + 1],
                best[row, sample + 1],
            )
            model = signal_models(detectors, np.array(sigmas), point, settings.polarization)[hand]
            times_s = samples[:, row, sample + 1] / RATE_HZ
            trigger = {
                "template": template["id"], "gps": trials.start_gps + times_s[0], "polarization": hand, "point": point,
                "arrival_gps": trials.start_gps + times_s + [d.delays[point] for d in detectors], "snr": np.abs(snr),
                "coherent_snr": np.sqrt(power), "null_snr": np.sqrt(max(np.sum(np.abs(snr) ** 2) - power, 0)),
            }  # fmt: skip
            advanced = []
            for d, time_s in zip(detectors, times_s, strict=True):
                at_s = time_s + d.delays[0] + np.round((d.delays[point] - d.delays[0]) * RATE_HZ) / RATE_HZ
                advanced.append(
                    (4 / length_s * d.data * np.exp(2j * np.pi * d.frequencies * at_s)).astype(np.complex64)
                )
            for name in "bins", "auto", "bank":
                kept = np.all([each[name][1] for each in residuals], axis=0)
                values = np.array([each[name][0] @ data for each, data in zip(residuals, advanced, strict=True)])[
                    :, kept
                ]
                freedom = model.shape[1] * kept.sum()
                trigger[name] = maximised_likelihood(model, values).sum() / freedom
            found[row].append(judge(trigger, settings))
    return found
