"""Faults that no single figure shows: a run that broke off, and air that a wave has raised."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import median

from mri_lra.phantom.handover import Checks, with_remark
from mri_lra.phantom.limits import BASELINE_COUNT
from mri_lra.phantom.measures import Measure
from mri_lra.phantom.reading import Reading
from mri_lra.phantom.status import Verdict

_SHORTEST_RUN = 0.75  # of the line's longest; chosen
_AIR_RISE = 1.5  # times the usual air; chosen: a lesser rise is for the SNR to judge
_EVENEST_AIR = 16.0  # mean over SD; derived: that of 64 independent channels' noise


def with_short_run(checks: Checks, reading: Reading, past: Sequence[Reading]) -> Checks:
    """Warn if the line had stability figures, and this run has none or is much shorter."""
    longest = max((one.stability.volumes for one in past if one.stability), default=0)
    volumes = reading.stability.volumes if reading.stability else 0
    if volumes >= _SHORTEST_RUN * longest:
        return checks
    found = f"stability figures from {volumes} volumes" if volumes else "no stability figures"
    reason = (
        f"the run may have broken off: it gives {found}, and this line had them from {longest} "
        "volumes; if that is intended, note a service in the limits"
    )
    return with_remark(checks, Verdict.WARN, reason)


def with_raised_air(checks: Checks, reading: Reading, past: Sequence[Reading]) -> Checks:
    """A wave of a few cycles passes for shading in the liquid, but lifts all of the air evenly.

    The rise is held to the limits of `stripes`. Without the line's past it can only warn.
    """
    stripes = next((check for check in checks if check.measure is Measure.STRIPES), None)
    if stripes is None or (level := reading.air_level) is None:
        return checks
    earlier = [one.air_level for one in past if one.air_level is not None][:BASELINE_COUNT]
    limits = {Verdict.FAIL: stripes.fail_above, Verdict.WARN: stripes.warn_above}
    if earlier and level > _AIR_RISE * (usual := median(earlier)):
        rise, cause = level - usual, f"and {usual:.1f}% is usual on this line"
    elif reading.air_scatter is not None and not reading.stability:  # a run's mean has even air
        rise, cause = level - _EVENEST_AIR * reading.air_scatter, "and is too even for noise"
        del limits[Verdict.FAIL]
    else:
        return checks
    for verdict, limit in limits.items():
        if limit is not None and rise > limit:
            reason = f"the air has {level:.1f}% of the signal, {cause}; a spike can cause that"
            return with_remark(checks, verdict, reason, Measure.STRIPES)
    return checks
