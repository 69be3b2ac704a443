"""The compiled kernels; everything else is declared in setup.cfg.

They are built once for each width of vector, so that one installation serves every worker of a pool.
"""

import platform
from glob import glob

from setuptools import Extension, setup

FLAGS_BY_BITS = {128: []}
if platform.machine() == "x86_64":
    FLAGS_BY_BITS[256] = ["-mavx2", "-mfma"]
    FLAGS_BY_BITS[512] = ["-mfma", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"]

setup(
    ext_modules=[
        Extension(
            f"grbcoh_jobs.kernels._compiled_{bits}",
            sources=sorted(glob("grbcoh_jobs/kernels/*.c")),
            depends=sorted(glob("grbcoh_jobs/kernels/*.h")),
            define_macros=[("MODULE_INIT", f"PyInit__compiled_{bits}")],
            extra_compile_args=[
                "-O3",
                "-fno-strict-aliasing",
                "-fno-math-errno",
                "-fno-trapping-math",
                "-Wno-psabi",
                *flags,
            ],
            libraries=["m"],
        )
        for bits, flags in FLAGS_BY_BITS.items()
    ]
)
