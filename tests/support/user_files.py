"""Tables, maps and other files as users write them."""

import astropy_healpix as healpix
import numpy as np
from astropy.io import fits
from scipy.spatial import KDTree

from grbcoh_jobs.sky import sphere
from support.scenes import DEC_DEG, RA_DEG


def written(tmp_path, text, name="input", encoding="utf-8"):
    (tmp_path / name).write_text(text, encoding=encoding)
    return tmp_path / name


TABLES = {
    "own": "name,time,ra,dec,error\n100928A,2010-09-28T02:19:52.757,223.037,-28.542,0.0233",
    "spreadsheet": "My bursts;;\n\nName;Date;Time;RA;DEC;Error (arcmin, 90%)\n;;;;\n"
    "GRB 100928A;28.09.2010;02:19:52,757;223,037;\N{MINUS SIGN}28,542;3",
    "grbweb": "# Format:\n# GRB_name GRB_name_Fermi T0 ra decl pos_error T90 mjd (T0)\n#  (UTC) (°, J2000)\n"
    " GRB100928A* None 2:19:52.757 223.037 -28.542 0.0233 -999 55467.09713839",
    "swift": "GRB\tTime [UT]\tBAT RA (J2000)\tBAT Dec (J2000)\tBAT 90% Error Radius [arcmin]\n"
    "100928A\t02:19:52.757\t223.037\t-28.542\t3.0",
    "bat": "## GRBname | Trig_ID | Trig_time_UTC | RA_ground | DEC_ground | Image_position_err\n"
    "GRB100928A | 435160 | 2010-09-28T02:19:52.757 | 223.037 | -28.542 | 3",
}

CENTRE, TOLERANCE_S = sphere.to_vectors(RA_DEG, DEC_DEG), 0.0005


def timing_errors_s(network, points, directions):
    """The largest offset in a detector, after the best common shift, at the point nearest on the sky."""
    nearest = points[KDTree(points).query(directions)[1]]
    return np.ptp(network.delays_s(directions) - network.delays_s(nearest), axis=1) / 2


def two_blobs(directions):
    """A probability density with one blob across RA 0, and one on the pole."""
    blobs = (sphere.to_vectors(0.5, 10), 2, 3), (sphere.to_vectors(0, -90), 3, 1)
    return sum(
        height * np.exp(-0.5 * (np.degrees(sphere.angle_between(directions, at)) / width) ** 2)
        for at, width, height in blobs
    )


def write_map(path, ordering):
    def density(level, indices, order="nested"):
        return two_blobs(np.column_stack(healpix.healpix_to_xyz(indices, 2**level, order=order)))

    if ordering == "NUNIQ":  # the northern faces finer than the rest
        parts = (7, np.arange(8 * 4**7)), (6, np.arange(8 * 4**6, 12 * 4**6))
        uniq = fits.Column("UNIQ", "K", array=np.concatenate([4 * 4**level + indices for level, indices in parts]))
        columns = [uniq, fits.Column("PROBDENSITY", "D", array=np.concatenate([density(*part) for part in parts]))]
    else:
        columns = [fits.Column("PROB", "E", array=density(6, np.arange(12 * 4**6), ordering.lower()))]
    table = fits.BinTableHDU.from_columns(columns)
    table.header["ORDERING"] = ordering
    table.writeto(path)
    return path
