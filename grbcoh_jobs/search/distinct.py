"""The other events of a window: its loudest triggers that are neither part of a louder one, nor its echo."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.search.follow_up import snr_series, unit_chirp
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.strain.series import TimeSeries

SLICE_S, MOST_OTHERS = 0.5, 4
# A loud signal rings other templates at other times. A trigger is such an echo if this share of its SNR can be that,
# and what is left, with a margin for the signal's own mismatch, would make no trigger.
ECHO_SHARE, ECHO_MARGIN = 0.25, 1.5
ECHO_WINDOW_S = 0.1


def _ringing_snr(search: CoherentSearch, templates: np.ndarray, louder: np.void, trigger: np.void) -> float:
    """What the louder event's template, without noise, gives the trigger's template at the trigger's time."""
    theirs, own = (templates[templates["id"] == each["template"]] for each in (louder, trigger))
    chirps = [
        unit_chirp(theirs, whitener, search.settings, gps)
        for whitener, gps in zip(search.whiteners, louder["arrival_gps"], strict=True)
    ]
    overlaps = snr_series(search, chirps, own, trigger["gps"] - ECHO_WINDOW_S / 2, ECHO_WINDOW_S).max(axis=1)
    return float(np.linalg.norm(overlaps * louder["snr"]))


def _is_distinct(search: CoherentSearch, templates: np.ndarray, louder: np.void, trigger: np.void) -> bool:
    if abs(trigger["gps"] - louder["gps"]) < SLICE_S:
        return False
    snr, ringing = trigger["coherent_snr"], _ringing_snr(search, templates, louder, trigger)
    return bool(ringing < ECHO_SHARE * snr or snr - ECHO_MARGIN * ringing >= search.settings.coherent_threshold)


def other_events(
    search: CoherentSearch, whitened: list[TimeSeries], window: Trials, bank: GroupedBank, event: np.void
) -> list[np.void]:
    """Loudest first. The window is searched again in slices, without those that the ``event`` fills."""
    count = round(window.duration_s / SLICE_S)
    middles_gps = window.start_gps + (np.arange(count) + 0.5) * SLICE_S
    slices = np.flatnonzero(np.abs(middles_gps - event["gps"]) > SLICE_S).astype(np.int32)
    trials = Trials(window.start_gps, SLICE_S, count, np.repeat(slices[:, None], len(whitened), axis=1))
    loudest, events = search.run_together([(whitened, trials)], bank).loudest, [event]
    for trigger in loudest[np.argsort(-loudest["statistic"], kind="stable")]:
        if len(events) > MOST_OTHERS or not trigger["statistic"]:
            break
        if all(_is_distinct(search, bank.templates, louder, trigger) for louder in events):
            events.append(trigger)
    return events[1:]
