"""Where each file lies in a run folder. The planner and the jobs both ask here; nothing parses a file name."""

from __future__ import annotations

ANALYSIS = "analysis.json"
SKY = "inputs/sky.h5"
USER_BANK = "inputs/bank.h5"
PLACED_BANK = "work/bank/bank.h5"
BACKGROUND_SUMMARY = "results/background.json"
BACKGROUND_TRIALS = "results/background.h5"
SENSITIVITY = "results/sensitivity.json"
OPEN_BOX = "results/open-box.json"
REPORT = "report/index.html"


def conditioned(ifo: str) -> str:
    return f"work/strain/{ifo}.h5"


def spectrum(ifo: str) -> str:
    return f"work/strain/{ifo}-spectrum.h5"


def bank_chunk(chunk: int) -> str:
    return f"work/bank/chunk-{chunk:03d}.h5"


def triggers(long_slide: int, chunk: int) -> str:
    return f"work/search/slide-{long_slide:03d}/chunk-{chunk:03d}.h5"


def sealed_on_source(chunk: int) -> str:
    return f"work/sealed/chunk-{chunk:03d}.h5"


def merged_triggers(long_slide: int) -> str:
    return f"work/merged/slide-{long_slide:03d}.h5"


def drawn_injections(set_name: str) -> str:
    return f"work/injections/{set_name}/drawn.h5"


def recovered_injections(set_name: str, part: int) -> str:
    return f"work/injections/{set_name}/part-{part:03d}.h5"


def injection_results(set_name: str) -> str:
    return f"results/injections-{set_name}.h5"
