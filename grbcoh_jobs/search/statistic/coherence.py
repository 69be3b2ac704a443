"""The coherent and null SNRs. Complex SNRs have unit variance in each of their two parts."""

from __future__ import annotations

import numpy as np

# A second polarisation this much weaker than the first is rounding, or two co-aligned detectors: not a signal.
WEAKEST_POLARIZATION = 1e-3


def _unit(vectors: np.ndarray, least_norm: np.ndarray | float = 0.0) -> np.ndarray:
    norm = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.divide(vectors, norm, out=np.zeros_like(vectors), where=norm > least_norm)


def signal_basis(weights: np.ndarray, circular: bool) -> np.ndarray:
    """Eq. (4): the patterns of complex SNR across the detectors that a signal can make.

    Parameters
    ----------
    weights : (..., detector)
        Of Eq. (3): ``F+ + i Fx`` times each detector's sensitivity, in any one unit.

    Returns
    -------
    (..., 2, detector)
        Unit vectors. If ``circular``, those of a face-on (left-handed) and a face-away signal. Otherwise the two
        polarisations of the dominant frame, the second of which is zero if the network cannot see it.
    """
    if circular:
        right = _unit(weights)
        return np.stack([right.conj(), right], axis=-2)
    dominant = weights * np.exp(-0.5j * np.angle(np.sum(weights**2, axis=-1, keepdims=True)))
    floor = WEAKEST_POLARIZATION * np.linalg.norm(dominant.real, axis=-1, keepdims=True)
    return np.stack([_unit(dominant.real), _unit(dominant.imag, floor)], axis=-2).astype(complex)


def trigger_basis(weights: np.ndarray, handedness: np.ndarray, circular: bool) -> np.ndarray:
    """Only the axes of Eq. (4) that make up each trigger's coherent SNR, shaped (trigger, axis, detector).

    ``weights`` is (trigger, detector), and ``handedness`` (trigger,) is 0 for left and 1 for right.
    """
    basis = signal_basis(weights, circular)
    return basis[np.arange(len(basis)), handedness, None] if circular else basis


def coherent_power(basis: np.ndarray, snr: np.ndarray) -> np.ndarray:
    """Eq. (5): the squared coherent SNR, shaped (trigger,).

    It is the squared projection of ``snr`` (trigger, detector, term) on ``basis`` (trigger, axis, detector), summed
    over the terms. An SNR has one term, and a chi-squared test many.
    """
    along = np.einsum("nad,ndt->nat", basis.conj().astype(complex), snr.astype(complex))
    return np.sum(along.real**2 + along.imag**2, axis=(1, 2))


def null_power(snr: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Eq. (6): the squared null SNR (trigger,), from complex ``snr`` (trigger, detector) and Eq. (5) (trigger,).

    >>> null_power(np.array([[3, 4j]]), np.array([16.0])).tolist()
    [9.0]
    """
    return np.maximum(np.sum(np.abs(snr.astype(complex)) ** 2, axis=-1) - power, 0)
