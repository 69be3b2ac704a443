"""An event as the LIGO_LW file that GraceDB and BAYESTAR take: a coincidence, with SNR series and spectra."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from typing import Any

import lal
import numpy as np
from igwn_ligolw import ligolw, lsctables

from grbcoh_jobs import __version__
from grbcoh_jobs.bank.templates import symmetric_mass_ratio
from grbcoh_jobs.source.binaries import masses_of
from grbcoh_jobs.source.overlaps import CELLS_PER_HZ
from grbcoh_jobs.source.posterior import BestFit
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.strain.series import STRAIN_UNIT

try:
    from lalmetaio import series as xml_series
except ImportError:  # before LALSuite 8
    from lal import series as xml_series

RATE_HZ = 4096
# Around a detector's peak, which is looked for this near to the event's arrival there.
SERIES_S, PEAK_S = np.arange(-320, 321) / RATE_HZ, np.arange(-20, 21) / RATE_HZ
# Where the search heard nothing, the spectrum is this much above its lowest.
DEAF_FACTOR = 1e12
# What GraceDB can store.
LONGEST_CHANNEL = 100
Rows = dict[type[ligolw.Table], list[dict[str, Any]]]


def _table(kind: type[ligolw.Table], rows: Sequence[dict[str, Any]]) -> ligolw.Table:
    table = kind.new()
    for given in rows:
        table.append(row := table.RowType(**dict.fromkeys(table.columnnames)))
        for name, value in given.items():
            setattr(row, name, value)
    return table


def _binary_columns(best: BestFit) -> dict[str, float]:
    mass1, mass2 = map(float, masses_of(best.binary))
    return {
        "mass1": mass1,
        "mass2": mass2,
        "mtotal": mass1 + mass2,
        "mchirp": float(np.exp(best.binary[0])),
        "eta": float(symmetric_mass_ratio(mass1, mass2)),
        **dict.fromkeys(("spin1x", "spin1y", "spin2x", "spin2y"), 0.0),
        "spin1z": float(best.binary[2]),
        "spin2z": float(best.binary[3]),
        "f_final": float(best.overlaps.frequencies_hz[-1]),
    }


def _singles(best: BestFit, ifos: Sequence[str]) -> Iterator[tuple[dict[str, Any], ligolw.LIGO_LW]]:
    """The row and SNR series of each detector that could hear the event."""
    overlaps, ratios = best.overlaps, best.ratios
    squared_norms, merger = overlaps.squared_norms(ratios), lal.LIGOTimeGPS(overlaps.gps + best.lag_s)
    for index in np.flatnonzero(squared_norms).tolist():
        near_s = best.arrivals_s[index] + PEAK_S
        peak_s = near_s[np.argmax(np.abs(overlaps.snr_series(ratios, near_s)[index]))]
        snrs, start = overlaps.snr_series(ratios, peak_s + SERIES_S)[index], merger + peak_s + SERIES_S[0]
        series = lal.CreateCOMPLEX8TimeSeries("snr", start, 0, 1 / RATE_HZ, lal.DimensionlessUnit, len(snrs))
        series.data.data[:] = snrs
        element, peak = xml_series.build_COMPLEX8TimeSeries(series), snrs[len(snrs) // 2]
        element.appendChild(ligolw.Param.from_pyvalue("event_id", index))
        row = {
            "event_id": index,
            "ifo": ifos[index],
            "end": merger + peak_s,
            "snr": float(abs(peak)),
            "coa_phase": float(np.angle(peak)),
            "sigmasq": float(squared_norms[index]),
            "eff_distance": float(np.sqrt(squared_norms[index]) / abs(peak)),
        }
        yield row, element


def _spectra(best: BestFit, ifos: Sequence[str]) -> ligolw.Element:
    """As the signal met them: with the noise's level at its time, and deaf where a gate cut its track."""
    overlaps, spectra = best.overlaps, {}
    cells = (overlaps.frequencies_hz * CELLS_PER_HZ).astype(int)
    least = np.max(overlaps.inverse_asds) ** 2 / DEAF_FACTOR
    for ifo, inverse_asd in zip(ifos, overlaps.inverse_asds, strict=True):
        inverse_psd = np.bincount(cells, inverse_asd**2) / np.bincount(cells).max()
        spectra[ifo] = lal.CreateREAL8FrequencySeries("psd", 0, 0, 1 / CELLS_PER_HZ, lal.SecondUnit, len(inverse_psd))
        spectra[ifo].data.data[:] = STRAIN_UNIT**2 / np.maximum(inverse_psd, least)
    return xml_series.make_psd_xmldoc(spectra).childNodes[0]


