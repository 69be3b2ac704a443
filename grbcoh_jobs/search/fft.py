"""Single-precision FFTs through FFTW.

Plans are estimated, never measured: a measured plan costs seconds on each worker, and differs from one process
to the next, and with it the last bits of every result.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import pyfftw

# Above this, FFTW's estimated plans are twice as fast in place; below, they are faster out of place.
LARGEST_OUT_OF_PLACE = 2**17
ALIGNMENT_BYTES = 64


def aligned_zeros(count: int, dtype: type = np.complex64) -> np.ndarray:
    return pyfftw.zeros_aligned(count, dtype, n=ALIGNMENT_BYTES)


class InverseFft:
    """An unnormalised complex inverse FFT: fill ``input_for(out)``, then call ``into(out)``."""

    def __init__(self, size: int) -> None:
        self._in_place = size > LARGEST_OUT_OF_PLACE
        scratch = aligned_zeros(size)
        out, flags = scratch if self._in_place else aligned_zeros(size), ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")
        self._plan = pyfftw.FFTW(scratch, out, direction="FFTW_BACKWARD", flags=flags)

    def input_for(self, out: np.ndarray) -> np.ndarray:
        return out if self._in_place else self._plan.input_array

    def into(self, out: np.ndarray) -> None:
        if self._in_place:
            self._plan.update_arrays(out, out)
        self._plan.execute()
        if not self._in_place:  # FFTW's scattered writes are slow to memory that is not in the cache
            out[:] = self._plan.output_array


@cache
def inverse_fft(size: int) -> InverseFft:
    return InverseFft(size)


@cache
def _real_plan(size: int) -> pyfftw.FFTW:
    return pyfftw.FFTW(aligned_zeros(size, np.float32), aligned_zeros(size // 2 + 1), flags=("FFTW_ESTIMATE",))


def real_fft(samples: np.ndarray) -> np.ndarray:
    """The spectrum of real samples, in a buffer that the next call of this size overwrites."""
    plan = _real_plan(len(samples))
    plan.input_array[:] = samples
    plan.execute()
    return plan.output_array
