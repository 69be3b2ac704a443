"""Many notices of one burst, in any order. Kinds, times of day and positions are real triggers'."""

import random
from itertools import permutations
from pathlib import Path

import pytest

from grbcoh.triggers.notices.reading import read_notice
from grbcoh.triggers.notices.sequences import NoticeFiles
from grbcoh.triggers.units import parse_time
from support.notices import classic, kafka_json, voevent
from support.runs import assert_refused, plan, read_json
from support.user_files import written


def sequence(day, rows, **shared):
    """Each row has the stream, the time of sending, the notice's own time, RA, Dec, radius and any parameters."""
    texts = []
    for stream, sent, time, ra, dec, radius, *more in rows:
        text = voevent(stream, time=f"{day}T{time}", at=(ra, dec), radius=radius, **shared | dict(*more))
        texts.append(text.replace("<What>", f"<Who><Date>{day}T{sent}</Date></Who><What>"))
    return [text.replace("nasa.gsfc.gcn/org.svom", "org.svom") for text in texts]


NONE, LONG, SHORT = {"Coords_Type": 0}, {"Long_short": "Long"}, {"Long_short": "Short"}
# A ground notice calls it long, and the final one short.
GBM_SHORT = sequence(
    "2026-04-18",
    [
        ("Fermi#GBM_Alert", "04:49:40", "04:49:35.20", 0, 0, 0, NONE),
        ("Fermi#GBM_Flt_Pos", "04:50:04", "04:49:35.20", 143.1, 24.75, 24.0667, {"Sequence_Num": 46}),
        ("Fermi#GBM_Gnd_Pos", "04:50:21", "04:49:35.20", 173.71, -16.76, 23.43, {"Sequence_Num": 58}),
        ("Fermi#GBM_Gnd_Pos", "04:51:32", "04:49:35.20", 137.19, 45, 18.37, {"Sequence_Num": 0} | LONG),
        ("Fermi#GBM_Fin_Pos", "04:58:52", "04:49:35.20", 140.62, 29.27, 18.11, SHORT),
    ],
    TrigID=798180580,
)
# The last flight position has the smallest error, and lies 60 degrees from the final one.
GBM_LONG = sequence(
    "2026-04-15",
    [
        ("Fermi#GBM_Flt_Pos", "04:45:07", "04:43:59.31", 340.5167, -43.9333, 4.7333, {"Sequence_Num": 93}),
        ("Fermi#GBM_Gnd_Pos", "04:44:47", "04:43:59.31", 45.82, -38.86, 11.56, {"Sequence_Num": 58}),
        ("Fermi#GBM_Gnd_Pos", "04:46:02", "04:43:59.31", 37.09, -38.69, 3.99, {"Sequence_Num": 2} | LONG),
        ("Fermi#GBM_Fin_Pos", "04:53:27", "04:43:59.31", 58.49, -24, 5.55, LONG),
    ],
    TrigID=797921044,
)
SWIFT = sequence(
    "2023-10-17",
    [
        ("SWIFT#BAT_QuickLook_Pos", "03:03:37", "03:03:19.71", 332.4095, 13.5136, 0.05),
        ("SWIFT#BAT_GRB_Pos", "03:03:39", "03:03:19.68", 332.4095, 13.5136, 0.05),
        ("SWIFT#XRT_Nack_Pos", "03:05:08", "03:05:01.52", 332.4191, 13.5056, 0, {"Coords_Type": 2}),
        ("SWIFT#XRT_Pos", "03:09:50", "03:05:11.00", 332.3914, 13.5232, 0.0011),
        ("SWIFT#XRT_Pos", "03:46:15", "03:05:11.00", 332.391, 13.5226, 0.0009),
    ],
    TrigID=1197027,
)
SVOM = sequence(
    "2026-05-11",
    [
        ("org.svom/fsc#sb26051102_grm-trigger", "11:00:57", "11:00:31.700", 0, 0, -1),
        ("org.svom/fsc#sb26051102_eclairs-wakeup", "11:01:46", "11:01:00.449", 192.6061, 4.0944, 0.0438),
        ("org.svom/fsc#sb26051102_slewing", "11:02:55", "11:00:32.289", 192.5858, 4.0681, 0.0591),
        ("org.svom/fsc#sb26051102_mxt-initial_qf4", "11:11:16", "11:03:32.512", 192.5735, 4.0405, 0.0089),
    ],
    TrigID="",
    Burst_Id="sb26051102",
)
INTEGRAL = sequence(
    "2023-11-15",
    [
        ("INTEGRAL#Wakeup_Pos", "22:19:53", "22:19:48.44", 4.8216, 76.9875, 0.0517, {"TrigID": 73034}),
        ("INTEGRAL#Refined_Pos", "22:22:51", "22:20:02.10", 4.6974, 76.9793, 0.0478, {"TrigID": 138570}),
        ("INTEGRAL#Offline_Pos", "23:35:25", "22:20:02.10", 4.7617, 76.9466, 0.0281, {"TrigID": 204106}),
    ],
)
# Made up: GBM's notice and XRT's have nothing in common until BAT's comes.
TWO_MISSIONS = [
    *sequence("2023-10-17", [("Fermi#GBM_Fin_Pos", "03:12:00", "03:03:19.90", 335, 15, 4)], TrigID=719204604),
    SWIFT[1],
    SWIFT[4],
]
ENDS = {
    "GBM": (GBM_SHORT, "2026-04-18T04:49:35.20", 140.62),
    "Swift": (SWIFT, "2023-10-17T03:03:19.68", 332.391),
    "SVOM": (SVOM, "2026-05-11T11:00:31.700", 192.5735),
    "INTEGRAL": (INTEGRAL, "2023-11-15T22:19:48.44", 4.7617),
    "two missions": (TWO_MISSIONS, "2023-10-17T03:03:19.68", 332.391),
}


