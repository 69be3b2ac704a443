"""The record kept of a trigger."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np

POLARIZATIONS = ("left", "right", "unrestricted")
# They add up, with each detector's ``noise_term``, to ``log_odds``.
_ODDS_TERMS = ("snr_term", "sensitivity_term", "sky_term", "null_term", "template_term")
NETWORK_TERMS = (*_ODDS_TERMS, "precession_term")
ODDS_FIELDS = ("log_odds", *_ODDS_TERMS, "noise_term", "single_chisq", "left_out")


class Cut(IntEnum):
    """The first test that a trigger failed, in the order in which they are applied."""

    NONE = 0
    SINGLE_DETECTOR = 1
    NULL = 2
    FREQUENCY_BINS = 3
    AUTOCORRELATION = 4
    TEMPLATE_BANK = 5
    FLOOR = 6


def trigger_dtype(detectors: int) -> np.dtype:
    """An empty trial is a record of zeros. docs/formats.md explains the fields."""
    return np.dtype(
        [
            *((name, np.float32) for name in ("reweighted_snr", "coherent_snr", "null_snr")),
            *((name, np.float32) for name in ("bins_chisq", "auto_chisq", "bank_chisq")),
            ("snr", np.float32, (detectors,)),
            ("gps", np.float64),
            ("arrival_gps", np.float64, (detectors,)),
            ("template", np.int32),
            *((name, np.float32) for name in ("mass1", "mass2", "spin1z", "spin2z", "ra_deg", "dec_deg")),
            ("polarization", np.int8),
            ("cut", np.int8),
            *((name, np.float32) for name in ("statistic", "log_odds", *_ODDS_TERMS)),
            *((name, np.float32, (detectors,)) for name in ("noise_term", "single_chisq")),
            ("left_out", np.bool_, (detectors,)),
            *((name, np.float32) for name in ("in_plane_spin", "lead_snr", "precession_term")),
        ]
    )


def describe_trigger(trigger: np.void, ifos: Sequence[str]) -> dict[str, Any]:
    """A surviving trigger, for JSON. One that was not ranked by its odds has none."""
    hidden = ("cut", *(() if trigger["log_odds"] else ODDS_FIELDS))
    values = {name: trigger[name].tolist() for name in trigger.dtype.names or () if name not in hidden}
    by_detector = {name: dict(zip(ifos, each, strict=True)) for name, each in values.items() if isinstance(each, list)}
    return values | by_detector | {"polarization": POLARIZATIONS[trigger["polarization"]]}


def outranks(challengers: np.ndarray, holders: np.ndarray, by: str = "statistic") -> np.ndarray:
    """Louder, with ties going to the lower template and then the earlier time, however the bank was split."""
    earlier = (challengers["template"] == holders["template"]) & (challengers["gps"] < holders["gps"])
    wins_tie = (challengers["template"] < holders["template"]) | earlier
    theirs, held = challengers[by], holders[by]
    return (theirs > held) | ((theirs == held) & wins_tie)


def loudest_in_each_row(rows: np.ndarray, triggers: np.ndarray, by: str = "statistic") -> np.ndarray:
    """Indices of the triggers that outrank all others of their trial."""
    order = np.lexsort((triggers["gps"], triggers["template"], -triggers[by], rows))
    return order[np.unique(rows[order], return_index=True)[1]]


def keep_loudest(loudest: np.ndarray, rows: np.ndarray, triggers: np.ndarray, by: str = "statistic") -> None:
    """Update, in place, the loudest trigger of each trial with ``triggers``, which lie in the trials ``rows``."""
    best = loudest_in_each_row(rows, triggers, by)
    best = best[outranks(triggers[best], loudest[rows[best]], by)]
    loudest[rows[best]] = triggers[best]
