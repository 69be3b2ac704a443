"""Looks closely at the loudest trials, the loudest missed injections or the on-source and its events."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from grbcoh_jobs.background.summary import loudest_rows
from grbcoh_jobs.bank.templates import chirp_masses_of, durations_s
from grbcoh_jobs.injections.efficiency import loudest_missed
from grbcoh_jobs.injections.excerpts import Excerpts
from grbcoh_jobs.nodes.search import on_source_trial
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.follow_up import follow_up, follow_up_dtype
from grbcoh_jobs.search.whole_window import whole_window
from grbcoh_jobs.sky.sphere import directions_of
from grbcoh_jobs.store import paths

TRIALS, MISSED_PER_SET = 5, 3
MARGIN_S = 40


def _trials(run: Run, search: CoherentSearch, bank: np.ndarray) -> Iterator[np.void]:
    triggers = run.files.read_arrays(paths.BACKGROUND_TRIALS)["triggers"]
    for row in loudest_rows(triggers["statistic"], TRIALS):
        template, arrival_gps = bank[bank["id"] == triggers[row]["template"]], triggers[row]["arrival_gps"]
        lead_s = int(durations_s(template)[0]) + MARGIN_S
        whitened = [
            run.off_source_whitened(int(gps) - lead_s, int(gps) + MARGIN_S, [ifo], far=True)[0]
            for ifo, gps in zip(run.analysis.ifos, arrival_gps, strict=True)
        ]
        record = follow_up(search, whitened, template, arrival_gps)
        record["index"] = row
        yield record


def _missed(run: Run, search: CoherentSearch, bank: np.ndarray) -> Iterator[np.void]:
    excerpts = Excerpts(run.analysis, run.network, run.whiteners)
    for name, settings in run.analysis.settings.injections.sets.items():
        injections, recovered = run.injections(name)
        for index in loudest_missed(recovered, MISSED_PER_SET):
            injection, trigger = injections[index], recovered[index]["trigger"]
            was_cut = trigger["coherent_snr"] > 0
            nearest = np.argmin(np.abs(np.log(chirp_masses_of(bank) / chirp_masses_of(injection))))
            template = bank[bank["id"] == trigger["template"]] if was_cut else bank[[nearest]]
            arrival_gps = injection["gps"] + run.network.delays_s(directions_of(injection))
            signal = excerpts.signal(injection, settings.approximant, template)
            whitened, _ = excerpts.conditioned(
                excerpts.whitened(run.off_source_series("strain", *signal.span_gps)), signal
            )
            record = follow_up(search, whitened, template, arrival_gps)
            record["set_name"], record["index"] = name, index
            yield record


def _on_source(run: Run, search: CoherentSearch, bank: np.ndarray) -> tuple[list[np.void], dict[str, np.ndarray]]:
    """A follow-up of each event, and the whole window with the loudest one's template."""
    result, whitened = run.files.read_json(paths.OPEN_BOX), run.on_source_whitened()
    events = [result["event"], *(result["other_events"] or ())] if result["event"] else []
    templates = [bank[bank["id"] == event["template"]] for event in events]
    records = [
        follow_up(search, whitened, template, np.array([*event["arrival_gps"].values()]))
        for event, template in zip(events, templates, strict=True)
    ]
    return records, whole_window(search, whitened, on_source_trial(run), templates[0] if events else bank[:0])


def main(run: Run, subject: str) -> None:
    bank = run.bank()
    search = run.search(bank[:0], run.analysis.settings.search)
    if subject == "event":
        records, window = _on_source(run, search, bank)
    else:
        records, window = [*{"trials": _trials, "missed": _missed}[subject](run, search, bank)], {}
    stored = np.array(records, follow_up_dtype(len(run.analysis.ifos)))
    run.files.write_arrays(paths.follow_ups(subject), records=stored, **window)