def files(tmp_path, texts):
    return [written(tmp_path, text, f"notice-{number}") for number, text in enumerate(texts)]


@pytest.mark.parametrize("name", [*ENDS, "wide final"])
def test_every_order_gives_the_triggers_time_and_the_last_position(tmp_path, name):
    texts, time, ra_deg = ENDS.get(name, (GBM_LONG, "2026-04-15T04:43:59.31", 58.49))
    for notices in permutations(map(read_notice, files(tmp_path, texts))):
        burst = NoticeFiles(list(notices), [Path()] * len(notices)).burst()
        assert (burst.gps, burst.position_deg[0]) == (parse_time(time), ra_deg)


def orders(texts):
    return {"as sent": texts, "reversed": texts[::-1], "shuffled": random.Random(0).sample(texts, len(texts))}


@pytest.mark.parametrize("order", orders([]))
@pytest.mark.parametrize("name", ENDS)
def test_the_listener_ends_with_one_search(listen, tmp_path, name, order):
    texts, time, ra_deg = ENDS[name]
    for text in orders(texts)[order]:
        states = listen(text)
    (running,) = (entry for entry in read_json(tmp_path, "out/listener.json")["notices"] if entry["state"] == "started")
    trigger = read_json(tmp_path / "out" / running["folder"], "plan.json")["trigger"]
    assert (trigger["gps"], trigger["ra_deg"]) == (pytest.approx(parse_time(time), abs=0.05, rel=0), ra_deg)
    assert listen.active() == [Path(running["folder"]).name]
    assert set(states) <= {"started", "superseded", "ignored"}


@pytest.mark.parametrize("order", orders([]))
def test_a_final_word_of_long_ends_the_search(listen, order):
    for text in orders(GBM_LONG)[order]:
        states = listen(text)
    assert (listen.active(), set(states)) == ([], {"superseded", "ignored"})


def test_an_afterglow_waits_for_its_trigger_and_falls_with_it(listen):
    assert (listen(SWIFT[3]), listen.active()) == (["held"], [])
    assert listen(SWIFT[1]) == ["started", "superseded"]
    assert listen(SWIFT[1].replace('cite="followup"', 'cite="retraction"')) == ["retracted", "retracted", "ignored"]
    assert listen.active() == []


