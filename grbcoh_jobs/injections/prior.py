"""Each template's share of the signals that the search can find, for an assumed population."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from grbcoh_jobs.bank.embedding import Embedding
from grbcoh_jobs.bank.nearness import Sketcher
from grbcoh_jobs.bank.precession import precesses
from grbcoh_jobs.bank.region import templates_of
from grbcoh_jobs.bank.templates import chirp_mass, tilted
from grbcoh_jobs.bank.views import MAX_INCLINATION_RAD
from grbcoh_jobs.bank.waveforms import has_sparse_form
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.injections.cosmology import redshift, redshifted
from grbcoh_jobs.injections.population import draw_bodies, is_bright
from grbcoh_jobs.settings import Kind, Settings

# Of each kind, one binary is drawn for this many templates.
TEMPLATES_PER_BINARY, FEWEST_BINARIES, MOST_BINARIES = 3, 10_000, 200_000
FOUND_SNR = 7.5
# Binaries meet the templates of their band of chirp mass, and of a margin around it.
BAND_RATIO, MARGIN_RATIO, TYPICAL_TEMPLATES = 1.2, 1.05, 1500
# A binary is shared among its nearest templates, each by exp(-sharpness x mismatch). Noise shares it out at a sharpness
# of about the squared SNR; less also smooths over the scatter of the draws.
NEIGHBOURS, SHARPNESS = 24, 30

# From signals to their nearest templates' mismatches and indices.
Nearest = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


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


def _with_sparse_form(templates: np.ndarray) -> np.ndarray:
    """Other models differ by far less than a population is known to."""
    templates = tilted(templates)
    templates["approximant"][~has_sparse_form(templates)] = b"IMRPhenomD"
    return templates


def _nearest_aligned(embedding: Embedding, templates: np.ndarray) -> Nearest:
    tree, neighbours = KDTree(embedding.coordinates(templates)), np.arange(min(NEIGHBOURS, len(templates))) + 1

    def nearest(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances, indices = tree.query(embedding.coordinates(signals), neighbours)
        return distances**2, indices

    return nearest


def _nearest_with_cones(embedding: Embedding, templates: np.ndarray) -> Nearest:
    sketch = Sketcher(embedding)
    sketches = sketch(templates)

    def nearest(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cosines = np.linspace(np.cos(MAX_INCLINATION_RAD), 1, len(signals) + 2)[1:-1]
        mismatches, indices = sketch.nearest(sketch(signals, np.arccos(cosines)), sketches, NEIGHBOURS)
        return mismatches.astype(float), indices.clip(0)

    return nearest


def volumes_found(
    bank: np.ndarray,
    kinds: Mapping[str, tuple[np.ndarray, np.ndarray]],
    frequencies_hz: np.ndarray,
    inverse_psd: np.ndarray,
) -> dict[str, np.ndarray]:
    """For each kind's signals and volumes, what each template finds of them. A mismatch costs its volume.

    Where no template precesses, a signal counts as its aligned-spin twin.
    """
    bank, masses = _with_sparse_form(bank), chirp_mass(bank["mass1"], bank["mass2"])
    found, low, high = (
        {name: np.zeros(len(bank)) for name in kinds},
        masses.min() / MARGIN_RATIO,
        masses.max() * MARGIN_RATIO,
    )
    edges = np.geomspace(low, high, int(np.log(high / low) / np.log(BAND_RATIO)) + 2)
    bands = {
        name: np.searchsorted(edges, chirp_mass(each["mass1"], each["mass2"])) - 1 for name, (each, _) in kinds.items()
    }
    for band, (low, high) in enumerate(pairwise(edges)):
        near = np.flatnonzero((masses >= low / MARGIN_RATIO) & (masses <= high * MARGIN_RATIO))
        signals = {name: _with_sparse_form(each[bands[name] == band]) for name, (each, _) in kinds.items()}
        if not len(near) or not any(map(len, signals.values())):
            continue
        has_cones = precesses(bank[near]).any()
        for each in signals.values():
            each["in_plane_spin"] *= has_cones
        typical = [
            each[:: len(each) // TYPICAL_TEMPLATES + 1] for each in (bank[near], np.concatenate([*signals.values()]))
        ]
        embedding = Embedding(frequencies_hz, inverse_psd, np.concatenate(typical))
        nearest_to = (_nearest_with_cones if has_cones else _nearest_aligned)(embedding, bank[near])
        for name in (name for name, each in signals.items() if len(each)):
            mismatches, nearest = nearest_to(signals[name])
            weights = np.exp(-SHARPNESS * (mismatches - mismatches[:, :1]))
            volumes = kinds[name][1][bands[name] == band] * np.maximum(1 - mismatches[:, 0], 0) ** 3
            found[name] += np.bincount(
                near[nearest].ravel(), (weights * (volumes / weights.sum(axis=1))[:, None]).ravel(), len(bank)
            )
    return found


def template_prior(
    bank: np.ndarray,
    settings: Settings,
    snr_at_1_mpc: Callable[[np.ndarray], np.ndarray],
    frequencies_hz: np.ndarray,
    inverse_psd: np.ndarray,
) -> TemplatePrior:
    """A kind counts by its share times the part of it that the bank covers, so no edge of the bank inherits it all."""
    population, count = (
        settings.population,
        int(np.clip(len(bank) // TEMPLATES_PER_BINARY, FEWEST_BINARIES, MOST_BINARIES)),
    )
    shares = {name: kind.share for name, kind in population.kinds.items() if kind.share}
    kinds = {name: found_signals(name, settings, snr_at_1_mpc, count) for name in shares}
    found = volumes_found(bank, kinds, frequencies_hz, inverse_psd)
    weights = np.full(len(bank), population.flat_share / len(bank))
    for name, share in shares.items():
        weights += (1 - population.flat_share) * share / sum(shares.values()) * found[name]
    # The kinds may hold few wide cones, but whoever adds templates for them expects some.
    weights += population.precessing_weight * weights.mean() * precesses(bank)
    return TemplatePrior(weights / weights.sum(), {name: float(each.sum()) for name, each in found.items()})
