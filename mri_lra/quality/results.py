"""What an SNR measurement returns. Every type turns into JSON values through ``summary()``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any, TypedDict

from mri_lra._version import __version__
from mri_lra.core.formatting import interval, ratio
from mri_lra.core.notebook import card, dataframe, rows_table
from mri_lra.core.notice import Notice
from mri_lra.core.outcome import Outcome
from mri_lra.core.table import Table
from mri_lra.quality.tables import MEASUREMENTS

ALL_ROIS = "all ROIs"


@dataclass(frozen=True, kw_only=True)
class _Result:
    def summary(self) -> dict[str, Any]:
        """This result as JSON values."""
        return {item.name: _json(getattr(self, item.name)) for item in fields(self) if item.compare}


def _json(value: Any) -> Any:
    if isinstance(value, _Result | Outcome):
        return value.summary()
    if isinstance(value, Mapping):
        return {key: _json(item) for key, item in value.items()}
    return [_json(item) for item in value] if isinstance(value, tuple | list) else value


@dataclass(frozen=True, kw_only=True)
class Point(_Result):
    """The SNR on one slice, or in one volume, with its 95% confidence interval."""

    index: int
    snr: float
    ci_low: float
    ci_high: float


@dataclass(frozen=True, kw_only=True)
class Measurement(_Result):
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
class Contrast(_Result):
    """The CNR between two ROIs, with the σ of `method` and a 95% confidence interval."""

    method: str
    roi: str
    other: str
    cnr: float
    ci_low: float
    ci_high: float


@dataclass(frozen=True, kw_only=True)
class RoiSummary(_Result):
    """A ROI as it was used, with the plain mean and SD of its voxels."""

    name: str
    role: str
    automatic: bool
    voxels: int
    slices: int
    mean: float | None
    sd: float | None


@dataclass(frozen=True, kw_only=True)
class RoiChange(_Result):
    """What denoising did in one signal ROI.

    `shift_percent` is the change of its mean, and `unexplained_shift_percent` the part of it that
    removal of the noise floor does not account for. The `apparent_snr` pair is mean over local SD.
    """

    roi: str
    mean_before: float
    mean_after: float
    shift_percent: float | None
    unexplained_shift_percent: float | None
    apparent_snr_before: float | None
    apparent_snr_after: float | None


@dataclass(frozen=True, kw_only=True)
class TissueChange(_Result):
    """The change of mean in a third of the tissue, and the part that the floor's removal made."""

    tissue: str
    mean_before: float
    shift_percent: float
    floor_percent: float


class DenoisingVerdict(StrEnum):
    """Whether anatomy and signal came through denoising."""

    KEPT = "kept"
    LOST = "lost"
    CANNOT_TELL = "cannot-tell"
    UNCHANGED = "unchanged"

    @property
    def words(self) -> str:
        return self.replace("-", " ").capitalize()


class Advice(StrEnum):
    """What to do with a denoised scan."""

    USE = "use"
    INSPECT = "inspect"
    DISCARD = "discard"


@dataclass(frozen=True, kw_only=True)
class _Removed(_Result):
    residual_sd_over_sigma: float | None = None
    edge_correlation: float | None = None
    edge_residual_ratio: float | None = None
    edge_sharpness_kept: float | None = None
    edge_width_before: float | None = None
    edge_width_after: float | None = None
    error_before: float | None = None
    error_after: float | None = None


@dataclass(frozen=True, kw_only=True)
class VolumeCheck(_Removed):
    """What denoising removed from one volume. A figure is None where it cannot be measured.

    Attributes
    ----------
    volume, label
        The volume, and its shell or contrast.
    unchanged
        Whether it equals the input in tissue.
    residual_sd_over_sigma
        The RMS of input minus result, in tissue, over the highest σ that the scan itself allows.
    edge_correlation
        The correlation between the residual's size and edge strength.
    edge_residual_ratio
        The residual's RMS on edges over its RMS in flat tissue.
    edge_excess_over_sigma
        The part of its RMS on edges that flat tissue lacks, over that same σ.
    edge_sharpness_kept
        The slope across the strongest edges, after over before.
    edge_width_before, edge_width_after
        Their height over their slope, in millimetres.
    error_before, error_after
        The RMS error in tissue, judged against an independent repeat.
    residual_over_repeat, residual_over_air
        The residual's RMS over the noise by subtraction of a repeat, and over that of the air.
    level_over_air, own_level_over_air
        The σ that was used, and the estimate from the scan alone, over the air's.
    neighbour_correlation
        The correlation of its residual with that of the nearest like volume.
    tissues
        The change of mean in the darkest, middle and brightest third of the tissue.
    unconfirmed_floor_percent
        How much of the darkening by the floor's removal neither the air nor one channel explains.
    excess_floor_percent
        How much of it the floor that is estimated from the scan alone does not explain either.
    share_under_floor
        The fraction of the input's tissue that is darker than the removed floor would allow.
    roi_shift_percent, shifted_roi
        The largest unexplained shift of a ROI, and its name if neither chance nor the limit allows
        for it. Only one volume has them.
    residual_over_estimate
        The residual's RMS over the σ that the default would use, which is low if it is rough.
    given_floor_percent
        How much of the darkening by the floor's removal the default's floor would not have made.
    added_noise_over_sigma
        The SD of the fine-scale variation that the result has beyond the input's, over σ.
    """

    volume: int
    label: str
    unchanged: bool = False
    edge_excess_over_sigma: float | None = None
    residual_over_repeat: float | None = None
    residual_over_air: float | None = None
    level_over_air: float | None = None
    own_level_over_air: float | None = None
    neighbour_correlation: float | None = None
    tissues: tuple[TissueChange, ...] = ()
    unconfirmed_floor_percent: float | None = None
    excess_floor_percent: float | None = None
    share_under_floor: float | None = None
    roi_shift_percent: float | None = None
    shifted_roi: str | None = None
    residual_over_estimate: float | None = None
    given_floor_percent: float | None = None
    added_noise_over_sigma: float | None = None