def test_a_later_class_of_grb_outranks_an_earlier_one_whichever_comes_first(listen):
    flight = "Fermi#GBM_Flt_Pos", "04:50:04", "04:49:35.20", 143.1, 24.75, 9
    early, late = sequence(
        "2026-04-18", [(*flight, {"Sequence_Num": n, "Most_Likely_Index": i}) for n, i in ((44, 8), (58, 4))]
    )
    assert listen(late, early) == ["started", "ignored"]


XRT_TEXT = """TITLE:           GCN/SWIFT NOTICE
NOTICE_TYPE:     Swift-XRT Position
TRIGGER_NUM:     435160,   Seg_Num: 0
GRB_RA:          223.0400d {+14h 52m 09.60s} (J2000),
GRB_DEC:         -28.5400d {-28d 32' 24.0"} (J2000),
GRB_ERROR:       4.7 [arcsec radius, statistical plus systematic, 90% containment]
IMG_START_DATE:  15467 TJD;   271 DOY;   10/09/28
IMG_START_TIME:  8480.00 SOD {02:21:20.00} UT, 87.2 [sec] since BAT Trigger Time
"""


@pytest.mark.parametrize(
    "text",
    [
        XRT_TEXT,
        *(
            voevent(stream, time="2010-09-28T02:21:20", at=(223.04, -28.54), radius=0.001)
            for stream in ("SWIFT#XRT_Pos", "SWIFT#UVOT_Pos")
        ),
    ],
    ids=["text", "XRT", "UVOT"],
)
def test_an_afterglow_gives_a_position_and_never_the_time(tmp_path, capsys, text):
    afterglow, trigger = files(tmp_path, [text, classic()])
    assert_refused(capsys, tmp_path / "run", ["--notice", afterglow], 2, "its time is that of a later observation")
    for words in [trigger], ["--time", 969675607.757], ["--grb", "100928A"]:
        planned = read_json(plan(tmp_path / "run", "--notice", afterglow, *words), "plan.json")["trigger"]
        assert (planned["gps"], planned["ra_deg"]) == (969675607.757, 223.04)


def test_a_page_of_the_archive_is_one_burst_and_two_bursts_are_refused(tmp_path, capsys):
    page = written(tmp_path, f"////////\n{classic()}\n////////\n{XRT_TEXT}")
    planned = read_json(plan(tmp_path / "run", "--notice", page), "plan.json")["trigger"]
    assert (planned["gps"], planned["ra_deg"]) == (969675607.757, 223.04)
    assert_refused(capsys, tmp_path / "two", ["--notice", *files(tmp_path, [SWIFT[1], GBM_SHORT[4]])], 2, "share no")
    assert_refused(capsys, tmp_path / "two", ["--notice", *files(tmp_path, [voevent(), SWIFT[4]])], 2, "share no")


@pytest.mark.parametrize(
    ("text", "role"),
    [
        (voevent("org.svom/fsc#sb25091702_eclairs-catalog", Source_Name="GX 340-00"), "not a GRB"),
        (kafka_json(mission=None, instrument="ECLAIRs", event_name=["M1"]), "not a GRB"),
        (voevent(Target_in_Flt_Catalog="true", GRB_Identified="false"), "not a GRB"),
        (voevent(Target_in_Gnd_Catalog="true", GRB_Identified="true"), "observation"),
        (voevent("MAXI#Known_source_Pos"), "not a GRB"),
        (voevent("MAXI#Unknown_source_Pos"), "observation"),
        (voevent("Fermi#GBM_Flt_Pos", Most_Likely_Index=7), "not a GRB"),
        (voevent("Fermi#GBM_Flt_Pos", Most_Likely_Index=20), "observation"),
        (kafka_json(classification={"UNRELIABLE_LOCATION": 1}), "observation"),
        (kafka_json(classification={"BNS": 0.4, "NSBH": 0.15, "Noise": 0.45}), "observation"),
        (kafka_json(classification={"GRB": 0.3, "BELOW_HORIZON": 0.7}), "not a GRB"),
    ],
    ids=range(11),
)
def test_what_is_and_is_not_a_burst(tmp_path, text, role):
    assert read_notice(written(tmp_path, text)).role == role
