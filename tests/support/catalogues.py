"""Small catalogues of bursts, in their publishers' forms."""

from support.runs import plan, read_json

GRBWEB = "catalogues/GRBweb_Summary_table.txt"


def stored(tmp_path, *words):
    return read_json(plan(tmp_path / "run", *words, "--preset", "demo"), "analysis.json")


WEB = """# GRB_name GRB_name_Fermi T0 ra decl pos_error T90 T90_error T90_start GBM_located mjd (T0)
 GRB300101A GRB300101500 11:59:56 10.0 20.0 0.5 0.3 0.1 12:00:00.1 False 62502.49995370
 GRB300102A* GRB300102500 12:00:00 30.0 40.0 5.0 0.5 0.1 12:00:00 True 62503.5
 GRB300103A None 12:00:00 50.0 60.0 0.0005 1.0 -999 12:00:00 False 62504.5
 GRB300104A None 12:00:00 70.0 10.0 0.5 -999 -999 -999 False 62505.5
 GRB300105A GRB300105500 12:00:00 90.0 10.0 3.0 50.0 1.0 12:00:00 True 62506.5
"""

FERMI = """Results from heasarc_fermigbrst: Fermi GBM Burst Catalog
|name        |trigger_time           |ra        |dec      |error_radius|t90   |t90_error|t90_start|
+------------+-----------------------+----------+---------+------------+------+---------+---------+
|GRB300101500|2030-01-01 12:00:00.200|00 48 00.0|+22 00 00|      3.0000| 0.300|    0.100|   -0.100|
|GRB300102500|2030-01-02 12:00:00.300|02 00 00.0|+40 00 00|      6.0000| 0.500|    0.100|   -0.300|
|GRB300105500|2030-01-05 12:00:00.000|06 00 00.0|+10 00 00|      1.0000|50.000|    1.000|    0.000|
|GRB300106500|2030-01-06 12:00:00.000|08 00 00.0|-10 00 00|      9.0000| 1.000|    0.100|    0.000|

Number of rows:    4
"""

SWIFT = """## GRBname: GRB name.
GRBname | Trig_ID | Trig_time_UTC | RA_ground | DEC_ground | Image_position_err | T90 | T90_err
GRB300103A | 1 | 2030-01-03T12:00:00.750 | 5.001e+01 | 6.001e+01 | 2.0e+00 | 1.0e+00 | 1.0e-01
"""

BOX = """ Center:
   10.000 (00h 40m 00s) +20.000 (+20d 00' 00")
 Corners:
    9.000 (00h 36m 00s) +19.000 (+19d 00' 00")
    9.200 (00h 36m 48s) +18.900 (+18d 54' 00")
   11.000 (00h 44m 00s) +21.000 (+21d 00' 00")
   10.800 (00h 43m 12s) +21.100 (+21d 06' 00")
"""
