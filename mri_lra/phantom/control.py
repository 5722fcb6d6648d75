"""The control chart of one figure: its baseline, and each value's verdict against the limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import islice
from statistics import fmean, median

from mri_lra.phantom.limits import Limits
from mri_lra.phantom.measures import MEASURES, Family, Limit, Measure, Scale, Source
from mri_lra.phantom.reading import Reading, scale_of
from mri_lra.phantom.records import LimitCheck
from mri_lra.phantom.status import Verdict

_DRIFT_SPAN = 5  # measurements; chosen, so that two odd weeks do not move their median
_WEEK = timedelta(days=7)

Remark = tuple[Verdict, str]


@dataclass(frozen=True)
class _Entry:
    """An earlier value. Only a `sound` one may join the baseline."""

    when: datetime
    value: float
    scatter: float
    sound: bool


class ControlChart:
    """Judges the readings of one line in order of time, each against those before it."""

    def __init__(self, measure: Measure, limits: Limits) -> None:
        self._measure, self._limits = measure, limits
        self._entries: list[_Entry] = []

    def add(self, reading: Reading, spoilt: bool = False) -> LimitCheck | None:
        """The reading's check; None if it lacks this figure and need not have it.

        A `spoilt` reading is judged, but joins no baseline.
        """
        measure, value = self._measure, reading.value(self._measure)
        rule = MEASURES[measure]
        if value is None:
            if measure not in reading.missing:
                return None
            # Masked air hides ghosts every week; that is no fault unless it is new.
            if measure is not Measure.SNR and rule.family is Family.IMAGE and not self._entries:
                return None
            limit = self._limits.limit(measure, reading)
            if rule.family is Family.ARTEFACT and limit == Limit():  # the site has switched it off
                return None
            reason = f"not measurable: {reading.missing[measure]}"
            return LimitCheck(
                measure=measure, value=None, verdict=Verdict.WARN, reason=reason, judged=False
            )
        when = reading.when
        # Readings with one and the same time have no order, so neither is the other's past.
        past = [entry for entry in self._entries if when and entry.when < when]
        scatter = 100 * reading.snr_scatter if measure is Measure.SNR else 0
        count = self._limits.baseline_count(reading)
        first = list(islice((entry for entry in past if entry.sound), count))
        # A fault that adds noise must not widen its own limits.
        usual_scatter = fmean(entry.scatter for entry in first) if first else scatter
        limit, scale = (
            self._limits.limit(measure, reading, usual_scatter),
            scale_of(measure, reading),
        )

        check = LimitCheck(
            measure=measure,
            value=value,
            verdict=Verdict.PASS,
            reason="",
            fail_below=limit.minimum,
            fail_above=limit.maximum,
            warn_below=limit.warn_minimum,
            warn_above=limit.warn_maximum,
        )
        remarks, sound = list(_against_levels(value, limit, scale)), True
        judged = bool(remarks) or not rule.has_baseline
        if measure is Measure.FREQUENCY and past and when:
            # A magnet's field decays steadily, so it is the weekly step that is limited.
            weeks = max((when - past[-1].when) / _WEEK, 1)
            warn, fail = (x and round(x * weeks, 1) for x in (limit.warn, limit.fail))
            limit = replace(limit, warn=warn, fail=fail)
            reference, name = past[-1].value, "the measurement before"
        elif limit.baseline is not None:
            reference, name = limit.baseline, _set_baseline_name(limit.baseline, scale)
        elif first and rule.has_baseline:
            reference = fmean(entry.value for entry in first)
            name = f"the baseline of {scale.text(reference)}"
            if len(first) < count:
                name += f" (from {len(first)} of {count} measurements)"
        else:
            reference, name = None, ""
        if reference is not None:
            both_ways = measure is Measure.SNR or not scale.bad
            check = _with_bounds(check, reference, limit, scale, both_ways)
            remarks.append(_against_reference(value, reference, name, limit, scale, both_ways))
            sound = remarks[-1][0] is Verdict.PASS
            judged |= any(size is not None for size in (limit.warn, limit.fail, limit.drift))
            recent = [*(entry.value for entry in past[1 - _DRIFT_SPAN :]), value]
            remarks += _drift(recent, reference, limit, scale, both_ways)
        elif rule.has_baseline:
            remarks.append(_without_reference(reading, measure, bool(remarks)))
        if measure is Measure.SNR and reading.map_snr is not None:
            remarks = _allowing_for_estimator(remarks, value, reading.map_snr, limit, scale)
        if measure is Measure.SNR and reading.snr_doubt:
            remarks.append((Verdict.WARN, reading.snr_doubt))
            sound &= reading.snr_comparable
        verdict = Verdict.worst(verdict for verdict, _ in remarks)
        if when:
            self._entries.append(_Entry(when, value, scatter, sound and not spoilt))
        reasons = [text for level, text in remarks if level is verdict]
        reason = "; ".join(reasons) or "it has no limit"
        return _with_sources(replace(check, verdict=verdict, reason=reason, judged=judged), limit)


def _with_sources(check: LimitCheck, limit: Limit) -> LimitCheck:
    """A bound is either one of the fixed levels, or a distance from the baseline."""

    def sources(change: str, **bounds: float | None) -> str:
        found = (
            limit.sources.get(level, Source.DEFAULT)
            if bound == getattr(limit, level)
            else limit.sources.get(change, Source.BASELINE)
            for level, bound in bounds.items()
            if bound is not None
        )
        return ", ".join(dict.fromkeys(found))

    return replace(
        check,
        warn_source=sources("warn", warn_minimum=check.warn_below, warn_maximum=check.warn_above),
        fail_source=sources("fail", minimum=check.fail_below, maximum=check.fail_above),
    )


def _against_levels(value: float, limit: Limit, scale: Scale) -> Iterator[Remark]:
    if limit.minimum is not None and value < limit.minimum:
        yield Verdict.FAIL, f"below the minimum of {scale.text(limit.minimum)}"
    elif limit.maximum is not None and value > limit.maximum:
        yield Verdict.FAIL, f"above the maximum of {scale.text(limit.maximum)}"
    elif limit.warn_minimum is not None and value < limit.warn_minimum:
        yield Verdict.WARN, f"below the warning level of {scale.text(limit.warn_minimum)}"
    elif limit.warn_maximum is not None and value > limit.warn_maximum:
        yield Verdict.WARN, f"above the warning level of {scale.text(limit.warn_maximum)}"
    else:
        if limit.maximum is None and limit.warn_maximum is not None:
            yield Verdict.PASS, f"within the warning level of {scale.text(limit.warn_maximum)}"
        if limit.minimum is not None:
            yield Verdict.PASS, f"meets the minimum of {scale.text(limit.minimum)}"
        if limit.maximum is not None:
            yield Verdict.PASS, f"within the maximum of {scale.text(limit.maximum)}"


def _fixed_failures(value: float, limit: Limit, scale: Scale) -> list[Remark]:
    remarks = list(_against_levels(value, limit, scale))
    if limit.baseline is not None:
        name = _set_baseline_name(limit.baseline, scale)
        remarks.append(_against_reference(value, limit.baseline, name, limit, scale, True))
    return [remark for remark in remarks if remark[0] is Verdict.FAIL]


def _set_baseline_name(baseline: float, scale: Scale) -> str:
    return f"the set baseline of {scale.text(baseline)}"


def _allowing_for_estimator(
    remarks: list[Remark], snr: float, map_snr: float, limit: Limit, scale: Scale
) -> list[Remark]:
    """A fixed limit may be meant for the earlier estimator. If that meets it, it only warns."""
    if _fixed_failures(map_snr, limit, scale):
        return remarks
    excused = _fixed_failures(snr, limit, scale)
    advice = f"the earlier estimator's {scale.text(map_snr)} meets it, so set that limit anew"
    return [(Verdict.WARN, f"{one[1]}; {advice}") if one in excused else one for one in remarks]


def _without_reference(reading: Reading, measure: Measure, has_levels: bool) -> Remark:
    if reading.date:
        return Verdict.PASS, f"{'' if has_levels else 'no fixed limit, and '}no baseline yet"
    # An SNR that was compared with nothing at all has not passed anything.
    unjudged = measure is Measure.SNR and not has_levels
    return Verdict.WARN if unjudged else Verdict.PASS, "no date, so no comparison with a baseline"


def _against_reference(
    value: float, reference: float, name: str, limit: Limit, scale: Scale, both_ways: bool
) -> Remark:
    """A change for the better never fails. In SNR it warns: a filter may have been switched on."""
    change = scale.change(value, reference)
    worse = change * scale.bad >= 0
    text = f"{scale.change_text(change)} {'below' if change < 0 else 'above'} {name}"
    if limit.fail is not None and worse and abs(change) > limit.fail:
        return Verdict.FAIL, f"{text}, and the limit is {scale.change_text(limit.fail, 'g')}"
    if limit.warn is not None and (worse or both_ways) and abs(change) > limit.warn:
        return Verdict.WARN, f"{text}, and {scale.change_text(limit.warn, 'g')} warns"
    return Verdict.PASS, text


def _drift(
    recent: Sequence[float], reference: float, limit: Limit, scale: Scale, both_ways: bool
) -> Iterator[Remark]:
    if limit.drift is None or len(recent) < _DRIFT_SPAN:
        return
    change, latest = (scale.change(value, reference) for value in (median(recent), recent[-1]))
    # Once the latest value is back near the baseline, the drift is over.
    lasting = latest * change > 0 and abs(latest) > limit.drift / 2
    if lasting and abs(change) > limit.drift and (both_ways or change * scale.bad > 0):
        side = "below" if change < 0 else "above"
        yield (
            Verdict.WARN,
            f"drift: the median of the last {_DRIFT_SPAN} lies {scale.change_text(change)} {side} "
            f"the baseline, and {scale.change_text(limit.drift, 'g')} warns",
        )


def _with_bounds(
    check: LimitCheck, reference: float, limit: Limit, scale: Scale, both_ways: bool
) -> LimitCheck:
    """Add the bounds that the limits on change set, where they are the tighter ones."""

    def bound(level: float | None, size: float | None, side: int, applies: bool) -> float | None:
        moved = scale.moved(reference, side * size) if size is not None and applies else None
        bounds = [value for value in (level, moved) if value is not None]
        return (max if side < 0 else min)(bounds, default=None)

    return replace(
        check,
        reference=reference,
        warn_below=bound(check.warn_below, limit.warn, -1, both_ways or scale.bad < 0),
        warn_above=bound(check.warn_above, limit.warn, +1, both_ways or scale.bad > 0),
        fail_below=bound(check.fail_below, limit.fail, -1, scale.bad <= 0),
        fail_above=bound(check.fail_above, limit.fail, +1, scale.bad >= 0),
    )
