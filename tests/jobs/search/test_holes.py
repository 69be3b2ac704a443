"""The SNR and its tests beside gates, down-weighted glitches and the data's ends.

What the rest of a track holds is the norm of LAL's signal after the same gate, without noise.
"""

import os

import numpy as np
import pytest
from scipy import linalg, stats

from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.settings import ConditioningSettings
from grbcoh_jobs.strain.inpainting import inpaint
from grbcoh_jobs.strain.series import Hole, padded_slice
from grbcoh_jobs.strain.whitening import INPAINTING_RIDGE
from support.glitchy_scenes import conditioned, loudest, noise_burst, signal_alone
from support.scenes import GPS, Scene

GATES_ONLY = ConditioningSettings(gate_threshold=1e9)
TESTS = "bins_chisq", "auto_chisq", "bank_chisq"
BINARIES = (1.4, 1.4), (4, 1.4), (10, 1.4)
SIGNALS = int(os.environ.get("GRBCOH_SIGNALS", 60))


def with_signal(silent, snr, seed):
    scene = Scene(silent.ifos, silent.duration_s, "O3", seed, 30)
    for raw, signal in zip(scene.raw, silent.raw, strict=True):
        raw.samples[:] += snr * signal.samples
    return scene


def norms(whitened):
    return np.array([np.linalg.norm(each.samples.astype(float)) for each in whitened])


def plain_snr(data, signal):
    return data.samples @ signal.samples / np.linalg.norm(signal.samples)


def gate_at(start_s, end_s):
    return {"H1": ((GPS + start_s, GPS + end_s),)}


