"""A run's settings as a file for ``--config``."""

from __future__ import annotations

import json

from grbcoh_jobs.settings import flattened, given_values
from grbcoh_jobs.store.analysis import Analysis


def settings_toml(analysis: Analysis) -> str:
    """Numbers, texts and lists are written in TOML as in JSON. The preset that it extends changes no default."""
    lines = [f"# The settings of grbcoh run {analysis.run_id}.", 'extends = "paper"']
    for section, values in given_values(analysis.settings).items():
        lines += ["", f"[{section}]"]
        lines += [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in flattened(values).items()]
    return "\n".join([*lines, ""])
