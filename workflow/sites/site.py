"""Sites: what a pool needs in its submit files."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StringConstraints, model_validator

from grbcoh.reading.config import lower_cased, merged, validated
from grbcoh.reading.text import read_toml
from grbcoh.sites.access_point import own_folder
from grbcoh_jobs.cli import KINDS
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.settings import Model, setting

# Values reach submit files, so none may end its line, quote, or expand a macro.
Word = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9_.:/+@=~%-]*$")]
SubmitLine = Annotated[str, StringConstraints(pattern=r"^[+A-Za-z][\w.]* *=[^\r\n]*[^\\\r\n]$")]
_PATHS = ("container_image", "software_prefix", "osdf_mount", "staging_folder")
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
    token_issuer: Literal["none", "auto", "vault", "access-point"] = setting(
        "none", "Who signs the token for OSDF; `auto` asks HTCondor which of the two this access point has"
    )
    token_scopes: tuple[Word, ...] = setting(
        ("read:/ligo", "read:/virgo", "read:/kagra", "read:/staging"), "What a vault token may read"
    )
    token_handle: Annotated[str, StringConstraints(pattern=r"^[a-z0-9]*$")] = setting(
        "auto", "The name of that token among your others; `auto` gives it one only if the access point demands it"
    )
    osdf_mount: Word = setting("", "The folder in which the access point sees part of OSDF")
    osdf_url: Word = setting("", "That folder's URL")
    staging_folder: Word = setting(
        "auto", "Your folder under `osdf_mount`, through which jobs get the conditioned strain; empty for none"
    )
    staging_parents: str = setting("", "Where `auto` looks for a folder of your user name; `*` matches anything")
    has_pilots: bool = setting(False, "Workers say which CVMFS repositories they have, so jobs ask for theirs")
    max_jobs: int = setting(0, "Jobs in the queue at once; 0 for no limit", ge=0)
    max_idle: int = setting(1000, "Idle jobs at once", ge=1)
    max_jobs_by_kind: dict[str, Count] = setting({"fetch": 2}, "The same for kinds of node")
    priority: int = setting(0, "Added to every job's priority")
    retries: int = setting(2, "Further tries of a failed node", ge=0, le=100)
    memory_mb: dict[str, Count] = setting({}, "Memory by kind of node, in place of the planner's estimate")
    max_memory_mb: int = setting(32_000, "A job held for memory has its request doubled up to this", ge=1)
    held_patience_s: int = setting(1800, "A job that the pool holds for this long is removed, and so retried", ge=1)
    transfer_pause_s: int = setting(60, "A job held for a failed transfer is released after this long", ge=0)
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
        if self.staging_folder not in ("", "auto") and not self.osdf_url_of(self.staging_folder):
            raise ValueError("staging_folder must lie under osdf_mount, and osdf_url must give that one's URL")
        return self

    def osdf_url_of(self, path: str) -> str | None:
        """
        >>> site = Site(osdf_mount="/osdf/igwn", osdf_url="osdf:///igwn")
        >>> site.osdf_url_of("/osdf/igwn/cit/a.sif"), site.osdf_url_of("/osdf/igwn2/a.sif")
        ('osdf:///igwn/cit/a.sif', None)
        """
        if not (self.osdf_mount and self.osdf_url and Path(path).is_relative_to(self.osdf_mount)):
            return None
        return "/".join([self.osdf_url.removesuffix("/"), *Path(path).relative_to(self.osdf_mount).parts])

    @property
    def image_is_fetched(self) -> bool:
        """By HTCondor's file transfer. The container runtime pulls from a registry by itself."""
        return "://" in self.container_image and not self.container_image.startswith(("docker://", "oras://"))

    @property
    def image_is_sent(self) -> bool:
        """From the access point, to every job."""
        is_path = bool(self.container_image) and "://" not in self.container_image
        return is_path and self.transfer_files and not self.image_is_on_cvmfs

    @property
    def image_is_on_cvmfs(self) -> bool:
        return self.container_image.startswith("/cvmfs/")

    def require_transfer_for(self, urls: Sequence[str]) -> None:
        if urls and not self.transfer_files:
            raise BadInput(f"only HTCondor's file transfer can fetch {urls[0]}; use a site that has transfer_files")


def built_in_sites() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(str(files("grbcoh.site_configs"))).glob("*.toml"))}


def _anchored(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """With absolute paths, since HTCondor would look for relative ones in the run folder."""
    given = {name: str(values.get(name, "")).removeprefix("file://") for name in _PATHS}
    return dict(values) | {
        name: os.path.abspath(folder / os.path.expanduser(path))
        for name, path in given.items()
        if path not in ("", "auto") and "://" not in path
    }


def _values(name_or_path: str, may_extend: bool = True) -> dict[str, Any]:
    path = built_in_sites().get(name_or_path, Path(name_or_path))
    if not os.path.isfile(path):  # Path.is_file raises for an overlong name
        raise BadInput(f"there is no site {name_or_path!r}; give one of {', '.join(built_in_sites())}, or a TOML file")
    values = _anchored(lower_cased(read_toml(path)), path.parent)
    base = values.pop("extends", None) if may_extend else None
    return values if base is None else merged(_values(str(base), may_extend=False), values)


def _completed(site: Site) -> Site:
    """With what follows from the image, and from this machine."""
    site = site.model_copy(update={"container_image": site.osdf_url_of(site.container_image) or site.container_image})
    found = {"transfer_files": site.transfer_files or site.image_is_fetched}
    folder = own_folder(site.staging_parents) if site.staging_folder == "auto" else site.staging_folder
    return validated(Site, site.model_dump() | found | {"staging_folder": folder}, "site setting")


def _changed(values: Mapping[str, Any], changes: Sequence[Mapping[str, Any]], name: str) -> Site:
    for change in changes:
        if not isinstance(change, Mapping):
            raise BadInput("site is a section of settings; choose a site with --site")
        values = merged(values, _anchored(change, Path()))
    site = _completed(validated(Site, values, "site setting"))
    for names in (each.split("|") for each in site.required):
        if not any(getattr(site, each) for each in names):
            raise BadInput(f"the site {name} needs {' or '.join(names)}; give --set site.{names[0]}=VALUE")
    return site


def load_site(name_or_path: str, *changes: Mapping[str, Any]) -> Site:
    return _changed(_values(name_or_path), changes, name_or_path)


def changed_site(site: Site, *changes: Mapping[str, Any]) -> Site:
    """For a run that is planned, whose graph and files are laid out for one way of reaching its jobs."""
    before, after = _changed(site.model_dump(), (), "of this run"), _changed(site.model_dump(), changes, "of this run")
    for name in "transfer_files", "staging_folder", "url_type":
        if getattr(before, name) != getattr(after, name):
            raise BadInput(f"that would change site.{name}, which is fixed at planning; plan a new run")
    return after