@pytest.mark.parametrize("lasts_s", [0.25, 4])
def test_a_gate_is_filled_with_what_leaves_the_least_power(lasts_s):
    scene = Scene(("H1",), 40, "O3", 0, 30)
    (series,), (whitener,) = scene.whitened(), scene.whiteners
    taps, hole = whitener.taps.astype(float), slice(20 * 2048, round((20 + lasts_s) * 2048))
    covariance = padded_slice(np.correlate(taps, taps, "full"), len(taps) - 1, hole.stop - hole.start)
    covariance[0] *= 1 + INPAINTING_RIDGE
    around = series.samples[hole.start - len(taps) // 2 : hole.stop + len(taps) // 2].astype(float)
    filling = linalg.solve_toeplitz(covariance, -np.correlate(around, taps)[: len(covariance)])
    expected = around[: len(filling) + len(taps) - 1] + np.convolve(filling, taps)
    inpaint(series, whitener, hole)
    assert series.samples[hole.start - len(taps) // 2 :][: len(expected)] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("masses", "gates_s"),
    [
        ((1.4, 1.4), [(-1.2, -0.9), (-4.3, -0.3), (-3, 1), (-0.05, 0.2), (-9, -5), (-17, -1), (-30, -14)]),
        ((10, 1.4), [(-1.2, -0.9), (-4.3, -0.3), (-0.5, 3.5), (-0.1, 0.2), (-1.04, -0.04), (-16.2, -0.2)]),
    ],
)
def test_without_noise_the_snr_is_that_of_the_rest_and_the_tests_see_nothing(masses, gates_s):
    scene = with_signal(signal_alone(masses), 60, None)
    for gate_s in gates_s:
        whitened = conditioned(scene, GATES_ONLY, gate_at(*gate_s))
        found = loudest(scene, whitened, masses)
        assert 10 < norms(whitened)[0] < 59.7, gate_s
        assert found["coherent_snr"] == pytest.approx(norms(whitened)[0], rel=0.01), gate_s
        # Noise gives each test 1, and scatters the frequency bins' by 0.26.
        assert max(found[name] for name in TESTS) < 0.2, gate_s


def test_a_template_that_is_longer_than_the_data_is_cut_as_they_are():
    scene = with_signal(signal_alone((1.4, 1.4), duration_s=20), 60, None)
    whitened = scene.whitened()
    whitened[0].weighting.holes.append(Hole(-np.inf, scene.start_gps + 0.5))
    found = loudest(scene, whitened, (1.4, 1.4))
    assert norms(whitened)[0] < 56
    assert found["coherent_snr"] == pytest.approx(norms(whitened)[0], rel=0.01)
    assert max(found[name] for name in TESTS) < 0.2


def test_the_detectors_weights_follow_a_gate():
    scene = with_signal(signal_alone((1.4, 1.4), ("H1", "L1")), 60, None)
    whitened = conditioned(scene, GATES_ONLY, gate_at(-4.1, -0.1))
    found = loudest(scene, whitened, (1.4, 1.4))
    assert norms(whitened)[0] < 0.8 * norms(scene.whitened())[0]
    assert found["snr"] == pytest.approx(norms(whitened), rel=0.01)
    assert found["null_snr"] < 0.5


def test_noise_has_unit_variance_beside_a_gate():
    bank, powers = make_bank([1.4, 10], [1.4, 1.4], f_lower_hz=30), []
    for seed in range(12):
        scene = Scene(("H1",), 80, "O3", seed, 30)
        whitened = conditioned(scene, GATES_ONLY, gate_at(-5, -1))
        for each in scene.search().filter_bank(whitened, Trials.single(GPS - 0.9, 1, 1), bank):
            powers.append(np.mean(np.abs(each.snr_at(0, 0, np.arange(0, 4096, 8))) ** 2))
    # Unnormalised, these SNRs would have about 1.2.
    assert np.mean(powers) == pytest.approx(2, abs=0.1)


def test_a_down_weighted_glitch_on_the_track_leaves_the_tests_as_they_were():
    silent, found = signal_alone((1.4, 1.4)), []
    for seed in range(6):
        scene = with_signal(silent, 50, seed)
        scene.raw[0].add(noise_burst(scene, GPS - 5, 1.5, (60, 90), 8))
        found.append(loudest(scene, whitened := conditioned(scene), (1.4, 1.4)))
        assert any(0.3 < each.removed < 1 for each in whitened[0].weighting.holes)
    assert 44 < np.mean([each["coherent_snr"] for each in found]) < 49.5
    assert np.mean([each["bins_chisq"] for each in found]) == pytest.approx(1, abs=3 * 0.26 / np.sqrt(6))


def test_an_inspiral_whose_climax_is_gated_is_not_taken_for_a_glitch():
    scene = with_signal(signal_alone((1.4, 1.4)), 50, 34)
    (whitened,) = conditioned(scene, gates=gate_at(-3.84, -0.14))
    assert [each.is_gap for each in whitened.weighting.holes] == [True]


@pytest.mark.slow
@pytest.mark.parametrize("masses", BINARIES)
def test_a_gate_anywhere_on_the_track_leaves_the_tests_distributed_as_without(masses):
    """Through all of the `advanced` conditioning. A signal counts if the rest of its track holds an SNR of 8."""
    rng, silent, gated, whole, plain_snrs = np.random.default_rng(0), signal_alone(masses), [], [], []
    (signal,) = silent.whitened()
    for seed in range(SIGNALS):
        snr, lasts_s = rng.uniform(10, 60), rng.uniform(0.1, 4)
        # Even in the logarithm of the time before the merger, as the power roughly is; or across the merger.
        end_s = -np.exp(rng.uniform(np.log(0.03), np.log(10))) if seed % 4 else rng.uniform(0, lasts_s)
        gates = gate_at(end_s - lasts_s, end_s)
        (rest,) = conditioned(silent, GATES_ONLY, gates)
        if snr * norms([rest])[0] > 8:
            scene = with_signal(silent, snr, seed)
            gated.append(loudest(scene, conditioned(scene, gates=gates), masses))
            whole.append(loudest(scene, conditioned(scene), masses))
            plain_snrs.append(
                [plain_snr(conditioned(scene, GATES_ONLY, gates)[0], rest), plain_snr(*scene.whitened(), signal)]
            )
    gated, whole = np.array(gated), np.array(whole)
    ratios = np.array([gated["coherent_snr"], whole["coherent_snr"]]) / np.transpose(plain_snrs)
    print(f"{len(gated)} signals: SNR over the plain one, gated and not, {ratios.mean(1)} ± {ratios.std(1)}")
    for name in TESTS:
        p_value = stats.ks_2samp(gated[name], whole[name]).pvalue
        print(f"{name}: {gated[name].mean():.2f} ± {gated[name].std():.2f}, at most {gated[name].max():.2f};", end=" ")
        print(f"without {whole[name].mean():.2f} ± {whole[name].std():.2f}, {whole[name].max():.2f}; p {p_value:.2f}")
        assert p_value > 0.01, name
    assert gated["bins_chisq"].max() < stats.chi2.isf(0.01 / len(gated), 30) / 30
    # Following the noise's level scatters an SNR by 1.5%, and takes up to 2% of a loud one.
    assert ratios[0].mean() == pytest.approx(ratios[1].mean(), abs=0.01)
    assert ratios[0].std() < 0.03
