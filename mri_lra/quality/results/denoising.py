"""What the check of a denoised scan returns: its figures, its verdict and its advice."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import TypedDict

from mri_lra.quality.results.base import Finding, Result


@dataclass(frozen=True, kw_only=True)
class RoiChange(Result):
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
class TissueChange(Result):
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
class _Removed(Result):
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
