"""The report: one page with its figures inside it. With the box closed it never reads the on-source result."""

from __future__ import annotations

import base64
import io
from typing import Any

import jinja2
import lal
import numpy as np
from matplotlib.figure import Figure

from grbcoh_jobs import __version__, paths
from grbcoh_jobs.products import Run
from grbcoh_jobs.report import plots, wording
from grbcoh_jobs.strain.series import STRAIN_UNIT


def _data_url(figure: Figure, simulated: bool) -> str:
    if simulated:  # figures get copied out of their pages
        figure.text(0.995, 0.005, "SIMULATED", ha="right", va="bottom", color=plots.RED, size="small")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _data_section(run: Run, box_open: bool) -> dict[str, Any]:
    analysis, search = run.analysis, run.analysis.settings.search
    closed_start_gps, closed_end_gps = analysis.timeline.closed_gps
    response, asds, detectors = np.abs(run.network.response(run.sky_grid.points[0])), {}, []
    for ifo, antenna_factor in zip(analysis.ifos, response, strict=True):
        stored = run.files.read_arrays(paths.spectrum(ifo))
        frequencies_hz, gates_gps = np.linspace(0, search.sample_rate_hz / 2, len(stored["psd"])), stored["gates_gps"]
        band = (frequencies_hz >= search.f_low_hz) & (frequencies_hz <= search.f_high_hz)
        asds[str(ifo)] = frequencies_hz[band], np.sqrt(stored["psd"][band]) * STRAIN_UNIT
        is_closed = (gates_gps >= closed_start_gps) & (gates_gps <= closed_end_gps)
        near_burst = gates_gps[is_closed].tolist() if box_open else None
        detectors.append(
            {"ifo": ifo, "antenna_factor": antenna_factor, "gates": int(np.sum(~is_closed)), "near_burst": near_burst}
        )
    sky = run.files.read_arrays(paths.SKY)
    return {
        "detectors": detectors,
        "templates": len(run.files.read_arrays(analysis.bank_file)["templates"]),
        "spectra_figure": plots.spectra_figure(asds),
        "sky_figure": plots.sky_figure(sky["points"], sky["samples"]) if analysis.sky_points > 1 else None,
    }


def _injection_sections(run: Run, sensitivity: dict[str, Any], result: dict[str, Any] | None) -> dict[str, Any]:
    sections = {}
    for name, summary in sensitivity["sets"].items():
        stored, at_background = run.files.read_arrays(paths.injection_results(name)), summary["at_loudest_short_slide"]
        at_event = result["exclusion"][name] if result else None
        has_curve = bool(at_background["curve"]["distance_mpc"])
        sections[name] = summary | {
            "efficiency_figure": plots.efficiency_figure(at_background, at_event) if has_curve else None,
            "found_missed_figure": plots.found_missed_figure(stored["injections"], stored["outcome"]),
        }
    return sections


def render_report(run: Run, box_open: bool) -> str:
    analysis, files = run.analysis, run.files
    result = files.read_json(paths.OPEN_BOX) if box_open else None
    summary, sensitivity = files.read_json(paths.BACKGROUND_SUMMARY), files.read_json(paths.SENSITIVITY)
    event_snr = result["event"]["reweighted_snr"] if result and result["event"] else None
    background = files.read_arrays(paths.BACKGROUND_TRIALS)

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("grbcoh_jobs.templates", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    pages.filters.update(
        data_url=lambda figure: _data_url(figure, analysis.simulated),
        p_value=wording.describe_p_value,
        distance=wording.describe_distance,
    )
    return pages.get_template("index.html").render(
        analysis=analysis,
        utc="{:04d}-{:02d}-{:02d} {:02d}:{:02d}:{:02d}".format(*lal.GPSToUTC(int(analysis.trigger.gps))),
        version=__version__,
        result=result,
        background=summary,
        background_figure=plots.background_figure(background, event_snr) if summary["trials_with_trigger"] else None,
        data=_data_section(run, box_open),
        injections=_injection_sections(run, sensitivity, result),
        mocks=sensitivity["mock_on_sources"],
    )
