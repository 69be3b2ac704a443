"""Stored records of earlier formats, as today's code reads them. The files themselves stay as they are."""

from __future__ import annotations

import numpy as np

_ODDS = ("log_odds", "snr_term", "sensitivity_term", "sky_term", "null_term", "template_term")


def _added_columns(records: np.ndarray) -> dict[str, np.ndarray]:
    names, added = records.dtype.names or (), {}
    if "reweighted_snr" in names:
        zeros, by_detector = np.zeros(len(records), np.float32), np.zeros_like(records["snr"])
        added = {"statistic": records["reweighted_snr"]} | dict.fromkeys(_ODDS, zeros)
        added |= {"noise_term": by_detector, "single_chisq": by_detector, "left_out": by_detector.astype(bool)}
        added |= {"in_plane_spin": zeros, "lead_snr": records["coherent_snr"], "precession_term": zeros}
    elif "approximant" in names:
        added = {"in_plane_spin": np.zeros(len(records))}
    return {name: column for name, column in added.items() if name not in names}


def upgraded(records: np.ndarray) -> np.ndarray:
    """Triggers and templates, or records that hold one, get the fields that they lack. Others are returned as given."""
    columns = {name: records[name] for name in records.dtype.names or ()} | _added_columns(records)
    columns |= {name: upgraded(columns[name]) for name in ("trigger", "twin") if name in columns}
    fields = [(name, each.dtype, each.shape[records.ndim :]) for name, each in columns.items()]
    if not fields or np.dtype(fields) == records.dtype:
        return records
    today = np.zeros(records.shape, fields)
    for name, values in columns.items():
        today[name] = values
    return today
