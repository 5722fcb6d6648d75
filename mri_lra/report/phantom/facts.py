"""A measurement in words, as the terminal, the page and the PDF all give it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from mri_lra.core.formatting import figure, ratio
from mri_lra.core.table import Column, Table
from mri_lra.grouping.protocols import differing
from mri_lra.phantom.lines import method_text, setting_text
from mri_lra.phantom.measures import MAIN_MEASURES, MEASURES, Family, Measure, Scale
from mri_lra.phantom.reading import Reading, scale_of
from mri_lra.phantom.records import LimitCheck, QaResult, QaScan, Unmeasured, figure_text
from mri_lra.phantom.status import Status

_PHANTOMS = {"acr": "ACR phantom", "flood": "Flood phantom", "bottles": "Bottles"}
_UNSTATED = "not in the header"
_MOST_TELLING = 3
_MOST_SPIKES = 40
_MOST_DECIMALS = 5


class FigureRow(NamedTuple):
    """A row without a status only informs."""

    title: str
    value: str
    reason: str
    status: Status | None = None
    warns: str = ""
    fails: str = ""


FIGURE_COLUMNS = {
    "title": Column("Figure", attrgetter("title")),
    "value": Column("Value", attrgetter("value"), "number"),
    "warns": Column("Warns", attrgetter("warns")),
    "fails": Column("Fails", attrgetter("fails")),
    "status": Column("Verdict", lambda row: row.status or ""),
    "reason": Column("Reason", attrgetter("reason")),
}
STABILITY_COLUMNS = {
    str(measure): Column(rule.scale.title, partial(figure_text, measure), "number")
    for measure, rule in MEASURES.items()
    if rule.family is Family.STABILITY
}


def scan_word(scan: QaScan, result: QaResult) -> str:
    """The scan's status, and for a failure that no longer decides the run's verdict, that too."""
    is_old = scan.status is Status.FAIL and not result.is_current(scan)
    return f"{scan.status} (old)" if is_old else scan.status


def unmeasured_word(item: Unmeasured) -> str:
    return item.status if item.current else f"{item.status} (old)"


def unmeasured_when(item: Unmeasured) -> str:
    return f"after {item.after}" if item.after and not item.unreadable else when_text(item.header)


def unmeasured_label(item: Unmeasured) -> str:
    age = "" if item.current else " (old)"
    return f"{item.header.scanner}, {unmeasured_when(item)}, {item.name}{age}"


def unmeasured_text(item: Unmeasured) -> str:
    remedy = "Export it again" if item.unreadable else "Scan the phantom again"
    return f"{item.name} gave no reading: {item.reason}. {remedy}. This sheet is no pass."


def unmeasured_to_sign(result: QaResult) -> list[Unmeasured]:
    """An old one has a sheet only if it falls among the days of this run's measurements."""
    first = min((scan.date for scan in result.scans if scan.date), default="")
    return [g for g in result.unmeasured if g.current or (g.header.date or g.after or "") >= first]


def run_line(result: QaResult) -> str:
    return f"The whole run: {result.status}. {result.tally}"


def when_text(reading: Reading) -> str:
    return f"{reading.date} {(reading.time or '')[:5]}".strip() if reading.date else "no date"


def interval_text(reading: Reading) -> str:
    return "–" if reading.snr is None else f"{ratio(reading.ci_low)}–{ratio(reading.ci_high)}"


def setup_heading(reading: Reading, result: QaResult) -> str:
    """The scanner, coil and protocol, with the settings that tell it from others of that name."""

    def names(one: Reading) -> tuple[str, ...]:
        return one.scanner, one.coil, one.protocol

    undated = (scan for scan in result.scans if scan.line is None)
    firsts = (scan.reading for scan in (*(line[0] for line in result.lines.values()), *undated))
    namesakes = [one.settings for one in firsts if names(one) == names(reading)]
    own = next((one for one in namesakes if not differing(one, reading.settings)), reading.settings)
    telling = dict.fromkeys(name for other in namesakes for name in differing(own, other))
    settings = [f"{name} {setting_text(own.get(name))}" for name in telling][:_MOST_TELLING]
    return " · ".join(filter(None, (*names(reading), *settings)))


def heading(reading: Reading, result: QaResult) -> str:
    return " · ".join(filter(None, (setup_heading(reading, result), reading.part)))


def unmeasured_identity(item: Unmeasured) -> list[tuple[str, str]]:
    facts = dict(identity(item.header))
    del facts["Measured"]
    if not item.header.date:
        facts["Date"] = f"{unmeasured_when(item).capitalize()}: {item.header.date_problem}"
    return [(name, text) for name, text in facts.items() if text != _UNSTATED]


