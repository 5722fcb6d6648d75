"""The measurements as one CSV table: a row per ROI and method, then per slice and volume."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mri_lra.io.files.text import csv_text
from mri_lra.quality.results import SnrResult, StackSnr

COLUMNS = (
    *("stack", "method", "roi", "slice", "volume", "snr", "ci_low", "ci_high", "reason"),
    *("mean", "sigma", "coils", "voxels", "noise_samples", "apparent_snr", "warnings"),
    *("other_roi", "cnr"),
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
