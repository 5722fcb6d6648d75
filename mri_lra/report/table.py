"""SNR and QA measurements as CSV tables, with the figures of the JSON."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mri_lra.io.files.text import csv_text
from mri_lra.phantom.measures import MEASURES, Family, Measure
from mri_lra.phantom.records import QaResult, QaScan
from mri_lra.quality.results import SnrResult, StackSnr
from mri_lra.report.phantom.facts import concern_lines, settings_text

COLUMNS = (
    *("stack", "method", "roi", "slice", "volume", "snr", "ci_low", "ci_high", "reason"),
    *("mean", "sigma", "coils", "voxels", "noise_samples", "apparent_snr", "warnings"),
    *("other_roi", "cnr"),
)
_QA_FIGURES = (
    *("date", "time", "site", "station", "serial", "manufacturer", "model", "field_strength"),
    *("software", "coil", "protocol", "series", "repeat_series", "noise_series", "phantom"),
    *("region", "element", "slice", "line", "verdict", "method", "snr", "ci_low", "ci_high"),
    *("snr_baseline", "normalised_snr", "signal", "sigma", "uniformity", "ghosting"),
    *("ghost_amplitude", "centre_frequency", "transmit_gain", "transmit_gain_unit"),
)
# A spreadsheet may count columns, so those of later measures follow the first ones.
_FIRST_MEASURES = [m for m in Measure if MEASURES[m].family in (Family.IMAGE, Family.HEADER)]
_QA_COLUMNS = tuple(
    dict.fromkeys(
        (
            *(*_QA_FIGURES, *map(str, _FIRST_MEASURES)),
            *(f"{measure}_verdict" for measure in _FIRST_MEASURES),
            *("reasons", "notes", "settings", "status", "noise_estimator"),
            *map(str, Measure),
            *(f"{measure}_verdict" for measure in Measure),
        )
    )
)


def measurements_csv(result: SnrResult) -> str:
    rows = (row for stack in result.stacks for row in _rows(stack))
    return csv_text(COLUMNS, ([row.get(column) for column in COLUMNS] for row in rows))


def _rows(stack: StackSnr) -> Iterator[dict[str, Any]]:
    yield from ({**m.summary(), "warnings": " ".join(m.warnings)} for m in stack.measurements)
    for contrast in stack.contrasts:
        yield {**contrast.summary(), "stack": stack.name, "other_roi": contrast.other}
    for item in stack.measurements:
        names = {"stack": item.stack, "method": item.method, "roi": item.roi}
        for along, points in (("slice", item.by_slice), ("volume", item.by_volume)):
            if len(points) > 1:
                yield from ({**names, **point.summary(), along: point.index} for point in points)


def qa_csv(result: QaResult) -> str:
    rows = map(_qa_row, result.scans)
    return csv_text(_QA_COLUMNS, ([row.get(column) for column in _QA_COLUMNS] for row in rows))


def _qa_row(scan: QaScan) -> dict[str, Any]:
    snr = scan.check(Measure.SNR)
    return {
        **scan.summary(),
        **{str(measure): scan.reading.value(measure) for measure in Measure},
        **{f"{check.measure}_verdict": check.verdict for check in scan.checks},
        "snr_baseline": snr and snr.reference,
        "reasons": " ".join(text for _, text in concern_lines(scan)),
        "notes": " ".join(scan.notes),
        "settings": settings_text(scan.reading),
    }