def _channel(analysis: Analysis, ifo: str) -> str:
    """The only free text of the file that GraceDB's page of an event shows, and so the place for the data's mark."""
    named = [file.channel.removeprefix(f"{ifo}:") for file in analysis.strain_files if file.ifo == ifo and file.channel]
    return " ".join(filter(None, [analysis.data_mark, *named[:1]]))[:LONGEST_CHANNEL]


def _event_rows(analysis: Analysis, best: BestFit, singles: list[dict[str, Any]], p_value: float | None) -> Rows:
    ifos, binary = ",".join(sorted(row["ifo"] for row in singles)), _binary_columns(best)
    rate_hz = None if p_value is None else p_value / analysis.timeline.trial_s
    return {
        lsctables.SnglInspiralTable: [
            row | binary | {"process_id": 0, "search": "grbcoh", "channel": _channel(analysis, row["ifo"])}
            for row in singles
        ],
        lsctables.CoincTable: [
            {"coinc_event_id": 0, "coinc_def_id": 0, "process_id": 1, "time_slide_id": 0}
            | {"instruments": ifos, "nevents": len(singles)}
        ],
        lsctables.CoincMapTable: [
            {"coinc_event_id": 0, "table_name": "sngl_inspiral", "event_id": row["event_id"]} for row in singles
        ],
        lsctables.CoincInspiralTable: [
            {"coinc_event_id": 0, "ifos": ifos, "end": max(singles, key=lambda row: row["snr"])["end"]}
            | {"mass": binary["mtotal"], "mchirp": binary["mchirp"]}
            | {"snr": float(np.linalg.norm([row["snr"] for row in singles]))}
            # GraceDB shows the first as the false-alarm probability, and takes the second for the rate.
            | {"false_alarm_rate": p_value, "combined_far": rate_hz}
        ],
    }


def coinc_file(analysis: Analysis, best: BestFit | None, p_value: float | None) -> str:
    """Without a fit, it has no event."""
    data = f"{analysis.data_mark} data of " * bool(analysis.data_mark)
    rows: Rows = {
        lsctables.ProcessTable: [
            {
                "process_id": 0,
                "program": "grbcoh",
                "version": __version__,
                "comment": f"{data}GRB {analysis.trigger.name}",
            },
            # BAYESTAR refuses a coincidence whose program it does not know.
            {
                "process_id": 1,
                "program": "pycbc",
                "comment": "Names the convention of the phases; grbcoh made the event",
            },
        ],
        # BAYESTAR looks for the spectra in the file that this names.
        lsctables.ProcessParamsTable: [
            {"process_id": 0, "program": "grbcoh", "param": "--reference-psd", "type": "lstring"}
            | {"value": paths.COINC.rpartition("/")[2]}
        ],
        lsctables.CoincDefTable: [
            {"coinc_def_id": 0, "search": "inspiral", "search_coinc_type": 0}
            | {"description": "sngl_inspiral<-->sngl_inspiral coincidences"}
        ],
        lsctables.TimeSlideTable: [
            {"process_id": 0, "time_slide_id": 0, "instrument": ifo, "offset": 0.0} for ifo in analysis.ifos
        ],
        **{kind: [] for kind in (lsctables.SnglInspiralTable, lsctables.CoincTable, lsctables.CoincMapTable)},
    }
    elements = []
    if best:
        singles, series = zip(*_singles(best, analysis.ifos), strict=True)
        rows |= _event_rows(analysis, best, [*singles], p_value)
        elements = [*series, _spectra(best, analysis.ifos)]
    document, text = ligolw.Document(), io.StringIO()
    root = document.appendChild(ligolw.LIGO_LW())
    for element in [*(_table(kind, each) for kind, each in rows.items()), *elements]:
        root.appendChild(element)
    document.write(text)
    return text.getvalue()
