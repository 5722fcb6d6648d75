"""The figures and the report of a task's stacks, taken while their voxels are in memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from mri_lra.api.inputs import Request
from mri_lra.api.reporting import Report, assess, harm_found
from mri_lra.core.notice import Notice
from mri_lra.core.outcome import refusal
from mri_lra.core.scan import Scan
from mri_lra.denoising.family import Denoised
from mri_lra.denoising.record import Record
from mri_lra.grouping.protocols import protocol_label
from mri_lra.io.contents import Contents
from mri_lra.quality.results import StackSnr, conclusion_of

_LEAST_SNR = 1.5  # Chosen: pure noise reads up to about this.


class _RowFields(TypedDict, total=False):
    """The fields of a `ScanResult` that come from the voxels and the record."""

    protocol: str | None
    slices: int
    volumes: int
    snr: float | None
    ci_low: float | None
    ci_high: float | None
    snr_method: str | None
    lost_detail: bool | None
    verdict: str | None
    advice: str | None
    advice_reason: str | None
    advice_action: str | None
    warnings: tuple[Notice, ...]
    concerns: tuple[Notice, ...]
    anchor: str | None
    sigma: float
    coils: float
    method: str
    mode: str
    seconds: float


class Assessments:
    """Watches a run, and keeps for each stack what its row of the summary will say."""

    def __init__(
        self, protocol: str | None, contents: Contents, report: Report | None, request: Request
    ) -> None:
        self._protocol = protocol
        self._report, self._request = report, request
        self._found: dict[str, _RowFields] = {}
        # What tells the stacks of one series apart: the echo, the plane, the component.
        self._traits = {
            stack.name: stack.name.removeprefix(series.name).strip("_")
            for series in contents.series
            for stack in series.stacks
            if sum(not refusal(one) for one in series.stacks) > 1
            and stack.name.startswith(series.name)
        }

    def add(self, denoised: Denoised) -> None:
        original, record = denoised.before, denoised.record
        trait, report = self._traits.get(original.name, ""), self._report
        found: _RowFields = {
            "protocol": protocol_label(original, self._protocol, trait),
            "slices": original.volumes.shape[original.slice_axis],
            "volumes": original.volumes.shape[3],
        }
        try:
            result = assess(denoised, report, self._request)
            found |= _measured(result)
            found["anchor"] = report.sections[-1].anchor if report else None
            found["concerns"] = (*_gaps(original, result), *harm_found(result))
        except Exception as error:  # the denoised scan is worth keeping without its figures
            text = f"Its quality could not be assessed ({type(error).__name__})."
            found["warnings"] = found["concerns"] = (Notice.warning("not-assessed", text),)
        self._found[record.name] = found

    def row_fields(self, record: Record) -> _RowFields:
        """The fields of a denoised stack's ScanResult."""
        found = self._found[record.name]
        return {
            **found,
            "anchor": found.get("anchor") if len(self._found) > 1 else None,
            "sigma": float(record.noise.sigma),
            "coils": float(record.noise.coils),
            "method": record.method,
            "mode": record.mode,
            "seconds": round(record.seconds, 3),
            "warnings": tuple(dict.fromkeys((*record.notices, *found["warnings"]))),
        }


def _gaps(scan: Scan, result: StackSnr) -> Iterator[Notice]:
    """What is missing from the scan itself."""
    filled = np.array([_filled_slices(volume, scan.slice_axis) for volume in scan.volumes.T])
    if not filled.any():
        yield Notice.warning("blank", "It is blank: no slice holds an image.")
        return
    if not scan.regular:
        yield Notice.warning(
            "uneven-slices", "Its slices are unevenly spaced, so some may be missing."
        )
    # A masked scan is empty beyond the ends of the object, but not between them.
    occupied = np.flatnonzero(filled.any(axis=0))
    inner = filled[filled.any(axis=1), occupied[0] : occupied[-1] + 1]
    if count := int(np.count_nonzero(~inner.all(axis=0))):
        yield Notice.warning(
            "blank-slices", f"{count} of its slices {'is' if count == 1 else 'are'} blank."
        )
    if count := int(np.count_nonzero(~filled.any(axis=1))):
        yield Notice.warning(
            "blank-volumes", f"{count} of its volumes {'is' if count == 1 else 'are'} blank."
        )
    if result.headline.snr is None:
        yield Notice.warning("no-snr", f"Its SNR is not measurable: {result.headline.reason}.")
    elif result.headline.snr < _LEAST_SNR:
        yield Notice.warning("blank", "It may be blank: it holds little but noise.")


def _filled_slices(transposed: NDArray[Any], slice_axis: int) -> NDArray[np.bool_]:
    """Which slices of a volume indexed ``(slice, y, x)`` hold more than one value."""
    within = tuple(axis for axis in range(3) if axis != 2 - slice_axis)
    values = np.real(transposed)
    return np.asarray(np.fmax.reduce(values, within) > np.fmin.reduce(values, within))


def _measured(result: StackSnr) -> _RowFields:
    headline = result.headline
    # Remarks on the other SNR methods stay in the scan's report, or they would bury these.
    warnings = harm_found(result)
    warnings += [finding.notice for finding in result.findings if finding.code == "no-snr"]
    assert result.denoising
    numbers = headline.snr, headline.ci_low, headline.ci_high
    snr, low, high = (None if value is None else float(value) for value in numbers)
    return {
        "snr": snr,
        "ci_low": low,
        "ci_high": high,
        "snr_method": None if headline.snr is None else headline.method,
        "lost_detail": bool(result.denoising.lost_detail),
        **conclusion_of(result.denoising),
        "warnings": tuple(warnings),
    }
