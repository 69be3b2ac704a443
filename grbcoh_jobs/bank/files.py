"""Users' template banks: PyCBC's HDF5, and LIGO_LW XML with a ``sngl_inspiral`` table."""

from __future__ import annotations

import csv
import gzip
import zlib
from pathlib import Path
from xml.etree import ElementTree

import h5py
import lal
import lalsimulation
import numpy as np

from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.settings import BankSettings

COLUMNS = ("mass1", "mass2", "spin1z", "spin2z", "f_lower", "approximant")
IN_PLANE_SPINS = ("spin1x", "spin1y", "spin2x", "spin2y")
# Other pipelines' names for their own TaylorF2.
TAYLOR_F2_ALIASES = ("SPAtmplt", "FindChirpSP")


def _hdf5_columns(path: Path) -> dict[str, np.ndarray]:
    with h5py.File(path, "r", locking=False) as file:
        return {name: np.atleast_1d(file[name][()]) for name in (*COLUMNS, *IN_PLANE_SPINS) if name in file}


def read_xml_table(path: Path, name: str) -> dict[str, np.ndarray]:
    """A LIGO_LW table's columns, as text; empty without the table.

    Read here, because igwn-ligolw refuses the ``ilwd:char`` identifiers of every bank written before 2020.
    """
    content = path.read_bytes()
    document = ElementTree.fromstring(gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content)
    for table in document.iter("Table"):
        if table.get("Name", "").removesuffix(":table").endswith(name):
            names = [column.get("Name", "").rpartition(":")[2] for column in table.iter("Column")]
            stream = "".join(line.strip() for line in table.findtext("Stream", "").splitlines())
            cells = next(csv.reader([stream], escapechar="\\", skipinitialspace=True))
            cells = cells[:-1] if len(cells) % len(names) == 1 and not cells[-1] else cells
            columns = np.array([cell or "0" for cell in cells], object).reshape(-1, len(names)).T
            return dict(zip(names, columns, strict=True))
    return {}


def _xml_columns(path: Path) -> dict[str, np.ndarray]:
    table = read_xml_table(path, "sngl_inspiral")
    if "alpha6" in table:  # PyCBC's use of a spare column
        table["f_lower"] = table["alpha6"]
    return {name: table[name] for name in (*COLUMNS, *IN_PLANE_SPINS) if name in table}


def known_approximant(name: str) -> str:
    """LALSimulation's name for a frequency-domain waveform, or `BadInput`."""
    name = "TaylorF2" if name in TAYLOR_F2_ALIASES else name
    number = getattr(lalsimulation, name, None)
    if not isinstance(number, int) or not lalsimulation.SimInspiralImplementedFDApproximants(number):
        raise BadInput(f"{name!r} is no frequency-domain waveform of LALSimulation; use TaylorF2 or IMRPhenomD, say")
    return name


def default_approximants(total_mass: np.ndarray, settings: BankSettings) -> np.ndarray:
    light, heavy = known_approximant(settings.approximant), known_approximant(settings.heavy_approximant)
    return np.where(total_mass <= settings.heavy_total_mass * (1 + 1e-6), light, heavy)


def _require(path: Path, holds: np.ndarray, fault: str) -> None:
    if not np.all(holds):
        raise BadInput(f"template {np.argmin(holds)} of {path} {fault}; mend or remove it")


def read_bank(path: Path, settings: BankSettings, f_low_hz: float) -> np.ndarray:
    """The templates of a file. Each starts at ``f_low_hz``, or at its own lower frequency if that is higher."""
    if not path.is_file():
        raise BadInput(f"the bank {path} does not exist; check the path")
    try:
        columns = _hdf5_columns(path) if h5py.is_hdf5(path) else _xml_columns(path)
        names = columns.pop("approximant", None)
        numbers = {name: np.asarray(values, float) for name, values in columns.items()}
    except (
        OSError,
        ValueError,
        EOFError,
        LookupError,
        ZeroDivisionError,
        csv.Error,
        zlib.error,
        ElementTree.ParseError,
    ) as error:
        raise BadInput(f"cannot read the bank {path} ({error}); give PyCBC HDF5 or LIGO_LW XML") from error
    if not {"mass1", "mass2"} <= numbers.keys() or not len(numbers["mass1"]):
        raise BadInput(f"the bank {path} has no templates with mass1 and mass2; give PyCBC HDF5 or LIGO_LW XML")
    if len({values.shape for values in numbers.values()} | ({names.shape} if names is not None else set())) > 1:
        raise BadInput(f"the columns of the bank {path} differ in length; write it again")

    zeros = np.zeros(len(numbers["mass1"]))
    mass1, mass2, spin1z, spin2z, f_lower_hz = (numbers.get(name, zeros) for name in COLUMNS[:-1])
    in_kilograms = np.maximum(mass1, mass2) > lal.MSUN_SI / 100
    _require(
        path, (np.minimum(mass1, mass2) >= 0.1) & ~in_kilograms, "has a mass that is not in solar masses, 0.1 or more"
    )
    _require(path, np.maximum(np.abs(spin1z), np.abs(spin2z)) <= 1, "has a spin outside -1 to 1")
    _require(path, np.isfinite(f_lower_hz), "has no finite f_lower")
    _require(path, sum(np.abs(numbers.get(name, zeros)) for name in IN_PLANE_SPINS) == 0, "precesses")
    if names is None:
        approximants = default_approximants(mass1 + mass2, settings)
    else:
        distinct, index = np.unique(names.astype(str), return_inverse=True)
        approximants = np.array([known_approximant(name) for name in distinct.tolist()])[index]
    return make_bank(
        mass1, mass2, spin1z, spin2z, f_lower_hz=np.maximum(f_lower_hz, f_low_hz), approximant=approximants
    )
