"""Sites: what a pool needs in its submit files."""

from __future__ import annotations

from importlib.resources import files
from pathlib import Path
from typing import Annotated

from pydantic import Field, StringConstraints

from grbcoh.config import validated
from grbcoh.text import read_toml
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.settings import Model

SubmitLine = Annotated[str, StringConstraints(pattern=r"^[+A-Za-z][\w.]* *=[^\r\n]*$")]


class Site(Model):
    """A pool whose workers see the run folder and this installation of grbcoh."""

    description: str = ""
    simulate_by_default: bool = False
    retries: int = Field(default=2, ge=0)
    submit_lines: tuple[SubmitLine, ...] = ()


def load_site(name_or_path: str) -> Site:
    built_in = {path.stem: path for path in Path(str(files("grbcoh.site_configs"))).glob("*.toml")}
    path = built_in.get(name_or_path, Path(name_or_path))
    if not path.is_file():
        raise BadInput(f"there is no site {name_or_path!r}; give one of {', '.join(sorted(built_in))}, or a TOML file")
    return validated(Site, read_toml(path), "site setting")
