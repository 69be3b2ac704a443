"""The compiled inner loops, and the layouts of what they are handed.

They are C and not Numba because a fresh worker has no cache, and would compile for longer than a small job runs.
"""

from __future__ import annotations

import ctypes
from ctypes import POINTER, Structure, c_double, c_float, c_int64, c_void_p
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

SERIES_TAPS = 32
DELAY_TAPS = 4
CELL = 16
MAX_DETECTORS = 6

PEAK = np.dtype(
    [
        ("row", np.int64),
        ("sample", np.int32),
        ("point", np.int32),
        ("handedness", np.int32),
        ("power", np.float32),
        ("snr", np.complex64, (MAX_DETECTORS,)),
    ],
    align=True,
)


class Series(Structure):
    """See ``series.h``. Holds bare addresses, so its maker must keep the arrays alive."""

    _fields_ = (
        *((name, c_void_p) for name in ("snr", "trial_start", "taps", "loud_cells", "loud_runs")),
        *((name, c_int64) for name in ("words", "trial_samples", "log2_upsampling", "reach")),
    )


class Network(Structure):
    """See ``coherent.c``."""

    _fields_ = (
        ("series", POINTER(Series)),
        *((name, c_void_p) for name in ("shifts", "delay_taps", "basis")),
        *((name, c_int64) for name in ("detectors", "points", "circular", "detectors_needed")),
        *((name, c_double) for name in ("single_power", "bracket_power", "bracket_gain")),
    )


class Columns(Structure):
    """See ``fft.c``."""

    _fields_ = (
        *((name, c_void_p) for name in ("radices", "place", "twiddles")),
        *((name, c_int64) for name in ("length", "stages")),
    )


class Transform(Structure):
    """See ``fft.c``."""

    _fields_ = (
        *((name, Columns) for name in ("first", "second")),
        *((name, c_void_p) for name in ("group_turns", "lane_turns", "lines", "matrix")),
    )


def address(array: np.ndarray, dtype: DTypeLike) -> int:
    """The address of an array, after checking that C will read it rightly."""
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"a kernel needs a contiguous {np.dtype(dtype)} array, not {array.dtype}")
    return array.ctypes.data


class _Array:
    """A ctypes argument type for arrays of one dtype; several times quicker than NumPy's ``ndpointer``."""

    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype = np.dtype(dtype)

    def from_param(self, array: np.ndarray) -> c_void_p:
        return c_void_p(address(array, self.dtype))


def _load() -> ctypes.CDLL:
    spec = find_spec(f"{__name__}._compiled")
    if spec is None:
        raise ImportError("grbcoh's kernels are not compiled; run `make install`")
    return ctypes.CDLL(spec.origin)


_library = _load()
_C64, _F32, _F64 = _Array(np.complex64), _Array(np.float32), _Array(np.float64)
_I32, _I64, _PEAKS = _Array(np.int32), _Array(np.int64), _Array(PEAK)


def _kernel(name: str, *argtypes: Any, restype: Any = None) -> Any:
    function = getattr(_library, name)
    function.argtypes, function.restype = argtypes, restype
    return function


chirp = _kernel("chirp", c_int64, c_int64, _F64, _F64, _F64, _F32, _F64, _F64, c_int64, _F64, _F64, _C64)
inverse_fft = _kernel("inverse_fft", POINTER(Transform), _C64)
matched_filter = _kernel(
    "matched_filter", POINTER(Transform), c_int64, c_int64, c_float, _C64, _C64, _C64, _Array(np.uint8), c_float
)
partial_sums = _kernel("partial_sums", _C64, _C64, c_int64, c_int64, c_double, c_int64, _F64, c_double, _C64)
interpolate_snr = _kernel("interpolate_snr", POINTER(Series), c_int64, _I64, _I64, _C64)
mark_loud_cells = _kernel("mark_loud_cells", POINTER(Series), c_int64, c_int64, c_float, c_float)
find_peaks = _kernel("find_peaks", POINTER(Network), c_int64, _I32, _F32, c_int64, _PEAKS, restype=c_int64)
refine_peaks = _kernel("refine_peaks", POINTER(Network), c_int64, _I32, c_int64, _PEAKS, restype=c_int64)
