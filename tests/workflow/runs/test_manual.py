"""The examples of the released manual still run, and the reference of `grbcoh.api` is whole."""

import inspect
import re
import shlex
from importlib import import_module

import pytest

from grbcoh import api
from grbcoh.commands import plan as plan_command
from grbcoh.sites.site import load_site
from support import ROOT
from support.runs import grbcoh

# They need a network, a pool, a notice or minutes; other tests run their like.
PARSED = """
plan --grb 190525A --data gwosc
plan --grb 170817A --data gwosc --preset showcase --out first-look
plan --grb 170817A --strain frames/ --out from-files
plan --config GRB170817A.ini --data gwosc
plan --catalog FILE --grb NAME --skymap FILE --allow-short-data --backend pegasus --slides-per-job all
plan --notice A B --download-map --segments A --vetoes B --gates C --bank FILE --polarization unrestricted
run long-window
status GRB190525A --watch
open-box GRB190525A
open-box O3a --engine dagman
clean O3a
resubmit GRB100928A --more-memory 2
try-site --site mine.toml --fetch URL
campaign --from 2019-04-01 --to 2019-09-30 --max-t90 2 --data gwosc --site mine.toml --out O3a
campaign --list FILE --bursts-at-once 2 --min-reach 50
listen --folder notices --preset demo --open-box --out alerts --until-idle --wait-for-data 1 --max-duration 2
listen --topics gcn.classic.voevent.FERMI_GBM_FIN_POS --strain frames/ --submit --open-box --instruments GBM
update-bursts --fermi A --swift B --grbweb C --circulars none
"""
RUN = """
plan --time 2019-05-25T00:45:47.652 --ra 338.02 --dec 5.45 --preset showcase --out long-window \
  --set data.on_source_before_s=55 --set data.on_source_after_s=5 --set data.buffer_trials=2 --set data.span_s=3000
campaign 100928A 170817A --preset demo --out two
plan --catalog mine.csv --grb 100928A --config mine.toml
extend GRB100928A --long-slides 40 --injections 1000
status GRB100928A --json
resubmit GRB100928A --more-memory 2 --engine none
"""
TABLE = 'name,time,ra,dec,"error (arcmin, 90%)"\n100928A,2010-09-28T02:19:52.757,223.037,-28.542,2.3\n'
SETTINGS = """
[search]
f_low_hz = 25

[injections.sets.mine]
count = 200
primary = { mass_mean = 5, mass_sigma = 1, mass_max = 10, spin_max = 0.9 }

[site]
accounting_group = "ligo.dev.o4.cbc.grb.cohptfoffline"
"""
SITES = [
    """extends = "igwn"
    accounting_group = "ligo.dev.o4.cbc.grb.cohptfoffline"
    container_image = "/osdf/igwn/cit/staging/albert.einstein/grbcoh-VERSION.sif"
    """,
    """extends = "ospool"
    project = "MyProject"
    container_image = "/ospool/ap40/data/me/grbcoh-VERSION.sif"
    submit_lines = ['requirements = Microarch >= "x86_64-v3"']
    """,
]


def test_released_commands_parse():
    for name, *words in map(shlex.split, PARSED.strip().splitlines()):
        assert import_module(f"grbcoh.commands.{name.replace('-', '_')}").parser().parse_known_args(words)[1] == []


def test_released_commands_plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.csv").write_text(TABLE)
    (tmp_path / "mine.toml").write_text(SETTINGS)
    for line in RUN.strip().splitlines():
        assert grbcoh(*shlex.split(line)) == 0, line
    run = api.plan({"simulation.signal_snr": 10}, grb="100928A", preset="demo", out="notebook")
    assert api.load("notebook").status() == run.status()


@pytest.mark.parametrize("text", SITES, ids=["igwn", "ospool"])
def test_released_sites_load(tmp_path, text):
    (tmp_path / "mine.toml").write_text(text)
    assert load_site(str(tmp_path / "mine.toml")).container_image.startswith("osdf://")


def call_of(name, function):
    parameters = inspect.signature(function).parameters.values()
    return f"{name}({', '.join(str(p.replace(annotation=p.empty)) for p in parameters if p.name != 'self')})"


def test_the_reference_has_every_public_name_with_its_arguments():
    page, public = (ROOT / "docs/python.md").read_text(), {name: getattr(api, name) for name in api.__all__}
    errors = {name: public.pop(name) for name in api.__all__ if hasattr(getattr(api, name), "exit_status")}
    for kind in api.Run, api.Campaign:
        public |= {f"{kind.__name__}.{name}": each for name, each in vars(kind).items() if not name.startswith("_")}
    assert sorted(re.findall(r"^### `(.*)`$", page, re.MULTILINE)) == sorted(map(call_of, public, public.values()))
    statuses = dict(re.findall(r"^\| `(\w+)` \| (\d) \|", page, re.MULTILINE))
    assert statuses == {name: str(each.exit_status) for name, each in errors.items()}
    keywords = re.findall(r"`(\w+)`", page.partition("| for | keywords |")[2].partition("\n\n")[0])
    assert sorted(keywords) == sorted(vars(plan_command.parser().parse_args([])))
