"""Give every reading its verdicts. They are never stored, so new limits apply to old readings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from mri_lra.core.notice import Notice
from mri_lra.phantom import handover
from mri_lra.phantom.control import ControlChart
from mri_lra.phantom.limits import Limits, Service
from mri_lra.phantom.lines import changes, current, into_lines, predecessor
from mri_lra.phantom.measures import MAIN_MEASURES, Measure
from mri_lra.phantom.reading import Reading, scale_of
from mri_lra.phantom.records import LeftOut, LimitCheck, QaResult, QaScan, Unmeasured
from mri_lra.phantom.status import Verdict
from mri_lra.phantom.unmeasured import bears_on
from mri_lra.phantom.unusual import with_raised_air, with_short_run

_DEAD_SHARE = 10.0  # percent of the median element; chosen


def judge(
    given: Sequence[Reading] | None,
    stored: Sequence[Reading],
    limits: Limits,
    new: Collection[str] = (),
    left_out: Sequence[LeftOut] = (),
    unmeasured: Sequence[Unmeasured] = (),
) -> QaResult:
    """Judge the `given` readings among the `stored` ones, or all stored ones if `given` is None.

    `new` has the keys of those that the history did not hold before.
    """
    # The history is never rewritten, yet a fault that it missed must not pass again.
    faulty = [one for one in given or () if _artefact_verdict(one, limits) is not Verdict.PASS]
    unscreened = {one.key for one in stored if not one.artefacts}
    readings = current([*(r for r in faulty if r.key in unscreened), *stored, *(given or ())])
    lines = into_lines(readings)
    judged = {
        number: tuple(
            _beside_unmeasured(one, unmeasured) for one in _judge_line(line, number, lines, limits)
        )
        for number, line in enumerate(lines, 1)
    }
    by_key = {scan.reading.key: scan for line in judged.values() for scan in line}
    wanted = {reading.subject_key for reading in (readings if given is None else given)}
    scans = [
        replace(
            by_key.get(one.key) or _beside_unmeasured(_judge_undated(one, limits), unmeasured),
            new=one.key in new,
        )
        for one in readings
        if wanted & {one.subject_key, (one.repeat_fingerprint, *one.subject_key[1:])}
    ]
    afresh = {reading.key: reading for reading in given or ()}
    scans = [_beside_remeasurement(scan, afresh.get(scan.reading.key)) for scan in scans]
    touched = {scan.line for scan in scans}
    shown = {number: line for number, line in judged.items() if number in touched}
    return QaResult(
        scans=tuple(scans), left_out=tuple(left_out), lines=shown, unmeasured=tuple(unmeasured)
    )


def _artefact_verdict(reading: Reading, limits: Limits, past: Sequence[Reading] = ()) -> Verdict:
    sought = (measure for measure in Measure if measure in reading.artefacts)
    checks = (ControlChart(measure, limits).add(reading) for measure in sought)
    judged = with_raised_air(tuple(filter(None, checks)), reading, past)
    return Verdict.worst(check.verdict for check in judged)


def _beside_unmeasured(scan: QaScan, unmeasured: Sequence[Unmeasured]) -> QaScan:
    """A measurement whose repeat gave no reading is no clean week."""
    if not (names := [one.name for one in unmeasured if bears_on(one, scan.reading)]):
        return scan
    reason = f"{names[0]}, which may belong to this measurement, gave no reading"
    return replace(scan, checks=handover.with_remark(scan.checks, Verdict.WARN, reason))


def _beside_remeasurement(scan: QaScan, afresh: Reading | None) -> QaScan:
    """The history is never rewritten, so an edited ROI must not seem to have changed nothing."""
    if afresh is None:
        return scan
    figures = []
    for measure in MAIN_MEASURES:
        if measure is Measure.SNR and afresh.noise_estimator != scan.reading.noise_estimator:
            continue
        scale = scale_of(measure, afresh)
        if (text := scale.text(afresh.value(measure))) != scale.text(scan.reading.value(measure)):
            figures.append(f"{scale.title} {text}")
    if not figures:
        return scan
    note = (
        f"These are the figures that the history already held. This run measured "
        f"{', '.join(figures)}. To keep those, rename the ROI or start a new history."
    )
    return replace(scan, notes=(*scan.notes, Notice.note("remeasured", note)))


def _charts(limits: Limits) -> list[ControlChart]:
    return [ControlChart(measure, limits) for measure in Measure]


def _checks(
    charts: Sequence[ControlChart], reading: Reading, limits: Limits, past: Sequence[Reading] = ()
) -> tuple[LimitCheck, ...]:
    """`past` has the line's earlier readings since the last service."""
    spoilt = _artefact_verdict(reading, limits, past) is Verdict.FAIL
    added = (chart.add(reading, spoilt) for chart in charts)
    checks = tuple(_name_element_fault(check) for check in added if check)
    return with_short_run(with_raised_air(checks, reading, past), reading, past)


