"""Each template's share of the signals that the search can find, for an assumed population."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs.bank.precessing_signals import draw_to_cover
from grbcoh_jobs.bank.precession import precesses
from grbcoh_jobs.bank.region import templates_of
from grbcoh_jobs.bank.templates import tilted
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.injections.cosmology import redshift, redshifted
from grbcoh_jobs.injections.population import draw_bodies, is_bright
from grbcoh_jobs.injections.template_volumes import volumes_found, volumes_rescued
from grbcoh_jobs.settings import BankSettings, Kind, Settings

# Of each kind, one binary is drawn for this many templates.
TEMPLATES_PER_BINARY, FEWEST_BINARIES, MOST_BINARIES = 3, 10_000, 200_000
FOUND_SNR = 7.5


@dataclass(frozen=True)
class TemplatePrior:
    """``shares`` follow the bank's order and add up to 1. ``covered`` is what the bank sees of each kind's volume."""

    shares: np.ndarray
    covered: dict[str, float]

    @property
    def terms(self) -> np.ndarray:
        return np.log(self.shares * len(self.shares)).astype(np.float32)


def _bodies(name: str, kind: Kind, ns_mass_max: float, count: int, rng: np.random.Generator) -> np.ndarray:
    parts: list[np.ndarray] = []
    while (kept := sum(map(len, parts))) < count:
        if kept < len(parts) * count / 100:
            raise BadInput(
                f"under 1% of population.kinds.{name} leaves a disc; lower its masses, or turn its em_bright off"
            )
        drawn = draw_bodies(kind, count, rng)
        parts.append(drawn[is_bright(drawn, ns_mass_max)] if kind.em_bright else drawn)
    return np.concatenate(parts)[:count]


def found_signals(
    name: str, settings: Settings, snr_at_1_mpc: Callable[[np.ndarray], np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """A kind's redshifted binaries as templates, each inside its own reach; and each one's share of the volume."""
    population, rng = settings.population, np.random.default_rng([*name.encode()])
    binaries = _bodies(name, population.kinds[name], settings.bank.ns_mass_max, count, rng)
    binaries["distance_mpc"] = 1
    reach_mpc = snr_at_1_mpc(binaries) / FOUND_SNR
    distance_mpc = reach_mpc * np.cbrt(1 - rng.random(count))
    seen = redshifted(
        binaries, distance_mpc * (1 + redshift(distance_mpc, population.cosmology)) ** (5 / 6), population.cosmology
    )
    spins = [seen[f"spin{n}"] * np.exp(1j * seen[f"tilt{n}_rad"]) for n in (1, 2)]
    bodies = np.array([[seen[f"mass{n}"], spin.real, spin.imag] for n, spin in enumerate(spins, start=1)])
    (mass1, spin1, in_plane), (mass2, spin2, _) = np.where(seen["mass1"] >= seen["mass2"], bodies, bodies[::-1])
    signals = templates_of(settings.bank, settings.search.f_low_hz, mass1, mass2, spin1, spin2)
    precessing = tilted(signals, in_plane.round(9) * (mass1 > settings.bank.ns_mass_max))
    return precessing, reach_mpc**3 / np.sum(reach_mpc**3)


def _binaries_for(templates: int) -> int:
    return int(np.clip(templates // TEMPLATES_PER_BINARY, FEWEST_BINARIES, MOST_BINARIES))


def rescuers_shares(
    templates: np.ndarray, aligned: np.ndarray, region: BankSettings, settings: Settings, *noise: np.ndarray
) -> np.ndarray:
    """By what each finds of the region's precessing signals that ``aligned`` ones miss; even, if they find none."""
    count, flat_share = _binaries_for(len(templates) + len(aligned)), settings.population.flat_share
    drawn = draw_to_cover(region, settings.search.f_low_hz, count, np.random.default_rng(1))
    rescued = volumes_rescued(templates, aligned, drawn, region.min_match, *noise)
    even = np.full(len(templates), 1 / len(templates))
    return flat_share * even + (1 - flat_share) * rescued / rescued.sum() if rescued.any() else even


def template_prior(
    bank: np.ndarray,
    settings: Settings,
    snr_at_1_mpc: Callable[[np.ndarray], np.ndarray],
    frequencies_hz: np.ndarray,
    inverse_psd: np.ndarray,
    region: BankSettings | None = None,
) -> TemplatePrior:
    """Eq. (23). A kind counts by its share times the part that the bank covers, so no edge of the bank inherits it all.

    ``region`` is the bank's, if it is not the settings'.
    """
    population, count, has_cone = settings.population, _binaries_for(len(bank)), precesses(bank)
    kinds = {name: found_signals(name, settings, snr_at_1_mpc, count) for name in population.shares}
    found = volumes_found(bank, kinds, frequencies_hz, inverse_psd)
    weights = np.full(len(bank), population.flat_share / len(bank))
    for name, share in population.shares.items():
        weights += share * found[name]
    # The kinds may hold few wide cones, but whoever adds templates for them expects some.
    if added := population.precessing_weight * weights.mean() * has_cone.sum():
        weights[has_cone] += added * rescuers_shares(
            bank[has_cone], bank[~has_cone], region or settings.bank, settings, frequencies_hz, inverse_psd
        )
    return TemplatePrior(weights / weights.sum(), {name: float(each.sum()) for name, each in found.items()})
