"""Sharing out signals' volumes among the templates that would find them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from grbcoh_jobs.bank.embedding import Embedding
from grbcoh_jobs.bank.nearness import Sketcher
from grbcoh_jobs.bank.orientations import MAX_INCLINATION_RAD
from grbcoh_jobs.bank.precessing_signals import as_templates
from grbcoh_jobs.bank.precession import harmonic_sizes, precesses
from grbcoh_jobs.bank.templates import chirp_masses_of, tilted
from grbcoh_jobs.bank.waveforms import has_sparse_form

# Binaries meet the templates of their band of chirp mass, and of a margin around it.
BAND_RATIO, MARGIN_RATIO, TYPICAL_TEMPLATES = 1.2, 1.05, 1500
# A binary is shared among its nearest templates, each by exp(-sharpness x mismatch). Noise shares it out at a sharpness
# of about the squared SNR; less also smooths over the scatter of the draws.
NEIGHBOURS, SHARPNESS = 24, 30

# From signals to their nearest templates' mismatches and indices.
Nearest = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _with_sparse_form(templates: np.ndarray) -> np.ndarray:
    """Other models differ by far less than a population is known to."""
    templates = tilted(templates)
    templates["approximant"][~has_sparse_form(templates)] = b"IMRPhenomD"
    return templates


def _bands(bank: np.ndarray, signals: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The indices of the templates and of the signals, for each band that has both."""
    masses, of_signals = (chirp_masses_of(each) for each in (bank, signals))
    low, high = masses.min() / MARGIN_RATIO, masses.max() * MARGIN_RATIO
    for start, end in pairwise(np.geomspace(low, high, int(np.log(high / low) / np.log(BAND_RATIO)) + 2)):
        near = np.flatnonzero((masses >= start / MARGIN_RATIO) & (masses <= end * MARGIN_RATIO))
        own = np.flatnonzero((start < of_signals) & (of_signals <= end))
        if len(near) and len(own):
            yield near, own


def _embedding_of(templates: np.ndarray, signals: np.ndarray, *noise: np.ndarray) -> Embedding:
    frequencies_hz, inverse_psd = noise
    typical = [each[:: len(each) // TYPICAL_TEMPLATES + 1] for each in (templates, signals)]
    return Embedding(frequencies_hz, inverse_psd, np.concatenate(typical))


def _shared_out(volumes: np.ndarray, mismatches: np.ndarray, nearest: np.ndarray, templates: int) -> np.ndarray:
    """A mismatch costs its volume."""
    weights = np.exp(-SHARPNESS * (mismatches - mismatches[:, :1]))
    kept = volumes * np.maximum(1 - mismatches[:, 0], 0) ** 3
    return np.bincount(nearest.ravel(), (weights * (kept / weights.sum(axis=1))[:, None]).ravel(), templates)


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
    """For each kind's signals and volumes, what each template finds of them.

    Where no template precesses, a signal counts as its aligned-spin counterpart.
    """
    bank, found = _with_sparse_form(bank), {name: np.zeros(len(bank)) for name in kinds}
    if not kinds:
        return found
    signals = np.concatenate([_with_sparse_form(each) for each, _ in kinds.values()])
    volumes = np.concatenate([each for _, each in kinds.values()])
    numbers = np.repeat(range(len(kinds)), [len(each) for each, _ in kinds.values()])
    for near, own in _bands(bank, signals):
        has_cones = precesses(bank[near]).any()
        signals["in_plane_spin"][own] *= has_cones
        embedding = _embedding_of(bank[near], signals[own], frequencies_hz, inverse_psd)
        nearest_to = (_nearest_with_cones if has_cones else _nearest_aligned)(embedding, bank[near])
        for number, of_kind in enumerate(found.values()):
            if len(chosen := own[numbers[own] == number]):
                mismatches, nearest = nearest_to(signals[chosen])
                of_kind += _shared_out(volumes[chosen], mismatches, near[nearest], len(bank))
    return found


def _relative_snrs(embedding: Embedding, signals: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """At one distance, with harmonics taken as orthogonal. Only the models with a merger come with their amplitude."""
    merging = signals.copy()
    merging["approximant"] = b"IMRPhenomD"
    amplitudes, _, cones = embedding.shapes(merging)
    return np.sqrt(np.einsum("nk,knf,nf->n", factors**2, harmonic_sizes(cones.half_openings) ** 2, amplitudes**2))


def volumes_rescued(
    templates: np.ndarray, aligned: np.ndarray, drawn: np.ndarray, min_match: float, *noise: np.ndarray
) -> np.ndarray:
    """What each template finds of those `PRECESSING` signals that no ``aligned`` one matches. In any unit.

    ``noise`` is the frequencies and the inverse PSD.
    """
    bank, signals = np.append(*map(_with_sparse_form, (templates, aligned))), _with_sparse_form(as_templates(drawn))
    rescued, allowed = np.zeros(len(templates)), 1 - min_match
    for near, own in _bands(bank, signals):
        rescuers, rivals = np.split(near, [np.searchsorted(near, len(templates))])
        if not len(rescuers):
            continue
        sketch = Sketcher(embedding := _embedding_of(bank[near], signals[own], *noise))
        sketches = sketch(signals[own], drawn["inclination_rad"][own])
        is_bare = sketch.nearest(sketches, sketch(bank[rivals]), 1, allowed, allowed)[1][:, 0] < 0
        if is_bare.any():
            mismatches, nearest = sketch.nearest(sketches[is_bare], sketch(bank[rescuers]), NEIGHBOURS)
            volumes = _relative_snrs(embedding, signals[own[is_bare]], sketches["factors"][is_bare]) ** 3
            rescued += _shared_out(volumes, mismatches.astype(float), rescuers[nearest.clip(0)], len(templates))
    return rescued