def _name_element_fault(check: LimitCheck) -> LimitCheck:
    if check.measure is not Measure.ELEMENT_SHARE or check.verdict is Verdict.PASS:
        return check
    state = "dead" if (check.value or 0) < _DEAD_SHARE else "weak"
    return replace(check, reason=f"the element is {state}: {check.reason}")


def _judge_undated(reading: Reading, limits: Limits) -> QaScan:
    note = f"It is in no trend and has no place in the order, because {reading.date_problem}."
    checks = _checks(_charts(limits), reading, limits)
    return QaScan(
        reading=reading, checks=checks, notes=(Notice.note("undated", note), *reading.notes)
    )


def _judge_line(
    line: Sequence[Reading], number: int, lines: Sequence[Sequence[Reading]], limits: Limits
) -> Iterator[QaScan]:
    charts, service = _charts(limits), limits.last_service(line[0])
    times, before = Counter(reading.when for reading in line), predecessor(line[0], lines)
    earlier = next((one for one in lines if any(other is before for other in one)), ())
    resumed = next((one.date for one in earlier if str(one.date) >= str(line[0].date)), None)
    fell, start = False, 0
    for place, reading in enumerate(line):
        notes, restarts = [], (latest := limits.last_service(reading)) is not service
        if restarts and latest:
            charts, service, start = _charts(limits), latest, place
            notes.append(Notice.note("serviced", _about_service(latest)))
        past = [one for one in line[start:place] if one.when != reading.when]
        checks = _checks(charts, reading, limits, past)
        if before and place == 0:
            text = (
                f"This starts a new line, with a baseline of its own. Changed since "
                f"{before.date}: {'; '.join(changes(before, reading))}."
            )
            if handover.only_estimator_changed(before, reading):
                text += (
                    f" The earlier estimator gives {reading.map_snr:.1f} for this scan. Set any "
                    "fixed SNR baseline or minimum in your limits anew."
                )
            notes.append(Notice.note("new-line", text))
        if before and limits.last_service(before) is latest:
            checks = handover.with_lost_comparison(checks, before, reading, first=place == 0)
            # A fall is not forgotten after a week, unless the earlier line is seen to go on.
            if place == 0 or (fell and not (resumed and resumed <= str(reading.date))):
                compared = handover.with_fall(checks, before, reading)
                checks, fell = compared, compared != checks
        if before and place == 0:
            checks = handover.with_previous_values(checks, before)
        changed = _changes_within_line(line[place - 1], reading) if place else ()
        notes += (Notice.note("setup-changed", text) for text in changed)
        doubts = _about_identity(reading, times[reading.when], first=place == 0)
        notes += (Notice.note("identity-doubtful", text) for text in doubts)
        yield QaScan(
            reading=reading,
            checks=checks,
            line=number,
            starts_baseline=restarts,
            notes=(*notes, *reading.notes),
        )


def _changes_within_line(before: Reading, reading: Reading) -> Iterator[str]:
    """What keeps the line, and yet may explain a step in it."""
    if before.software != reading.software:
        yield f"The software has changed from {before.software or 'an unknown version'}."
    if before.protocol != reading.protocol:
        yield f"The protocol was named {before.protocol} before; its settings are the same."
    if before.made_by != reading.made_by and before.made_by and reading.made_by:
        yield f"It was measured by mri-lra {reading.made_by}, the one before by {before.made_by}."


def _about_service(service: Service) -> str:
    why = f" ({service.note})" if service.note else ""
    return f"A new baseline starts here, after the service of {service.scope.since:%Y-%m-%d}{why}."


def _about_identity(reading: Reading, simultaneous: int, first: bool) -> Iterator[str]:
    if simultaneous > 1:
        yield (
            f"{simultaneous} measurements carry this same date and time, perhaps an anonymiser's. "
            "Their order is unknown, so they are not compared with one another."
        )
    if reading.date_problem:
        yield f"The date may not be the true one: {reading.date_problem}."
    if first and not (reading.serial or reading.station):
        yield "The header names no scanner, so all scanners of this model count as one."


def idle_scopes(limits: Limits, readings: Sequence[Reading]) -> Iterator[str]:
    """The labels of the rules and services that select no reading, perhaps by a misspelling."""
    for scope in (*(rule.scope for rule in limits.rules), *(one.scope for one in limits.services)):
        if scope.patterns and not any(map(scope.selects, readings)):
            wanted = ", ".join(f"{key} {value!r}" for key, value in scope.patterns.items())
            yield f"{scope.label} ({wanted})"
