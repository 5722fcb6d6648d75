"""Whether to use a result: one word, one sentence of why, and one of what to do."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from mri_lra.core.notice import Notice, Severity, spelled
from mri_lra.quality.fidelity.rules import Harm, error_ratio, harms_in, unexplained_shift
from mri_lra.quality.fidelity.sample import SliceSample
from mri_lra.quality.results import Advice, Denoising, VolumeCheck
from mri_lra.quality.snr.inputs import SnrInputs

# Fitted on seed 3 of the harm sweep. Removing over √2 σ must raise the error; this leaves room
# for the error of σ.
_RUINOUS_RESIDUAL = 1.7
_RUINOUS_ERROR_RISE = 1.12  # Derived: 1 dB.
_RUINOUS_DARKENING = 15.0  # Fitted on the same seed, in per cent of a tissue's mean.

# Why to inspect, by the code of the finding, with the most telling first.
_DETAIL = "Fine anatomy may have been removed with the noise."
_DOUBTS = {
    "worse-than-input": "The result lies further from the repeat than the input does.",
    "noise-added": "The result is noisier than the input.",
    "floor-too-high": "Dark tissue has been made darker than the scan supports.",
    "mean-shift": "The brightness of some tissue has changed by more than noise explains.",
    "anatomy-in-residual": "Some anatomy was removed with the noise.",
    "blurred-edges": "Edges are less sharp than in the input.",
    "floor-unconfirmed": "Dark tissue is darker now, and nothing confirms that it should be.",
    "model-in-doubt": "The noise settings do not fit what the scan shows.",
    "residual-high": _DETAIL,
    "level-unconfirmed": _DETAIL,
    "not-checked": "There is too little tissue to check the result.",
}
_OF_FLOOR = ("floor-too-high", "floor-unconfirmed")
_OF_SIGNAL = (*_OF_FLOOR, "mean-shift")


def with_advice(
    found: Denoising, inputs: SnrInputs, sample_of: Callable[[int], SliceSample]
) -> Denoising:
    """`sample_of` gives the checked slices of a volume."""
    changed = [check for check in found.checked if not check.unchanged]
    notices = {finding.code: finding.notice for finding in found.findings}
    warned = {code for code, one in notices.items() if one.severity is Severity.WARNING}
    if changed and all(check.edge_residual_ratio is None for check in changed):
        warned.add("not-checked")
    code = next((code for code in _DOUBTS if code in warned), None)
    if code is None:
        reason, action = _to_use(found, notices)
        return replace(found, advice=Advice.USE, advice_reason=reason, advice_action=action)
    ruined = next(((one, why) for one in changed if (why := _ruin(one, inputs))), None)
    of_signal = code in _OF_SIGNAL
    worst = ruined[0] if ruined else max(changed, key=lambda one: _suspicion(one, of_signal))
    found = replace(found, look_at=sample_of(worst.volume).most_changed(with_floor=of_signal))
    # A run has a model of its own only where the user fixed something about the noise.
    again = f"denoise again without {spelled('sigma')}, {spelled('coils')} or {spelled('noise')}"
    if ruined:
        action = f"Keep the original{f', or {again}' if inputs.run.own_model else ' instead'}."
        return replace(found, advice=Advice.DISCARD, advice_reason=ruined[1], advice_action=action)
    remedy = again if inputs.run.own_model else "keep the original"
    if code in _OF_FLOOR and not inputs.run.own_model:
        remedy = f"denoise again with {spelled('bias_correction', False)}"
    otherwise = f"if {'brightness' if of_signal else 'anything but noise'} has changed, {remedy}"
    action = f"Compare before and after{_place(found, inputs)}; {otherwise}."
    return replace(found, advice=Advice.INSPECT, advice_reason=_DOUBTS[code], advice_action=action)


def _to_use(found: Denoising, notices: dict[str, Notice]) -> tuple[str, str]:
    if found.unchanged or "little-removed" in notices:
        reason = "Almost nothing was removed, so the result is much the same as the input."
        return reason, "Use either one."
    action = "Use it, and keep the original: no check can vouch for one small lesion."
    if "edges-softened" in notices:
        return "No more than the noise was removed, though edges are a little softer.", action
    if "detail-kept" in notices:
        return (
            "What was removed looks like noise, and is no stronger than the measured noise.",
            action,
        )
    return "What was removed looks like noise, and no check finds harm.", action


def _ruin(check: VolumeCheck, inputs: SnrInputs) -> str | None:
    """Why a volume is surely worse than its input, if it is."""
    harms = harms_in(check)
    if (error_ratio(check) or 0) > _RUINOUS_ERROR_RISE:
        return "The result is further from the truth than the input, as the repeat shows."
    if abs(unexplained_shift(check)) > _RUINOUS_DARKENING:
        return "The brightness of tissue has changed far more than noise explains."
    removed = (check.residual_sd_over_sigma or 0) * inputs.run.strength
    # Subtraction knows the noise better than the model does.
    if min(removed, check.residual_over_repeat or removed) > _RUINOUS_RESIDUAL:
        return "Far more than the noise was removed, so anatomy went with it."
    if Harm.FLOOR in harms and (check.excess_floor_percent or 0) > _RUINOUS_DARKENING:
        return "Dark tissue has been made far darker than the scan supports."
    return None


def _suspicion(check: VolumeCheck, of_signal: bool) -> tuple[int, float]:
    shift = max((abs(tissue.shift_percent) for tissue in check.tissues), default=0.0)
    return len(harms_in(check)), shift if of_signal else check.residual_over_estimate or 0


def _place(found: Denoising, inputs: SnrInputs) -> str:
    if found.look_at is None:
        return ""
    *voxel, volume = found.look_at
    which = f" of volume {volume}" if inputs.contrasts.count > 1 else ""
    return f" on slice {voxel[inputs.scan.slice_axis]}{which}, around voxel {voxel}"
