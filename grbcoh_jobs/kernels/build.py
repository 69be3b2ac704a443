"""How setup.py compiles the kernels: once for each width of vector, so that one installation serves a whole pool.

Run as a script in a copy of the checkout, it compiles one width in place, with the sanitizers.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from functools import partial
from glob import glob
from pathlib import Path

from cffi import FFI

FOLDER = "grbcoh_jobs/kernels"
FLAGS = ["-fno-strict-aliasing", "-fno-math-errno", "-fno-trapping-math", "-Wno-psabi"]
FLAGS_BY_BITS = {
    128: [],
    256: ["-mavx2", "-mfma"],
    512: ["-mfma", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"],
}
SANITIZERS = ["-O1", "-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


def bindings(bits: int, flags: Sequence[str] = ("-O3",)) -> FFI:
    ffi, header = FFI(), Path(FOLDER, "api.h").read_text(encoding="utf-8")
    # cffi has no preprocessor, so the directives and the notes on lengths are taken out.
    ffi.cdef(re.sub(r"(?m)^#.*|\b[A-Z]+\((?:[^()]|\([^()]*\))*\)", "", header))
    ffi.set_source(
        f"grbcoh_jobs.kernels._kernels_{bits}",
        '#include "api.h"',
        sources=sorted(glob(f"{FOLDER}/**/*.c", recursive=True)),
        depends=sorted(glob(f"{FOLDER}/**/*.h", recursive=True)),
        include_dirs=[FOLDER],
        extra_compile_args=[*flags, *FLAGS, *FLAGS_BY_BITS[bits]],
        extra_link_args=[*flags],
        libraries=["m"],
    )
    return ffi


bindings_128, bindings_256, bindings_512 = (partial(bindings, bits) for bits in FLAGS_BY_BITS)

if __name__ == "__main__":
    bindings(int(sys.argv[1]), SANITIZERS).compile()
