"""Where one line takes over from another. A new baseline must not swallow a fault."""

from __future__ import annotations

from dataclasses import replace

from mri_lra.phantom.lines import method_text, same_setup
from mri_lra.phantom.measures import MEASURES, Family, Measure
from mri_lra.phantom.reading import Reading, scale_of
from mri_lra.phantom.records import LimitCheck
from mri_lra.phantom.status import Verdict

Checks = tuple[LimitCheck, ...]

_COLLAPSE = 100 / 3  # percent; chosen: a coil under a new name does not lose so much
# Chosen, in percent. Two estimates by the noise model differed by 9% on real repeats.
_MODEL_WARNS, _MODEL_FAILS = 10.0, 15.0


def with_remark(
    checks: Checks, verdict: Verdict, reason: str, measure: Measure = Measure.SNR
) -> Checks:
    """Raise one measure's check to `verdict`, if it is not worse already."""

    def raised(check: LimitCheck) -> LimitCheck:
        if check.measure is not measure or Verdict.worst((check.verdict, verdict)) != verdict:
            return check
        text = f"{check.reason}; {reason}" if check.verdict is verdict else reason
        return replace(check, verdict=verdict, reason=text)

    return tuple(map(raised, checks))


def _same_measurement(before: Reading, reading: Reading) -> bool:
    """Whether nothing but the way of reading a single scan's noise can keep two lines apart."""
    alike = same_setup(before, reading) and before.subject_key[1:] == reading.subject_key[1:]
    kept = all(getattr(before, x) == getattr(reading, x) for x in ("method", "phantom", "parts"))
    return alike and kept


def only_estimator_changed(before: Reading, reading: Reading) -> bool:
    """Whether `before` is a single scan of a version 1 history, whose line `reading` continues."""
    is_old = before.diameter is None  # every later reading of plain liquid has one
    return is_old and reading.map_snr is not None and _same_measurement(before, reading)


def with_previous_values(checks: Checks, before: Reading) -> Checks:
    """Beside a figure that has no baseline yet, give the one that the previous line ended on."""

    def beside(check: LimitCheck) -> LimitCheck:
        value = before.value(check.measure)
        if value is None or MEASURES[check.measure].family is Family.ARTEFACT:
            return check
        text = f"the previous line had {scale_of(check.measure, before).text(value)}"
        return replace(check, previous_line=value, reason=f"{check.reason}; {text}")

    return tuple(map(beside, checks))


def with_fall(checks: Checks, before: Reading, reading: Reading) -> Checks:
    """Compare the SNR with the previous line's, by the same estimator where that has changed."""
    if not before.snr or reading.snr is None:
        return checks
    like = only_estimator_changed(before, reading)
    fall = 100 * (1 - ((like and reading.map_snr) or reading.snr) / before.snr)
    if fall <= (_MODEL_WARNS if like else _COLLAPSE):
        return checks
    reason = (
        f"{'by the earlier estimator, ' * like}{fall:.0f}% below the {before.snr:.1f} of "
        f"{before.date}; if that is intended, note a service in the limits"
    )
    trusted = before.snr_comparable or not before.snr_doubt
    fails = trusted and fall > _MODEL_FAILS and _same_measurement(before, reading)
    return with_remark(checks, Verdict.FAIL if fails else Verdict.WARN, reason)


def with_lost_comparison(checks: Checks, before: Reading, reading: Reading, first: bool) -> Checks:
    """Warn where the protocol is unchanged and yet the line is new: a fault can cause that.

    A bottle or an element that stays missing warns every time, until a service is noted.
    """
    if not same_setup(before, reading) or before.own_rois != reading.own_rois:
        return checks
    if reading.parts < before.parts:
        cause = f"{reading.parts} of {before.parts} bottles or elements were found"
        cause += "; if that is intended, note a service in the limits"
    elif not first or only_estimator_changed(before, reading):
        return checks
    elif (reading.phantom, reading.parts) != (before.phantom, before.parts):
        cause = "the image shows another phantom than before"
    elif method_text(reading) != method_text(before):
        cause = f"the method is {method_text(reading)}, not {method_text(before)}"
    else:
        return checks
    reason = f"not compared with the earlier baseline, because {cause}"
    return with_remark(checks, Verdict.WARN, reason)