@dataclass(frozen=True, kw_only=True)
class Denoising(_Removed):
    """What denoising removed. It repeats the main figures of the worst volume in `checked`.

    Attributes
    ----------
    verdict, lost_detail
        The conclusion, and whether it is that more than noise was removed.
    unchanged
        Whether the denoised scan equals the input in tissue.
    floor_removed
        Whether the denoised scan lacks the noise floor of magnitude images. The checks of detail
        allow for that.
    sampled
        What was examined, in words.
    checked
        The figures of each examined volume.
    rois
        The change in each signal ROI.
    findings
        The reasons for the verdict. They are among the stack's findings too.
    advice, advice_reason, advice_action
        Whether to use, inspect or discard the result, with a sentence of why and one of what to do.
    look_at
        Unless the advice is to use it, the ``(x, y, slice, volume)`` where most was removed.
    """

    verdict: DenoisingVerdict = DenoisingVerdict.CANNOT_TELL
    lost_detail: bool = False
    unchanged: bool = False
    floor_removed: bool = False
    sampled: str = ""
    checked: tuple[VolumeCheck, ...] = ()
    rois: tuple[RoiChange, ...] = ()
    findings: tuple[Finding, ...] = ()
    advice: Advice = Advice.INSPECT
    advice_reason: str = ""
    advice_action: str = ""
    look_at: tuple[int, int, int, int] | None = None


class Conclusion(TypedDict):
    """What a Record and a cohort's row repeat of a `Denoising`."""

    verdict: str | None
    advice: str | None
    advice_reason: str | None
    advice_action: str | None


def conclusion_of(found: Denoising) -> Conclusion:
    return Conclusion(
        verdict=found.verdict.value,
        advice=found.advice.value,
        advice_reason=found.advice_reason,
        advice_action=found.advice_action,
    )


@dataclass(frozen=True, kw_only=True)
class GroupSnr(_Result):
    """The headline ROI's mean SNR over the volumes of one shell or contrast."""

    label: str
    volumes: tuple[int, ...]
    snr: float
    ci_low: float
    ci_high: float


@dataclass(frozen=True, kw_only=True)
class Finding(_Result):
    """One conclusion in plain words. Scripts should test `code`; the wording may change.

    `level` is ``"ok"``, ``"note"`` or ``"warning"``, and `notice` has the remedy on its own.
    It is `about` the ``"denoising"`` or the ``"snr"``. If it bears only on SNR methods that did not
    give the headline, they are in `beside`.
    """

    level: str
    code: str
    text: str
    notice: Notice = field(repr=False, compare=False)
    about: str = "denoising"
    beside: tuple[str, ...] = ()

    @classmethod
    def of(cls, notice: Notice, about: str = "denoising", beside: tuple[str, ...] = ()) -> Finding:
        level, text = notice.severity.value, str(notice)
        return cls(
            level=level, code=notice.code, text=text, notice=notice, about=about, beside=beside
        )


@dataclass(frozen=True, kw_only=True)
class StackSnr(_Result):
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
class SnrResult(_Result):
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
        stacks = _json(self.stacks)
        for stack in stacks:
            stack |= {key: (stack["denoising"] or {}).get(key) for key in ("verdict", "advice")}
        return {
            "version": __version__,
            "measurements": [item for stack in stacks for item in stack.pop("measurements")],
            "stacks": stacks,
            "skipped": _json(self.skipped),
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
