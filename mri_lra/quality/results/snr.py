"""What an SNR measurement returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from mri_lra._version import __version__
from mri_lra.core.formatting import interval, ratio
from mri_lra.core.notebook import card, dataframe, rows_table
from mri_lra.core.outcome import Outcome
from mri_lra.core.table import Table
from mri_lra.quality.results.base import Finding, Result, as_json
from mri_lra.quality.results.denoising import Denoising
from mri_lra.quality.tables import MEASUREMENTS

ALL_ROIS = "all ROIs"


@dataclass(frozen=True, kw_only=True)
class Point(Result):
    """The SNR on one slice, or in one volume, with its 95% confidence interval."""

    index: int
    snr: float
    ci_low: float
    ci_high: float


@dataclass(frozen=True, kw_only=True)
class Measurement(Result):
    """The SNR of one ROI by one method.

    Attributes
    ----------
    stack, method, roi
        What was measured, and how. The ROI ``"all ROIs"`` is the mean over the signal ROIs.
    snr, ci_low, ci_high
        The SNR of the input and its 95% confidence interval; None if it is not measurable.
    reason
        Why it is not measurable; otherwise None.
    mean, sigma
        The ROI's mean and the noise SD. `snr` is their ratio once the noise floor is removed.
    coils
        The channel count that the corrections assumed; None where none was made.
    voxels, noise_samples
        How many voxels the ROI has, and how many values the noise was taken from.
    volumes
        The volumes of a series that were pooled.
    apparent_snr
        The same figure on the denoised scan, where the method applies to it. Blur raises it too.
    assumptions
        What the method takes for granted.
    warnings
        The codes of the stack's findings that cast doubt on this figure.
    by_slice, by_volume
        The SNR on each slice that the ROI touches, and in each volume of a series.
    """

    stack: str
    method: str
    roi: str
    snr: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    reason: str | None = None
    mean: float | None = None
    sigma: float | None = None
    coils: float | None = None
    voxels: int = 0
    noise_samples: int | None = None
    volumes: tuple[int, ...] = field(default=(), repr=False)
    apparent_snr: float | None = None
    assumptions: str = field(default="", repr=False)
    warnings: tuple[str, ...] = ()
    by_slice: tuple[Point, ...] = field(default=(), repr=False)
    by_volume: tuple[Point, ...] = field(default=(), repr=False)


@dataclass(frozen=True, kw_only=True)
class Contrast(Result):
    """The CNR between two ROIs, with the σ of `method` and a 95% confidence interval."""

    method: str
    roi: str
    other: str
    cnr: float
    ci_low: float
    ci_high: float


@dataclass(frozen=True, kw_only=True)
class RoiSummary(Result):
    """A ROI as it was used, with the plain mean and SD of its voxels."""

    name: str
    role: str
    automatic: bool
    voxels: int
    slices: int
    mean: float | None
    sd: float | None


@dataclass(frozen=True, kw_only=True)
class GroupSnr(Result):
    """The headline ROI's mean SNR over the volumes of one shell or contrast."""

    label: str
    volumes: tuple[int, ...]
    snr: float
    ci_low: float
    ci_high: float


@dataclass(frozen=True, kw_only=True)
class StackSnr(Result):
    """Everything measured on one stack.

    `headline` is the input's SNR by the most trustworthy method that could be applied, `noise`
    the noise model's figures, and `denoising` None unless a denoised scan was given.
    `by_group` has a series' SNR in each shell or contrast.
    """

    name: str
    headline: Measurement
    findings: tuple[Finding, ...]
    noise: Mapping[str, Any] = field(repr=False)
    slice_axis: int = field(repr=False)
    rois: tuple[RoiSummary, ...] = field(repr=False)
    measurements: tuple[Measurement, ...] = field(repr=False)
    contrasts: tuple[Contrast, ...] = field(repr=False)
    denoising: Denoising | None = field(repr=False)
    by_group: tuple[GroupSnr, ...] = field(default=(), repr=False)

    @property
    def warnings(self) -> tuple[Finding, ...]:
        """The warnings that bear on the denoising or on the headline."""
        return tuple(one for one in self.findings if one.level == "warning" and not one.beside)

    def __repr__(self) -> str:
        return f"<StackSnr {_headline_text(self)}>"


@dataclass(frozen=True, kw_only=True)
class SnrResult(Result):
    """The result of :func:`mri_lra.measure_snr`: one entry in `stacks` per measured stack."""

    stacks: tuple[StackSnr, ...]
    skipped: tuple[Outcome, ...] = ()

    @property
    def headline(self) -> Measurement:
        """The first stack's headline."""
        return self.stacks[0].headline

    @property
    def measurements(self) -> tuple[Measurement, ...]:
        """Every stack's measurements."""
        return tuple(item for stack in self.stacks for item in stack.measurements)

    def summary(self) -> dict[str, Any]:
        """What ``mri-lra snr --json`` prints."""
        stacks = as_json(self.stacks)
        for stack in stacks:
            stack |= {key: (stack["denoising"] or {}).get(key) for key in ("verdict", "advice")}
        return {
            "version": __version__,
            "measurements": [item for stack in stacks for item in stack.pop("measurements")],
            "stacks": stacks,
            "skipped": as_json(self.skipped),
        }

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each stack, method and ROI."""
        rows = ({**m.summary(), "warnings": " ".join(m.warnings)} for m in self.measurements)
        return dataframe(rows, [item.name for item in fields(Measurement) if item.repr])

    def __repr__(self) -> str:
        return "<SnrResult " + "\n           ".join(map(_headline_text, self.stacks)) + ">"

    def _repr_html_(self) -> str:
        several = len(self.stacks) > 1
        shown = [stack.headline for stack in self.stacks] if several else self.measurements
        keys = ("stack",) * several + ("method", "roi", "snr", "interval", "apparent", "remark")
        remarks = [
            f"{stack.name}: {remark}" if several else remark
            for stack in self.stacks
            for remark in _remarks(stack)
        ]
        if any(m.apparent_snr is not None for m in shown):
            remarks.append("An SNR after denoising is only apparent, because blur raises it too.")
        title = f"SNR of {len(self.stacks)} stacks" if several else _headline_text(self.stacks[0])
        return card(title, rows_table(Table(MEASUREMENTS, shown).only(*keys)), remarks=remarks)


def _headline_text(stack: StackSnr) -> str:
    best = stack.headline
    if best.snr is None:
        return f"{stack.name}: the SNR is not measurable"
    return f"{stack.name}: SNR {ratio(best.snr)} ({interval(best)}) by {best.method}"


def _remarks(stack: StackSnr) -> list[str]:
    warned = [f"Warning: {one.text}" for one in stack.warnings]
    if not (found := stack.denoising):
        return warned
    advice = f"Advice: {found.advice}. {found.advice_reason} {found.advice_action}"
    return [advice, f"Anatomy and signal after denoising: {found.verdict.words.lower()}.", *warned]
