#!/usr/bin/env python3
"""Print docs/settings.md from the settings models and the presets."""

from __future__ import annotations

import json
from collections.abc import Iterator

from pydantic import BaseModel

from grbcoh.config import own_values
from grbcoh.sites import Site
from grbcoh_jobs.settings import Component, InjectionSet, Kind, Settings, flattened

INTRODUCTION = """# Settings

`make docs` writes this page from the settings model. Later sources win: the preset, each `--config FILE` (TOML), the
flags, then each `--set SECTION.KEY=VALUE`. They are resolved once, at planning, into the run's `analysis.json`.

```toml
[search]
f_low_hz = 25

[injections.sets.mine]
count = 200
primary = { mass_mean = 5, mass_sigma = 1, mass_max = 10, spin_max = 0.9 }

[site]
accounting_group = "ligo.dev.o4.cbc.grb.cohptfoffline"
```

The defaults below are the `paper` preset, whose sets are `bns` and `nsbh`.
[The method](method.md#the-odds) gives the population's kinds."""


def table(title: str, model: type[BaseModel]) -> Iterator[str]:
    yield f"\n## {title}\n\n| key | default | meaning |\n|---|---|---|"
    defaults = model().model_dump(mode="json")
    for name, field in model.model_fields.items():
        if field.description:
            default = "unset" if defaults[name] is None else f"`{json.dumps(defaults[name])}`"
            yield f"| `{name}` | {default} | {field.description.replace('|', '&#124;')} |"


def main() -> None:
    print(INTRODUCTION)
    sections: dict[str, type[BaseModel]] = {name: type(section) for name, section in Settings()}
    sections |= {
        "population.kinds.NAME": Kind,
        "injections.sets.NAME": InjectionSet,
        ".primary and .secondary of a kind or a set": Component,
        "site": Site,
    }
    for title, model in sections.items():
        print(*table(title, model), sep="\n")
    for name in "advanced", "showcase", "demo":
        print(f"\n## What the `{name}` preset changes\n\n| setting | value |\n|---|---|")
        print(*(f"| `{key}` | `{json.dumps(value)}` |" for key, value in flattened(own_values(name)).items()), sep="\n")


if __name__ == "__main__":
    main()
