"""Going on with a run that an earlier release planned with algorithms that are gone."""

from __future__ import annotations

import sys
from dataclasses import replace

from grbcoh.runs.run_folder import SET_ASIDE, RunFolder
from grbcoh_jobs.store import migrations, paths


def with_todays_algorithms(run: RunFolder) -> RunFolder:
    """A run whose searches and injections are summed up keeps them. Any other redoes what those algorithms did."""
    retired = run.analysis.retired_settings
    if not (retired and any(node.kind == "sensitivity" for node in run.unfinished_nodes())):
        return run
    kinds = {kind for name in retired for kind in migrations.RETIRED[name].kinds}
    names = [name for name in run.graph.outdated_with(kinds) if (run.path / name).is_file()]
    if "search" in kinds:
        names += [f"{paths.CHECKPOINTS}/{path.name}" for path in (run.path / paths.CHECKPOINTS).glob("*")]
    run.set_aside(names)
    what = "the run goes on with today's algorithms" + f", and what earlier ones made is in {SET_ASIDE}/" * bool(names)
    print(f"{run.path.name}: {what}.", *migrations.retirement_warnings(retired), sep="\n  ", file=sys.stderr)
    changes = migrations.with_todays_algorithms(retired, list(run.analysis.warnings))
    run = replace(run, analysis=run.analysis.model_copy(update=changes))
    return run.rewrite(what, after_opening=bool(names and run.box_opened_utc))
