"""Where each file lies in a run folder. The planner and the jobs both ask here; nothing parses a file name.

No two files share a name, even in different folders: Pegasus carries them to a job without their folders.
"""

from __future__ import annotations

ANALYSIS = "analysis.json"
PLAN = "plan.json"
SKY = "inputs/sky.h5"
USER_BANK = "inputs/bank.h5"
PROVENANCE = "inputs/provenance.json"
PLACED_BANK = "work/bank/bank.h5"
BANK_SAMPLE = "work/bank/sample.h5"
BANK_PROBES = "work/bank/probes.h5"
KEPT = "work/bank/kept.json"
CHECKPOINTS = "checkpoints"
FLOOR = "results/floor.json"
TEMPLATE_PRIOR = "results/template-prior.h5"
BANK_CHECK = "results/bank-check.h5"
PRELIMINARY = "results/preliminary.json"
BACKGROUND_SUMMARY = "results/background.json"
BACKGROUND_TRIALS = "results/background.h5"
SENSITIVITY = "results/sensitivity.json"
SELECTION = "results/selection.json"
OPEN_BOX = "results/open-box.json"
CIRCULAR = "results/circular.txt"
SOURCE = "results/source/source.json"
SOURCE_SAMPLES = "results/source/samples.h5"
SOURCE_MAP = "results/source/sky.multiorder.fits"
COINC = "results/source/coinc.xml"
CLOSED_PAGES = ("index", "data", "background", "injections", "follow-ups", "provenance")
ALERT_STAGES = ("preliminary", "background", "final")


def page(name: str) -> str:
    return f"report/{name}.html"


REPORT, BRIEF_REPORT = page("index"), page("brief")


def pages(box_open: bool) -> tuple[str, ...]:
    return (*CLOSED_PAGES, "open-box") if box_open else CLOSED_PAGES


def alert(stage: str, ending: str) -> str:
    return f"results/alerts/{ALERT_STAGES.index(stage) + 1}-{stage}.{ending}"


def deeper_alert(stage: int, ending: str) -> str:
    """Of a later stage of depth. It sorts between the first two of the others."""
    return f"results/alerts/1.{stage}-deeper.{ending}"


def far(ifo: str) -> str:
    """What stands for a detector in the names of its whole span's files, where the first stage has its own."""
    return f"{ifo}-far"


def conditioned(ifo: str) -> str:
    return f"work/strain/{ifo}.h5"


def whitened(ifo: str) -> str:
    return f"work/strain/{ifo}-whitened.h5"


def receipt(ifo: str) -> str:
    return f"work/staged/{ifo}-receipt.txt"


def spectrum(ifo: str) -> str:
    return f"work/strain/{ifo}-spectrum.h5"


def noise_fit(ifo: str) -> str:
    return f"results/noise-fit-{ifo}.h5"


def bank_band(band: int) -> str:
    return f"work/bank/band-{band:03d}.h5"


def bank_chunk(chunk: int) -> str:
    return f"work/bank/chunk-{chunk:03d}.h5"


def triggers(long_slide: int, chunk: int) -> str:
    return f"work/search/slide-{long_slide:03d}/slide-{long_slide:03d}-chunk-{chunk:03d}.h5"


def checkpoint(long_slides: list[int], chunk: int) -> str:
    return f"{CHECKPOINTS}/slides-{long_slides[0]:03d}-{long_slides[-1]:03d}-chunk-{chunk:03d}.h5"


def stage_checkpoint(stage: int, part: int) -> str:
    return f"{CHECKPOINTS}/stage-{stage}-part-{part:03d}.h5"


def stage_part(stage: int, part: int) -> str:
    return f"work/search/stage-{stage}/stage-{stage}-part-{part:03d}.h5"


def stage_triggers(stage: int) -> str:
    return f"work/stages/stage-{stage}.h5"


def stage_decision(stage: int) -> str:
    return f"results/stages/stage-{stage}.json"


def sealed_on_source(chunk: int) -> str:
    return f"work/sealed/sealed-{chunk:03d}.h5"


def merged_triggers(long_slide: int) -> str:
    return f"work/merged/slide-{long_slide:03d}.h5"


def gathered(stream: str, leaves: range) -> str:
    return f"work/gathered/{stream}-{leaves[0]:03d}-{leaves[-1]:03d}.h5"


def drawn_injections(set_name: str, batch: int) -> str:
    return f"work/injections/{set_name}-drawn-{batch:03d}.h5"


def recovered_injections(set_name: str, part: int) -> str:
    return f"work/injections/{set_name}-part-{part:03d}.h5"


def injection_results(set_name: str) -> str:
    return f"results/injections-{set_name}.h5"


def sealed_scans(set_name: str, part: int) -> str:
    return f"work/sealed/{set_name}-ladders-{part:03d}.h5"


def on_source_scans(set_name: str) -> str:
    return f"results/on-source-{set_name}.h5"


def follow_ups(subject: str) -> str:
    return f"work/follow-ups/{subject}.h5"
