"""The compiled kernels; everything else is declared in setup.cfg."""

import platform

from setuptools import setup

WIDTHS = (128, 256, 512) if platform.machine() == "x86_64" else (128,)

setup(cffi_modules=[f"grbcoh_jobs/kernels/build.py:bindings_{bits}" for bits in WIDTHS])
