"""The on-source window of a burst whose time at Earth is in doubt."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from grbcoh.reading.config import changed
from grbcoh.triggers.burst import Burst
from grbcoh_jobs.settings import DataSettings, Settings


@dataclass(frozen=True)
class Window:
    settings: Settings
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def window_for(burst: Burst, settings: Settings, is_named: Callable[..., bool]) -> Window:
    """Widened on both sides by the doubt, unless ``is_named`` says that the user gave either side's setting."""
    if not (doubt_s := burst.time_doubt_s):
        return Window(settings)
    data, usual = settings.data, DataSettings()
    before_s, after_s = usual.on_source_before_s + doubt_s, usual.on_source_after_s + doubt_s
    doubt = f"its time may be that at a spacecraft up to {doubt_s:g} light-seconds from Earth"
    needed = f"from {before_s:g} s before it to {after_s:g} s after"
    if is_named("on_source_before_s", "on_source_after_s"):
        if data.on_source_before_s >= before_s and data.on_source_after_s >= after_s:
            return Window(settings, notes=(f"{doubt}, which your on-source window allows for",))
        return Window(
            settings, warnings=(f"{doubt}, so your on-source window may miss a merger, which can be {needed}",)
        )
    wider = {"on_source_before_s": before_s, "on_source_after_s": after_s}
    if not is_named("buffer_trials"):  # as many seconds as before, in fewer of the longer trials
        wider["buffer_trials"] = math.ceil(data.buffer_trials * data.on_source_s / (before_s + after_s))
    widened = f"{doubt}, so the on-source window is widened to run {needed}; --time gives a time at Earth"
    return Window(changed(settings, {"data": wider}), notes=(widened,))
