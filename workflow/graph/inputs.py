"""The groups of files that several kinds of node read."""

from __future__ import annotations

from grbcoh_jobs.store import paths
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.store.staging import staged_files


def noise_and_sky(analysis: Analysis) -> list[str]:
    return [paths.SKY, *map(paths.spectrum, analysis.ifos)]


def far_gates(analysis: Analysis) -> list[str]:
    return [paths.spectrum(paths.far(ifo)) for ifo in analysis.ifos if analysis.has_far_strain]


def floor(analysis: Analysis) -> list[str]:
    return [paths.FLOOR] if analysis.settings.search.empty_trial_share else []


def prior(analysis: Analysis) -> list[str]:
    return [paths.TEMPLATE_PRIOR] if analysis.settings.search.ranks_by_odds else []


def odds(analysis: Analysis) -> list[str]:
    return [*prior(analysis), *map(paths.noise_fit, analysis.ifos)] if prior(analysis) else []


def source(analysis: Analysis, name: str = paths.SOURCE) -> list[str]:
    return [name] if analysis.settings.source.enabled else []


def chunks(analysis: Analysis) -> list[str]:
    return [*map(paths.bank_chunk, range(analysis.settings.bank.chunks))]


def grouped_bank(analysis: Analysis) -> list[str]:
    return [analysis.bank_file, *chunks(analysis) * bool(analysis.cache_entry)]


def bank_sample(analysis: Analysis) -> str:
    return paths.BANK_SAMPLE if analysis.cache_entry else analysis.bank_file


def conditioned(analysis: Analysis, ifo: str, dataset: str) -> list[str]:
    name = analysis.conditioned_file(ifo, dataset)
    return [name, staged_files(analysis)[name]] if analysis.staging_folder else [name]


def network(analysis: Analysis, dataset: str) -> list[str]:
    """``dataset`` is that of the conditioned strain that the node reads."""
    strain = (name for ifo in analysis.ifos for name in conditioned(analysis, ifo, dataset))
    return [*noise_and_sky(analysis), *strain, *far_gates(analysis) * (dataset == "far")]


def search(analysis: Analysis, dataset: str) -> list[str]:
    return [*network(analysis, dataset), *floor(analysis), *odds(analysis)]
