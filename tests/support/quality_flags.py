"""Records with quality flags, and veto definers."""

import h5py
import numpy as np

from support.runs import write_gwosc
from support.scenes import simulated_noise
from support.strain_files import T, listed

CATEGORIES = [f"CAT{number}" for number in (1, 2, 3, 4)]

NAMES = {
    "S6": (
        ["DATA", *(f"CBC{search}_{category}" for search in ("HIGH", "LOW") for category in CATEGORIES)],
        ["HW", "HW_CBC", "HW_BURST"],
    ),
    "O2": (
        ["DATA", *(f"{search}_{category}" for search in ("CBC", "BURST") for category in CATEGORIES[:3])],
        [f"NO_{kind}_HW_INJ" for kind in ("CBC", "BURST", "DETCHAR", "CW", "STOCH")],
    ),
}

BURSTS = {"S6": ("100928A", T), "O2": ("170817A", 1187008884)}


def flags_of(run):
    """Whether each flag is set, in each second of 400 around the burst. The same seconds are bad in both runs."""
    seconds = np.arange(-200, 200)
    cat1, cat2, injected, other = (
        (first <= seconds) & (seconds < end) for first, end in ((-200, -180), (100, 110), (-120, -100), (60, 70))
    )
    flags = {name: np.full(400, not name.startswith("HW")) for names in NAMES[run] for name in names}
    if run == "S6":
        return flags | {"CBCLOW_CAT1": ~cat1, "CBCLOW_CAT2": ~(cat1 | cat2), "CBCHIGH_CAT2": ~other, "HW_CBC": injected}
    return flags | {"CBC_CAT1": ~cat1, "CBC_CAT2": ~(cat1 | cat2), "BURST_CAT2": ~other, "NO_CBC_HW_INJ": ~injected}


def masks_of(run):
    return [sum(flags_of(run)[name].astype(np.uint32) << bit for bit, name in enumerate(names)) for names in NAMES[run]]


def write_record(folder, ifo, run):
    gps = BURSTS[run][1]
    series = simulated_noise(ifo, run, gps - 200, gps + 200)
    path = write_gwosc(folder / f"{ifo[0]}-{ifo}_LOSC_4_V1-{gps - 200}-400.hdf5", ifo, series)
    with h5py.File(path, "r+") as file:
        for group, kind, names, mask in zip(
            ("simple", "injections"), ("DQ", "Inj"), NAMES[run], masks_of(run), strict=True
        ):
            file[f"quality/{group}/{kind}Shortnames"], file[f"quality/{group}/{kind}mask"] = np.array(names, "S"), mask
    return path, series


def stock_run(server, tmp_path, run):
    """Another run's timelines exist, and are empty."""
    for ifo in "H1", "L1":
        path, _ = write_record(tmp_path, ifo, run)
        server.replies[f"/archive/{path.name}"] = path.read_bytes()
        far = [
            {"hdf5_url": f"{server.url}/archive/{ifo[0]}-{ifo}_X-{BURSTS[run][1] + 300 + 10 * n}-10.hdf5"}
            for n in range(4)
        ]
        server.replies[f"/api/v2/strain-files{ifo}"] = [{"hdf5_url": f"{server.url}/archive/{path.name}"}, *far]
        for name, is_set in (dict.fromkeys([*flags_of("S6"), *flags_of("O2")], (False,)) | flags_of(run)).items():
            edges = BURSTS[run][1] - 200 + np.flatnonzero(np.diff(is_set, prepend=False, append=False))
            server.replies[f"/api/v2/timelines/{ifo}_{name}/segments"] = [
                {"start": start, "stop": stop} for start, stop in edges.reshape(-1, 2).tolist()
            ]


def definer(tmp_path, *rows):
    columns = ["category", "comment", "end_pad", "name", "version", "start_pad", "start_time", "ifo", "end_time"]
    heads = "".join(f'<Column Name="veto_definer:{name}"/>' for name in columns)
    return listed(
        tmp_path,
        "definer.xml",
        f'<LIGO_LW><Table Name="veto_definer:table">{heads}<Stream>{",".join(rows)}</Stream></Table></LIGO_LW>',
    )
