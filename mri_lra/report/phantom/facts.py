"""A measurement in words, as the terminal, the page and the PDF all give it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from mri_lra.core.formatting import figure, ratio
from mri_lra.grouping.protocols import differing
from mri_lra.phantom.lines import setting_text
from mri_lra.phantom.measures import MAIN_MEASURES, MEASURES, Measure, Scale
from mri_lra.phantom.records import LimitCheck, QaResult, QaScan, Reading, Verdict, scale_of

_PHANTOMS = {"acr": "ACR phantom", "flood": "Flood phantom", "bottles": "Bottles"}
_UNSTATED = "not in the header"
_MOST_TELLING = 3


class FigureRow(NamedTuple):
    title: str
    value: str
    limits: str
    verdict: Verdict | None
    reason: str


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


def identity(reading: Reading) -> list[tuple[str, str]]:
    """What a signed record must state."""
    tesla = f"{reading.field_strength:g} T" if reading.field_strength else ""
    noise = reading.noise_series and f"noise scan {reading.noise_series}"
    phantom = _PHANTOMS.get(reading.phantom, "Phantom")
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


def figure_rows(scan: QaScan) -> Iterator[FigureRow]:
    reading = scan.reading
    for measure in Measure:
        scale = scale_of(measure, reading)
        if check := scan.check(measure):
            value, limits = scale.text(check.value), _limits(check, scale)
            yield FigureRow(scale.title, value, limits, check.verdict, check.reason)
        elif measure in reading.missing:
            yield FigureRow(
                scale.title, "–", "", None, f"not measurable: {reading.missing[measure]}"
            )
        if measure is Measure.SNR and reading.snr is not None:
            interval = interval_text(reading)
            yield FigureRow("95% interval", interval, "", None, f"by the {reading.method} method")
            levels = f"{figure(reading.signal, 4)} / {figure(reading.sigma)}"
            yield FigureRow("Signal / noise", levels, "", None, "the ROI's mean, and σ")
            if reading.normalised_snr is not None:
                basis = "for voxel size, bandwidth and scan time"
                yield FigureRow(
                    "Normalised SNR", figure(reading.normalised_snr, 4), "", None, basis
                )
        if measure is Measure.GHOSTING and reading.ghost_amplitude is not None:
            amplitude = scale.text(reading.ghost_amplitude)
            yield FigureRow("Ghost amplitude", amplitude, "", None, "without the noise floor")


def _limits(check: LimitCheck, scale: Scale) -> str:
    """The values that pass."""
    low = max((x for x in (check.warn_below, check.fail_below) if x is not None), default=None)
    high = min((x for x in (check.warn_above, check.fail_above) if x is not None), default=None)
    if low is not None and high is not None:
        digits = min(scale.decimals, 5)
        return f"{low:.{digits}f}–{high:.{digits}f}"
    if low is not None:
        return f"≥ {scale.text(low)}"
    return "no limit" if high is None else f"≤ {scale.text(high)}"


def concern_lines(scan: QaScan) -> Iterator[tuple[Verdict, str]]:
    for check in scan.concerns:
        scale = scale_of(check.measure, scan.reading)
        value = "" if check.value is None else f" {scale.text(check.value)}"
        yield check.verdict, f"{scale.title}{value}: {check.reason}."


def main_figures(reading: Reading) -> list[str]:
    return [scale_of(measure, reading).text(reading.value(measure)) for measure in MAIN_MEASURES]


def main_titles() -> list[str]:
    return [MEASURES[measure].scale.title for measure in MAIN_MEASURES]
