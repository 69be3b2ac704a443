"""A trigger's own false-alarm rate and its host's distance, as a run records them."""

from __future__ import annotations

from grbcoh.triggers.burst import Burst, Host
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.injections.cosmology import luminosity_distance_mpc
from grbcoh_jobs.settings import Settings
from grbcoh_jobs.store.analysis import Trigger

# Those up to which RAVEN takes each mission's sub-threshold triggers. The larger errs on the safe side for any other.
GBM_THRESHOLD_HZ, SWIFT_THRESHOLD_HZ = 1e-4, 1e-3
HIGHEST_REDSHIFT = 30


def threshold_for(burst: Burst, given_hz: float | None) -> tuple[float, list[str]]:
    """For a burst that has a rate; with a note, if it is assumed."""
    is_gbms = "GBM" in burst.instrument.upper()
    usual_hz, whose = (GBM_THRESHOLD_HZ, "Fermi GBM") if is_gbms else (SWIFT_THRESHOLD_HZ, "Swift")
    if given_hz:
        return given_hz, []
    if burst.list_far_hz:
        assumed_hz, source = burst.list_far_hz, "the largest in the table"
    elif burst.far_hz and burst.far_hz > usual_hz:
        assumed_hz, source = burst.far_hz, "its own, which is above the usual ones"
    else:
        assumed_hz, source = usual_hz, f"the usual one for {whose}"
    note = f"the joint rate takes the triggers' threshold to be {assumed_hz:.3g} Hz, {source}"
    return assumed_hz, [f"{note}; --far-threshold gives the true one"]


def with_rate(trigger: Trigger, burst: Burst, given_hz: float | None) -> tuple[Trigger, list[str]]:
    """With any note. ``given_hz`` is the user's threshold."""
    if not burst.far_hz:
        return trigger, ["it has no false-alarm rate of its own, and so gets no joint one"] * bool(given_hz)
    threshold_hz, notes = threshold_for(burst, given_hz)
    if burst.far_hz > threshold_hz:
        raise BadInput(f"the trigger's false-alarm rate, {burst.far_hz:.3g} Hz, is above --far-threshold; raise that")
    return trigger.model_copy(update={"far_hz": burst.far_hz, "far_threshold_hz": threshold_hz}), notes


def with_host(trigger: Trigger, host: Host | None, settings: Settings) -> Trigger:
    if not host:
        return trigger
    distance_mpc, error_mpc, cosmology = host.value, host.error, settings.injections.cosmology
    if host.is_redshift and host.value + host.error > HIGHEST_REDSHIFT:
        raise BadInput(f"the host's redshift, {host.value:g} +- {host.error:g}, is no galaxy's; check it")
    if host.is_redshift:
        distance_mpc, farther_mpc = (
            luminosity_distance_mpc(each, "Planck15" if cosmology == "none" else cosmology)
            for each in (host.value, host.value + host.error)
        )
        error_mpc = farther_mpc - distance_mpc
    return trigger.model_copy(update={"host_distance_mpc": distance_mpc, "host_distance_error_mpc": error_mpc or None})
