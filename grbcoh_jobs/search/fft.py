"""The released name of `grbcoh_jobs.kernels.fft`."""

from grbcoh_jobs.moved import moved_to

__getattr__ = moved_to("grbcoh_jobs.kernels.fft")