def identity(reading: Reading) -> list[tuple[str, str]]:
    """What a signed record must state."""
    tesla = f"{reading.field_strength:g} T" if reading.field_strength else ""
    noise = reading.noise_series and f"noise scan {reading.noise_series}"
    phantom = _PHANTOMS.get(reading.phantom, "Phantom")
    if reading.phantom == "acr" and reading.diameter:
        phantom += f" of {reading.diameter:.0f} mm"
    facts = {
        "Date": when_text(reading) if reading.date else f"None: {reading.date_problem}",
        "Site": reading.site,
        "Station": reading.station,
        "Serial number": reading.serial,
        "Scanner": " ".join(filter(None, (reading.manufacturer, reading.model, tesla))),
        "Software": reading.software,
        "Coil": reading.coil,
        "Protocol": reading.protocol,
        "Series": "; ".join(filter(None, (reading.series, reading.repeat_series, noise))),
        "Measured": ", ".join(filter(None, (phantom, reading.part, f"slice {reading.slice + 1}"))),
    }
    return [(name, text or _UNSTATED) for name, text in facts.items()]


def settings_text(reading: Reading) -> str:
    return "; ".join(f"{name} {setting_text(value)}" for name, value in reading.settings.items())


def figure_table(scan: QaScan) -> Table:
    return Table(FIGURE_COLUMNS, list(_figure_rows(scan)))


def _figure_rows(scan: QaScan) -> Iterator[FigureRow]:
    reading, clean = scan.reading, []
    for measure in Measure:
        scale, check = scale_of(measure, reading), scan.check(measure)
        if check and MEASURES[measure].family is Family.ARTEFACT and check.status is Status.PASS:
            clean.append(f"{scale.title.lower()} {scale.text(check.value)}")
        elif check:
            yield _checked_row(check, scale)
        elif measure in reading.missing:
            yield FigureRow(scale.title, "–", f"not measurable: {reading.missing[measure]}")
        if measure is Measure.SNR and reading.snr is not None:
            yield FigureRow("95% interval", interval_text(reading), method_text(reading))
            levels = f"{figure(reading.signal, 4)} / {figure(reading.sigma)}"
            yield FigureRow("Signal / noise", levels, "the ROI's mean, and σ")
            if reading.normalised_snr is not None:
                basis = "for voxel size, bandwidth and scan time"
                yield FigureRow("Normalised SNR", figure(reading.normalised_snr, 4), basis)
        if measure is Measure.GHOSTING and reading.ghost_amplitude is not None:
            amplitude = scale.text(reading.ghost_amplitude)
            yield FigureRow("Ghost amplitude", amplitude, "without the noise floor")
    if clean:
        yield FigureRow("Artefacts within limits", "", ", ".join(clean))


def _checked_row(check: LimitCheck, scale: Scale) -> FigureRow:
    return FigureRow(
        scale.title,
        scale.text(check.value),
        check.reason,
        check.status,
        _bounds(check.warn_below, check.warn_above, check.warn_source, scale),
        _bounds(check.fail_below, check.fail_above, check.fail_source, scale),
    )


def _bounds(low: float | None, high: float | None, source: str, scale: Scale) -> str:
    """The values that cross a limit, and on a second line where the limit comes from."""
    digits, unit = min(scale.decimals, _MOST_DECIMALS), "%" * (scale.unit == "%")
    sides = (("<", low), (">", high))
    bounds = [f"{sign}\xa0{x:.{digits}f}{unit}" for sign, x in sides if x is not None]
    return f"{', '.join(bounds)}\n{source}" if bounds else "–"


def remarks(scan: QaScan) -> Iterator[tuple[str, str]]:
    """What stands under the figures, each with its label."""
    reading = scan.reading
    if means := reading.roi_means:
        yield "ROI means", "; ".join(f"{name}: {figure(mean, 5)}" for name, mean in means.items())
    if run := reading.stability:
        first, width = run.first_volume + 1, run.roi_width
        extent = f"Volumes {first} to {first + run.volumes - 1}"
        yield "Stability", f"{extent}, in {run.roi_voxels} voxels of a {width}×{width} ROI."
    if spikes := spikes_text(reading):
        yield "Spikes", spikes
    if scan.notes:
        yield "Notes", " ".join(scan.notes)


def spikes_text(reading: Reading) -> str:
    spikes = reading.stability.spikes if reading.stability else ()
    places = [f"volume {one.volume + 1} slice {one.slice + 1}" for one in spikes[:_MOST_SPIKES]]
    if (more := len(spikes) - _MOST_SPIKES) > 0:
        places.append(f"and {more} more, which the JSON lists")
    return f"Counted from 1: {', '.join(places)}." if places else ""


def concern_lines(scan: QaScan, unjudged: bool = False) -> Iterator[tuple[Status, str]]:
    """The checks that warn or fail, and if asked those that keep the scan from being judged."""
    for check in scan.checks:
        counts = MEASURES[check.measure].family is not Family.HEADER
        if check in scan.concerns or (unjudged and counts and not check.judged):
            scale = scale_of(check.measure, scan.reading)
            value = "" if check.value is None else f" {scale.text(check.value)}"
            where = f" {spikes_text(scan.reading)}" if check.measure is Measure.SPIKES else ""
            yield check.status, f"{scale.title}{value}: {check.reason}.{where}"


def main_figures(reading: Reading) -> list[str]:
    return [scale_of(measure, reading).text(reading.value(measure)) for measure in MAIN_MEASURES]


def main_titles() -> list[str]:
    return [MEASURES[measure].scale.title for measure in MAIN_MEASURES]
