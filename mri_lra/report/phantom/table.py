"""The measurements as one CSV table, with the figures of the JSON."""

from __future__ import annotations

from typing import Any

from mri_lra.io.files.text import csv_text
from mri_lra.phantom.measures import Measure
from mri_lra.phantom.records import QaResult, QaScan
from mri_lra.report.phantom.facts import concern_lines, settings_text

_FIGURES = (
    *("date", "time", "site", "station", "serial", "manufacturer", "model", "field_strength"),
    *("software", "coil", "protocol", "series", "repeat_series", "noise_series", "phantom"),
    *("region", "element", "slice", "line", "verdict", "method", "snr", "ci_low", "ci_high"),
    *("snr_baseline", "normalised_snr", "signal", "sigma", "uniformity", "ghosting"),
    *("ghost_amplitude", "centre_frequency", "transmit_gain", "transmit_gain_unit"),
)
_COLUMNS = (
    *dict.fromkeys((*_FIGURES, *map(str, Measure))),
    *(f"{measure}_verdict" for measure in Measure),
    *("reasons", "notes", "settings"),
)


def qa_csv(result: QaResult) -> str:
    rows = map(_row, result.scans)
    return csv_text(_COLUMNS, ([row.get(column) for column in _COLUMNS] for row in rows))


def _row(scan: QaScan) -> dict[str, Any]:
    snr = scan.check(Measure.SNR)
    return {
        **scan.summary(),
        **{f"{check.measure}_verdict": check.verdict for check in scan.checks},
        "snr_baseline": snr and snr.reference,
        "reasons": " ".join(text for _, text in concern_lines(scan)),
        "notes": " ".join(scan.notes),
        "settings": settings_text(scan.reading),
    }
