"""Small notices of our own making, in GCN's three forms. All are of GRB 100928A unless told otherwise."""

import json

UTC = "2010-09-28T02:19:52.757"


def voevent(
    stream="SWIFT#BAT_GRB_Pos",
    role="observation",
    time=UTC,
    at=(223.037, -28.542),
    radius=0.05,
    version="2.0",
    cite="followup",
    **params,
):
    listed = "\n".join(
        f'<Param name="{name}" value="{value}"/>' for name, value in ({"TrigID": 435160} | params).items()
    )
    namespace = ' xmlns="http://www.ivoa.net/xml/STC/stc-v1.30.xsd"' if version == "1.1" else ""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<voe:VOEvent xmlns:voe="http://www.ivoa.net/xml/VOEvent/v{version}"
 ivorn="ivo://nasa.gsfc.gcn/{stream}_1" role="{role}">
<What>{listed}</What>
<WhereWhen><ObsDataLocation{namespace}><ObservationLocation><AstroCoords coord_system_id="UTC-FK5-GEO">
<Time><TimeInstant><ISOTime>{time}</ISOTime></TimeInstant></Time>
<Position2D unit="deg"><Value2><C1>{at[0]}</C1><C2>{at[1]}</C2></Value2>
<Error2Radius>{radius}</Error2Radius></Position2D>
</AstroCoords></ObservationLocation></ObsDataLocation></WhereWhen>
<Citations><EventIVORN cite="{cite}">ivo://nasa.gsfc.gcn/{stream}_0</EventIVORN></Citations>
</voe:VOEvent>
"""


def kafka_json(**changes):
    fields = {
        "mission": "Swift",
        "instrument": "BAT",
        "alert_tense": "current",
        "alert_type": "initial",
        "id": ["435160"],
    }
    fields |= {"trigger_time": f"{UTC}Z", "ra": 223.037, "dec": -28.542, "ra_dec_error": 0.05}
    return json.dumps({key: value for key, value in (fields | changes).items() if value is not None}, indent=1)


def classic(
    kind="Swift-BAT GRB Position", error="3.00 [arcmin radius, statistical only]", comment="This is a rate trigger."
):
    return f"""TITLE:           GCN/SWIFT NOTICE
NOTICE_TYPE:     {kind}
TRIGGER_NUM:     435160,   Seg_Num: 0
GRB_RA:          223.037d {{+14h 52m 09s}} (J2000),
                 223.198d {{+14h 52m 48s}} (current),
GRB_DEC:         -28.542d {{-28d 32' 31"}} (J2000),
                 -28.586d {{-28d 35' 09"}} (current),
GRB_ERROR:       {error}
GRB_DATE:        15467 TJD;   271 DOY;   10/09/28
GRB_TIME:        8392.757 SOD {{02:19:52.757}} UT
COMMENTS:        {comment}
"""
