"""Which notices are worth a search, which belong to one burst, and which of those is the best."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from grbcoh.triggers.notices import Notice
from grbcoh_jobs.settings import SkySettings

# Instruments trigger on one burst within this of each other.
SAME_BURST_S = 10


@dataclass(frozen=True)
class Filter:
    """``instruments`` are parts of names, like GBM; none means all."""

    instruments: Sequence[str] = ()
    accept_tests: bool = False
    max_duration_s: float = math.inf

    def objection(self, notice: Notice) -> str | None:
        burst = notice.burst
        if notice.role != "observation" and not (notice.role == "test" and self.accept_tests):
            return f"its role is: {notice.role}"
        if self.instruments and not any(name.upper() in notice.instrument.upper() for name in self.instruments):
            return f"{notice.instrument or 'its instrument'} is not among --instruments"
        if burst is None or not (burst.sky_map or (burst.position_deg and burst.error)):
            return "it has no position with an error"
        if (burst.t90_s or 0) > self.max_duration_s or (
            notice.is_long and not burst.t90_s and self.max_duration_s < math.inf
        ):
            return "the burst is long"
        return None


def sigma_deg(notice: Notice) -> float:
    """For a map, that of a disc with the same 90% area."""
    if notice.burst and notice.burst.sky_map:
        from grbcoh.triggers.healpix_maps import read_healpix_map

        area_sr = read_healpix_map("in the notice", notice.burst.sky_map).area_sr(0.9)
        return math.degrees(math.sqrt(area_sr / (2 * math.pi * math.log(10))))
    return (
        notice.burst.error.sigma_deg(SkySettings().gbm_systematic_deg)
        if notice.burst and notice.burst.error
        else math.inf
    )


def same_burst(first: Notice, second: Notice) -> bool:
    """Test notices all carry one trigger number, and never stand for a real burst."""
    if "test" in (first.role, second.role) and first.role != second.role:
        return False
    if first.burst and second.burst and abs(first.burst.gps - second.burst.gps) <= SAME_BURST_S:
        return True
    return (
        first.role != "test"
        and bool(first.trigger_id)
        and (first.instrument, first.trigger_id) == (second.instrument, second.trigger_id)
    )


def is_withdrawn(index: int, notices: Sequence[Notice]) -> bool:
    """An instrument's retraction withdraws all its notices of the burst, and "not a GRB" those that came before."""
    return any(
        other.instrument == notices[index].instrument
        and (other.role == "retraction" or (other.role == "not a GRB" and n > index))
        for n, other in enumerate(notices)
    )
