"""The compiled kernels; everything else is declared in setup.cfg."""

from glob import glob

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "grbcoh_jobs.kernels._compiled",
            sources=sorted(glob("grbcoh_jobs/kernels/*.c")),
            depends=sorted(glob("grbcoh_jobs/kernels/*.h")),
            extra_compile_args=["-O3", "-fno-math-errno", "-fno-trapping-math", "-Wno-psabi"],
            libraries=["m"],
        )
    ]
)
