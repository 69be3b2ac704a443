"""Strain and segment files for the planner to read."""

from support.scenes import GPS, simulated_noise

T = int(GPS)

BURST = ["--grb", "100928A"]

XML = """<LIGO_LW><Table Name="segment_definer:table"><Column Name="segment_def_id"/><Column Name="ifos"/>
<Column Name="name"/><Stream>"d:0","L1","science"</Stream></Table>
<Table Name="segmentgroup:segment:table"><Column Name="segment:segment_def_id"/>
<Column Name="start_time"/><Column Name="end_time"/><Column Name="end_time_ns"/><Stream>{}</Stream></Table></LIGO_LW>"""


def noise(ifo, start_s=-150, end_s=150, rate_hz=4096):
    return simulated_noise(ifo, "S6", T + start_s, T + end_s, rate_hz=rate_hz)


def listed(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    return tmp_path / name
