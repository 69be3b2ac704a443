"""What each kind of node asks of a pool. docs/performance.md has the measured memory that these stay above."""

from __future__ import annotations

from grbcoh.sites.site import Site
from grbcoh_jobs.store.analysis import Analysis

# Python with LAL, and the fixed tables of a job.
BASE_MEMORY_MB, BASE_DISK_MB = 600, 100
# A search holds each second of each detector four times: whitened, as spectra, and as a reference's series and blocks.
SEARCH_MB_PER_SAMPLE = 20e-6
# An inject node holds that many copies, and the signal, of the strain around 32 injections.
INJECT_MB_PER_SAMPLE, INJECTION_PAD_S = 32 * 24e-6, 40
# Templates, their tables and an injection's waveforms, in FFT blocks a few times as long as the longest.
MB_PER_TEMPLATE_SECOND = 1.0
MB_PER_TRIAL, DISK_MB_PER_TRIAL = 500e-6, 250e-6
SPINNING_BANK_MB, GROUPED_BANK_DISK_MB = 600, 400
EXCERPT_MARGINS_S = 80
CONTAINER_DISK_MB = 3000
_READS_STRAIN = ("condition", "fit", "floor", "search", "inject", "follow_up", "source", "open_box")
_HOLDS_BANK = ("bank", "split", "reuse", "verify", "prior", "fit", "floor", "inject", "follow_up", "open_box")
_HOLDS_ALL_TRIALS = (
    "search",
    "gather",
    "merge",
    "decide",
    "background",
    "select",
    "sensitivity",
    "follow_up",
    "source",
    "open_box",
    "alert",
    "report",
)


def _pass_s(analysis: Analysis) -> float:
    """The longest stretch of data that a search holds at once."""
    timeline = analysis.timeline
    if not analysis.depth:
        return timeline.span_s / timeline.rings
    longest_s = max(stage.stretches for stage in analysis.depth.stages) * timeline.trial_s
    return min(longest_s + 2 * (timeline.longest_template_s + EXCERPT_MARGINS_S), timeline.span_s)


def _samples(analysis: Analysis, kind: str = "") -> float:
    seconds = _pass_s(analysis) if kind in ("search", "fit") else analysis.timeline.span_s
    return seconds * analysis.settings.search.sample_rate_hz


def _trials(kind: str, analysis: Analysis) -> int:
    slides, timeline = analysis.settings.slides, analysis.timeline
    if analysis.depth:
        counts = [stage.trial_count for stage in analysis.depth.stages]
        return max(counts) if kind == "search" else sum(counts) if kind in _HOLDS_ALL_TRIALS else counts[0]
    if kind == "search":
        return timeline.trials * (slides.short + 1) * max(map(len, analysis.long_slide_groups)) // timeline.rings
    return timeline.trials * (slides.short + 1) * (slides.long + 1 if kind in _HOLDS_ALL_TRIALS else 1)


def _strain_mb(analysis: Analysis) -> list[float]:
    return [file.size_mb for file in analysis.strain_files]


def memory_mb(kind: str, analysis: Analysis, site: Site) -> int:
    copies = {"condition": 2, "stage": 1, "fit": 1, "search": len(analysis.ifos)}.get(kind, 0)
    needed = (
        BASE_MEMORY_MB
        + SEARCH_MB_PER_SAMPLE * copies * _samples(analysis, kind)
        + MB_PER_TRIAL * _trials(kind, analysis)
    )
    if kind in _READS_STRAIN:
        needed += MB_PER_TEMPLATE_SECOND * analysis.timeline.longest_template_s
    if kind == "condition" and any(file.channel for file in analysis.strain_files):
        needed += 4 * max(_strain_mb(analysis))  # frames are unpacked whole, two at a time
    if kind == "inject":
        excerpt_s = analysis.timeline.longest_template_s + INJECTION_PAD_S
        needed += INJECT_MB_PER_SAMPLE * len(analysis.ifos) * excerpt_s * analysis.settings.search.sample_rate_hz
    if kind in _HOLDS_BANK and not analysis.settings.bank.is_lattice:
        needed += SPINNING_BANK_MB
    return site.memory_mb.get(kind, round(needed))


def disk_mb(kind: str, analysis: Analysis, site: Site, is_carried: bool) -> int:
    if not is_carried:
        return BASE_DISK_MB
    conditioned_mb = 8e-6 * _samples(analysis) * len(analysis.ifos) if kind in _READS_STRAIN else 0
    raw_mb = sum(_strain_mb(analysis)) if kind == "condition" else 0
    raw_mb += GROUPED_BANK_DISK_MB if analysis.cache_entry and kind in (*_HOLDS_BANK, "search") else 0
    image_mb = CONTAINER_DISK_MB if site.container_image else 0
    return round(
        BASE_DISK_MB + 1.2 * (conditioned_mb + raw_mb) + 2 * DISK_MB_PER_TRIAL * _trials(kind, analysis) + image_mb
    )
