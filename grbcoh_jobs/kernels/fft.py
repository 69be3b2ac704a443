"""Single-precision FFTs. They are compiled here, since the libraries' are slower: see docs/performance.md.

No plan is chosen by timing: that costs seconds on each worker, and changes the last bits from one job to the next.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from grbcoh_jobs.kernels import C

ALIGNMENT_BYTES = 64
NUMBER_IN_LANE = np.array([0, 1, 4, 5, 2, 3, 6, 7])


def aligned_zeros(count: int, allocate: Callable[..., np.ndarray] = np.zeros) -> np.ndarray:
    spare = allocate(8 * count + ALIGNMENT_BYTES, np.uint8)
    return spare[-spare.ctypes.data % ALIGNMENT_BYTES :][: 8 * count].view(np.complex64)


def _turns(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    return np.exp(2j * np.pi / size * np.outer(first, second)).astype(np.complex64)


def _radices(length: int) -> list[int]:
    """
    >>> _radices(160)
    [5, 2, 4, 4]
    """
    found: list[int] = []
    for radix in 4, 2, 3, 5:
        while length % radix == 0:
            found, length = [radix, *found], length // radix
    if length != 1:
        raise ValueError(f"an FFT's length has the factor {length}")
    return found


@cache
def _columns(length: int) -> Any:
    radices, twiddles, digits, place, left = _radices(length), [], np.arange(length), np.zeros(length, int), length
    for radix in radices:
        twiddles.append(_turns(np.arange(left // radix), np.arange(1, radix), left).ravel())
        left //= radix
        place, digits = place + digits % radix * left, digits // radix
    return C.Columns(
        radices=np.array(radices, np.int32),
        place=place.astype(np.int32),
        twiddles=np.concatenate(twiddles),
        length=length,
        stages=len(radices),
    )


class InverseFft:
    """Transforms complex arrays of one size in place, without normalising. The size is a multiple of 64."""

    def __init__(self, size: int) -> None:
        rows = min(max(1 << size.bit_length() // 2 - 1, C.LANES), (size & -size) // C.LANES)
        columns = size // rows
        if rows < C.LANES:
            raise ValueError(f"an FFT of {size} points is too short")
        lane_turns = _turns(np.arange(rows), NUMBER_IN_LANE, size)
        self.plan = C.Transform(
            first=_columns(rows),
            second=_columns(columns),
            group_turns=_turns(np.arange(0, columns, C.LANES), np.arange(rows), size),
            lane_turns=np.stack([lane_turns.real, lane_turns.imag], axis=1),
            lines=aligned_zeros(C.TOGETHER * (rows + 1) * C.LANES),
            matrix=aligned_zeros(rows * (columns + 1)),
            size=size,
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        C.inverse_fft(self.plan, values)
        return values


@cache
def inverse_fft(size: int) -> InverseFft:
    return InverseFft(size)


def phase_ramp(count: int, cycles_each: float) -> np.ndarray:
    """``exp(2 pi i k cycles_each)`` for ``k`` up to ``count``, as a product of two short tables."""
    run = 1024
    coarse, fine = (
        np.exp(2j * np.pi * cycles_each * steps).astype(np.complex64)
        for steps in (np.arange(0, count, run), np.arange(run))
    )
    return (coarse[:, None] * fine).ravel()[:count]


@lru_cache(maxsize=16)
def _packing_turns(size: int) -> np.ndarray:
    return phase_ramp(size // 2 + 1, -1 / size)


def real_fft(samples: np.ndarray, size: int | None = None) -> np.ndarray:
    """NumPy's ``rfft``, for a size that is at least the number of samples."""
    size = size or len(samples)
    packed, spectrum = aligned_zeros(size // 2 + 1, np.empty), np.empty(size // 2 + 1, np.complex64)
    packed.view(np.float32)[: len(samples)], packed.view(np.float32)[len(samples) :] = samples, 0
    packed[-1] = inverse_fft(size // 2)(packed[:-1])[0]
    C.unpack_real(size // 2, _packing_turns(size), packed, spectrum)
    return spectrum


def frame_powers(samples: np.ndarray, window: np.ndarray, bins: int) -> np.ndarray:
    """The squared ``rfft`` of windowed frames that overlap by half and fill runs of `C.LANES`; as (bin, frame)."""
    half = len(window) // 2
    runs = len(samples) // half // C.LANES
    powers, line = np.empty((bins, runs * C.LANES), np.float32), aligned_zeros(half * C.LANES, np.empty)
    C.frame_powers(_columns(half), _packing_turns(2 * half), window, runs, samples, bins, line, powers)
    return powers


def folded_spectrum(samples: np.ndarray, size: int, origin: int = 0) -> np.ndarray:
    """At the frequencies of a transform of ``size``, however many the samples are, with time 0 at one of them."""
    padded = np.pad(samples, (-origin % size, (origin - len(samples)) % size))
    return real_fft(padded.reshape(-1, size).sum(axis=0))


def inverse_real_fft(spectrum: np.ndarray) -> np.ndarray:
    """NumPy's ``irfft``, for a spectrum whose ends are real."""
    half = len(spectrum) - 1
    packed = aligned_zeros(half, np.empty)
    C.pack_real(half, _packing_turns(2 * half), spectrum.astype(np.complex64, copy=False), packed)
    return inverse_fft(half)(packed).view(np.float32)


@dataclass(frozen=True)
class RealTransforms:
    forward: Callable[[np.ndarray, int], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    dtype: type


# Single precision is ten times quicker. A run's own strain gets double, whose rounding a loud on-source cannot change.
SINGLE = RealTransforms(real_fft, inverse_real_fft, np.float32)
DOUBLE = RealTransforms(lambda samples, size: np.fft.rfft(samples.astype(float), size), np.fft.irfft, np.float64)
