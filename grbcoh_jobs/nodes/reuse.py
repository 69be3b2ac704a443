"""Takes the bank and what follows from it out of the user's cache. It runs on the submit host."""

from __future__ import annotations

from grbcoh_jobs.nodes.keep import keep_if_possible
from grbcoh_jobs.products import Run
from grbcoh_jobs.store import cache, paths


def _prepare_again(run: Run) -> None:
    from grbcoh_jobs.nodes import bank, prior, split, verify

    analysis, bands = run.analysis, range(len(run.analysis.bank_bands))
    for band in (bands or [None]) if analysis.bank_file == paths.PLACED_BANK else ():
        bank.main(run, band)
    split.main(run)
    for band in bands:
        (run.files.folder / paths.bank_band(band)).unlink()
    verify.main(run, in_model_noise=True)
    if analysis.settings.search.ranks_by_odds:
        prior.main(run)


def main(run: Run) -> None:
    if cache.is_whole(run.analysis):
        cache.share(run.analysis.prepared_files, cache.entry_folder(run.analysis), run.files.folder)
        return
    print("the cache's entry was removed or damaged after planning, so it is made again")
    _prepare_again(run)
    keep_if_possible(run)
