"""Sites: what a pool needs in its submit files."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StringConstraints, model_validator

from grbcoh.config import lower_cased, merged, validated
from grbcoh.text import read_toml
from grbcoh_jobs.cli import KINDS
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.settings import Model, setting

# Values reach submit files, so none may end its line, quote, or expand a macro.
Word = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9_.:/+@=~%-]*$")]
SubmitLine = Annotated[str, StringConstraints(pattern=r"^[+A-Za-z][\w.]* *=[^\r\n]*[^\\\r\n]$")]
Count = Annotated[int, Field(ge=1)]


class Site(Model):
    """A pool, and how jobs find their files and software there."""

    description: str = setting("", "Shown in the plan")
    required: tuple[str, ...] = setting((), "Settings that the user must give; `a|b` asks for either")
    simulate_by_default: bool = setting(False, "Take simulated noise where no data are named")
    accounting_group: Word = setting("", "HTCondor's `accounting_group`")
    accounting_group_user: Word = setting("", "Its `accounting_group_user`, for shared accounts")
    project: Word = setting("", "The OSPool's `ProjectName`")
    transfer_files: bool = setting(False, "Workers do not see the run folder: HTCondor carries the files")
    container_image: Word = setting("", "An image with grbcoh in it: a path, `osdf://` or `docker://`")
    software_prefix: Word = setting("", "The environment, on CVMFS or in the image, that has `bin/grbcoh-job`")
    url_type: Literal["file", "osdf"] = setting("file", "The URLs to ask a data-find server for")
    token_issuer: Literal["none", "vault", "access-point"] = setting("none", "Who signs the token for `osdf://` strain")
    token_scopes: tuple[Word, ...] = setting(
        ("read:/ligo", "read:/virgo", "read:/kagra"), "What a vault token may read"
    )
    max_jobs: int = setting(0, "Jobs in the queue at once; 0 for no limit", ge=0)
    max_idle: int = setting(1000, "Idle jobs at once", ge=1)
    max_jobs_by_kind: dict[str, Count] = setting({"fetch": 2}, "The same for kinds of node")
    priority: int = setting(0, "Added to every job's priority")
    retries: int = setting(2, "Further tries of a failed node", ge=0, le=100)
    memory_mb: dict[str, Count] = setting({}, "Memory by kind of node, in place of the planner's estimate")
    max_memory_mb: int = setting(32_000, "A job held for memory has its request doubled up to this", ge=1)
    held_patience_s: int = setting(1800, "A job that the pool holds for this long is removed, and so retried", ge=1)
    checkpoint_s: int = setting(900, "Time between a search's checkpoints", ge=0)
    submit_lines: tuple[SubmitLine, ...] = setting((), "Extra `key = value` lines for every job on a worker")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if unknown := (self.memory_mb.keys() | self.max_jobs_by_kind.keys()) - KINDS.keys():
            raise ValueError(f"{min(unknown)!r} is none of the kinds of node, {', '.join(KINDS)}")
        if unknown := {name for names in self.required for name in names.split("|")} - type(self).model_fields.keys():
            raise ValueError(f"required names {min(unknown)!r}, which is no site setting")
        if any(re.match(r"queue\b", line, re.IGNORECASE) for line in self.submit_lines):
            raise ValueError("submit_lines may not queue jobs")
        return self


def built_in_sites() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(str(files("grbcoh.site_configs"))).glob("*.toml"))}


def _values(name_or_path: str, may_extend: bool = True) -> dict[str, Any]:
    path = built_in_sites().get(name_or_path, Path(name_or_path))
    if not os.path.isfile(path):  # Path.is_file raises for an overlong name
        raise BadInput(f"there is no site {name_or_path!r}; give one of {', '.join(built_in_sites())}, or a TOML file")
    values = lower_cased(read_toml(path))
    base = values.pop("extends", None) if may_extend else None
    return values if base is None else merged(_values(str(base), may_extend=False), values)


def load_site(name_or_path: str, *changes: Mapping[str, Any]) -> Site:
    values = _values(name_or_path)
    for change in changes:
        if not isinstance(change, Mapping):
            raise BadInput("site is a section of settings; choose a site with --site")
        values = merged(values, change)
    site = validated(Site, values, "site setting")
    for names in (each.split("|") for each in site.required):
        if not any(getattr(site, name) for name in names):
            raise BadInput(f"the site {name_or_path} needs {' or '.join(names)}; give --set site.{names[0]}=VALUE")
    return site
