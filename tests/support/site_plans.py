"""Plans for a site, with strain files that are never read."""

from functools import cache

from grbcoh.planner.request import Request, plan_burst
from grbcoh.sites.site import load_site
from grbcoh_jobs.store.analysis import StrainFile
from support.scenes import GPS

FRAME = "osdf:///igwn/ligo/frames/H-H1_HOFT-1000000000-4096.gwf"


@cache
def demo_plan():
    request = Request(grb="100928A", preset="demo", ifos=["H1", "L1"])
    return plan_burst(request, load_site("local"), request.burst())


def strain_files(kind, folder):
    span = {"ifo": "H1", "start_gps": int(GPS), "end_gps": int(GPS) + 1}
    (own := folder / "frames/H.hdf5").parent.mkdir(exist_ok=True)
    own.touch()
    return {
        "simulated": (),
        "own": (StrainFile(source=str(own), path="inputs/strain/H.hdf5", sha256="0", **span),),
        "download": (StrainFile(source="https://example.org/H.hdf5", path="inputs/strain/H.hdf5", **span),),
        "osdf": (StrainFile(source=FRAME, path=FRAME.rpartition("/")[2], channel="H1:STRAIN", **span),),
    }[kind]
