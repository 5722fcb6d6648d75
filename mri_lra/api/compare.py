"""Score one scan against a reference, matched through their geometry."""

from __future__ import annotations

from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np

from mri_lra._version import __version__
from mri_lra.api.inputs import Request
from mri_lra.core.announcing import announce
from mri_lra.core.geometry import mask_notices, mask_on
from mri_lra.core.notice import Notice
from mri_lra.core.progress import Progress
from mri_lra.core.threads import ordered_map, single_threaded_libraries, thread_count
from mri_lra.errors import InputError
from mri_lra.io import StrPath
from mri_lra.io.contents import Selectors
from mri_lra.quality.metrics.matching import pair_scans
from mri_lra.quality.metrics.pair import Score
from mri_lra.quality.metrics.scores import METRICS


@dataclass(frozen=True)
class Comparison:
    """Every metric by name. Slices are numbered as in the reference."""

    scores: dict[str, Score]
    voxels: int
    data_range: float
    slice_axis: int

    def overall(self) -> dict[str, float]:
        return {name: score.overall for name, score in self.scores.items()}

    def slices(self) -> list[tuple[int, int, dict[str, float]]]:
        """The volume, the index and the metrics of each slice that has a scored voxel."""
        tables = {n: s.per_slice.reshape(len(s.per_slice), -1) for n, s in self.scores.items()}
        return [
            (int(t), int(z), {name: float(table[z, t]) for name, table in tables.items()})
            for t, z in np.argwhere(np.isfinite(tables["mae"]).T)
        ]

    def summary(self, per_slice: bool) -> dict[str, Any]:
        """As JSON values, which have null for an infinite or undefined metric."""
        result = {
            "version": __version__,
            **_finite(self.overall()),
            "voxels": self.voxels,
            "data_range": self.data_range,
            "slice_axis": self.slice_axis,
        }
        if per_slice:
            rows = [{"volume": t, "slice": z, **_finite(found)} for t, z, found in self.slices()]
            return {**result, "slices": rows}
        return result


def compare_files(
    image: StrPath,
    reference: StrPath,
    *,
    series: Selectors = None,
    reference_series: Selectors = None,
    mask: StrPath | None = None,
    data_range: float | None = None,
    slice_axis: int | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
) -> Comparison:
    """Every metric of `image` against `reference`, which must hold the same voxel grid."""
    inputs = Request({"threads": threads})
    scan = inputs.scan(image, series=series)
    truth = inputs.scan(reference, series=reference_series)
    region = None if mask is None else inputs.scan(mask)
    inside = None if region is None else mask_on(region, truth)
    announce(*mask_notices(region, truth) if region else ())
    axis = truth.slice_axis if slice_axis is None else slice_axis
    try:
        pair = pair_scans(scan, truth, inside, axis, data_range)
        span = pair.data_range
    except InputError as error:
        raise InputError(f"{image} against {reference}: {error}") from None
    if scan.oriented != truth.oriented:
        text = "one image has no orientation, so the voxels were paired in their stored order."
        announce(Notice.warning("no-orientation", text))
    if pair.not_finite:
        text = f"{pair.not_finite} voxels are NaN or infinite in one image, and were left out."
        announce(Notice.warning("not-finite", text))
    scores = {}
    with single_threaded_libraries():
        found = ordered_map(lambda metric: metric(pair), METRICS.values(), thread_count(threads))
        for name, score in zip(METRICS, found, strict=True):
            scores[name] = score
            if progress:
                progress(len(scores), len(METRICS))
    return Comparison(scores, pair.voxels, span, axis)


def _finite(values: dict[str, float]) -> dict[str, float | None]:
    return {name: value if isfinite(value) else None for name, value in values.items()}
