"""The tables of an SNR result. Each display picks the columns that it has room for."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, Literal

from mri_lra.core.formatting import figure, interval, listed, percent, ratio
from mri_lra.core.table import Column

_INTERVAL = Column("95% interval", interval, "number")


def _text(title: str, attribute: str, kind: Literal["text", "name"] = "name") -> Column:
    return Column(title, attrgetter(attribute), kind)


def _number(title: str, attribute: str, form: Callable[[Any], object], short: str = "") -> Column:
    return Column(title, lambda item: form(getattr(item, attribute)), "number", short)


def _snr(item: Any) -> str:
    return "not measurable" if item.snr is None else ratio(item.snr)


def _apparent(item: Any) -> str | None:
    return None if item.apparent_snr is None else ratio(item.apparent_snr)


_MEAN = partial(figure, digits=4)
MEASUREMENTS = {
    "stack": _text("Stack", "stack"),
    "method": _text("Method", "method", "text"),
    "roi": _text("ROI", "roi"),
    "snr": Column("SNR", _snr, "number"),
    "interval": _INTERVAL,
    "mean": _number("ROI mean", "mean", _MEAN, "Mean"),
    "sigma": _number("ROI σ", "sigma", figure, "Sigma"),
    "coils": _number("Channels", "coils", lambda coils: f"{coils:.3g}" if coils else None),
    "voxels": _number("ROI voxels", "voxels", str, "Voxels"),
    "samples": _number("Noise samples", "noise_samples", lambda count: count or None),
    "apparent": Column(
        "Apparent SNR after denoising", _apparent, "number", "Apparent SNR after", optional=True
    ),
    "flag": Column("", lambda item: "see remarks" if item.warnings else ""),
    "remark": Column("Remark", lambda m: m.reason or ("see remarks" if m.warnings else "")),
}
GROUPS = {
    "label": _text("Shell or contrast", "label", "text"),
    "volumes": Column("Volumes", lambda group: listed(group.volumes)),
    "count": _number("Volumes", "volumes", len),
    "snr": _number("Mean SNR", "snr", ratio, "SNR"),
    "interval": _INTERVAL,
}
CONTRASTS = {
    "method": _text("Method", "method", "text"),
    "roi": _text("Between", "roi"),
    "other": _text("and", "other"),
    "cnr": _number("CNR", "cnr", ratio),
    "interval": _INTERVAL,
}
ROI_CHANGES = {
    "roi": _text("ROI", "roi"),
    "before": _number("Mean before", "mean_before", _MEAN),
    "after": _number("Mean after", "mean_after", _MEAN),
    "shift": _number("Shift", "shift_percent", percent, "Mean shift"),
    "unexplained": _number("Apart from the floor", "unexplained_shift_percent", percent),
    "snr_before": _number("Mean / local SD before", "apparent_snr_before", ratio),
    "snr_after": _number("After", "apparent_snr_after", ratio),
}
