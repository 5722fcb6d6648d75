"""Did denoising remove only noise? Choose the volumes to examine, and conclude."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.formatting import listed
from mri_lra.core.notice import Notice
from mri_lra.quality.fidelity.advice import with_advice
from mri_lra.quality.fidelity.reasons import assurances, extent_of_change, harms, open_questions
from mri_lra.quality.fidelity.residual import residual_figures
from mri_lra.quality.fidelity.rules import MOST_ROI_SHIFT, harms_in
from mri_lra.quality.fidelity.sample import SliceSample, floor_fraction_of, rms
from mri_lra.quality.fidelity.signal_change import roi_change, signal_figures
from mri_lra.quality.results import Denoising, DenoisingVerdict, Finding, RoiChange, VolumeCheck
from mri_lra.quality.snr.inputs import SnrInputs
from mri_lra.quality.snr.methods import Sources
from mri_lra.quality.snr.volumes import VolumeGroup, volume_groups
from mri_lra.rois.automatic.body import evenly

# Chosen, to keep the checks of a long series within a second or two.
_SLICES, _SCREENED_SLICES = 16, 3
_OUTSTANDING = 1.2  # Chosen: times the largest sum of squares that a sampled slice lost.
_FEW_VOLUMES, _MOST_GROUPS = 4, 24
_REPEATED = [f.name for f in fields(VolumeCheck) if f.name in Denoising.__dataclass_fields__]


def check_denoising(sources: Sources) -> Denoising:
    inputs = sources.inputs
    slices = _slices(inputs)
    fraction = floor_fraction_of(inputs, evenly(slices, _SCREENED_SLICES))
    groups = volume_groups(inputs)
    checked = []
    for group, volume in _chosen(inputs, groups, slices, fraction):
        sample, beside = (
            SliceSample(inputs, volume, slices, fraction),
            _neighbour(inputs, group, volume),
        )
        neighbour = None if beside is None else SliceSample(inputs, beside, slices, fraction)
        figures = residual_figures(sample, neighbour, sources) | signal_figures(sample, sources)
        unchanged = not sample.tissue.any()
        checked.append(
            VolumeCheck(volume=volume, label=group.label, unchanged=unchanged, **figures)
        )
    changes = (roi_change(inputs, region, fraction) for region in inputs.signal)
    rois = tuple(change for change in changes if change)
    checked = _with_roi_shift(checked, inputs, rois)
    sampled = _in_words(inputs, slices.size, checked, len(groups))
    if inputs.run.strength < 1:
        sampled += f" The residual's size is divided by the strength, {inputs.run.strength:g}."
    changed = [check for check in checked if not check.unchanged]
    if not changed:
        verdict = DenoisingVerdict.UNCHANGED
        findings = [Notice.note("unchanged", "The denoised scan equals the input in tissue.")]
    elif findings := harms(changed):
        verdict = DenoisingVerdict.LOST
    elif findings := open_questions(inputs, changed):
        verdict = DenoisingVerdict.CANNOT_TELL
    else:
        verdict, findings = DenoisingVerdict.KEPT, assurances(changed)
    if verdict in (DenoisingVerdict.KEPT, DenoisingVerdict.CANNOT_TELL):
        findings += extent_of_change(inputs, changed)
    main = inputs.main_volume
    worst = max(changed or checked, key=lambda check: (len(harms_in(check)), check.volume == main))
    found = Denoising(
        **{name: getattr(worst, name) for name in _REPEATED},
        verdict=verdict,
        lost_detail=verdict is DenoisingVerdict.LOST,
        floor_removed=fraction > 0 and bool(changed),
        sampled=sampled,
        checked=tuple(checked),
        rois=rois,
        findings=tuple(map(Finding.of, findings)),
    )
    return with_advice(found, inputs, lambda volume: SliceSample(inputs, volume, slices, fraction))


def _slices(inputs: SnrInputs) -> NDArray[np.intp]:
    """Slices spread over the object. One that lost far more takes its nearest neighbour's place."""
    assert inputs.denoised is not None
    body_map = inputs.body_map
    slices, removed = body_map.representative_slices(_SLICES), np.zeros(len(body_map.image))
    if not slices.size or slices.size == removed.size:
        return slices
    for volume in range(inputs.contrasts.count):
        before, after = (
            body_map.take_slices(one[..., volume]) for one in (inputs.volumes, inputs.denoised)
        )
        lost = np.square((before - after) * body_map.body).sum(axis=(1, 2), dtype=float)
        removed = np.maximum(removed, lost)
    if removed[worst := int(removed.argmax())] > _OUTSTANDING * removed[slices].max():
        slices = slices.copy()
        slices[np.abs(slices - worst).argmin()] = worst
    return slices


def _with_roi_shift(
    checked: list[VolumeCheck], inputs: SnrInputs, rois: Sequence[RoiChange]
) -> list[VolumeCheck]:
    """Give the largest shift of a ROI to the main volume's check, or else to a changed one's."""
    shifts = {c.roi: shift for c in rois if (shift := c.unexplained_shift_percent) is not None}
    if not shifts:
        return checked
    # The mean of a small ROI moves by as much as the noise that was taken out of it.
    sigma = inputs.own_model.sigma
    chance = {r.roi.name: 3 * sigma / max(r.roi.size, 1) ** 0.5 for r in inputs.signal}
    shifted = [
        change.roi
        for change in rois
        if (size := abs(shifts.get(change.roi, 0))) > MOST_ROI_SHIFT
        and size * abs(change.mean_before) / 100 > chance[change.roi]
    ]
    worst = max(shifted or shifts, key=lambda roi: abs(shifts[roi]))
    host = min(checked, key=lambda check: (check.unchanged, check.volume != inputs.main_volume))
    judged = replace(host, roi_shift_percent=shifts[worst], shifted_roi=worst if shifted else None)
    return [judged if check is host else check for check in checked]


def _chosen(
    inputs: SnrInputs, groups: Sequence[VolumeGroup], checked: NDArray[np.intp], fraction: float
) -> list[tuple[VolumeGroup, int]]:
    """Of each shell or contrast, the first volume and the one from which most was removed."""
    if inputs.contrasts.count <= _FEW_VOLUMES:
        return [(group, volume) for group in groups for volume in group.volumes]
    suspect = np.setdiff1d(checked, inputs.body_map.representative_slices(_SLICES))
    slices = np.union1d(inputs.body_map.representative_slices(_SCREENED_SLICES), suspect)
    samples = (
        SliceSample(inputs, volume, slices, fraction) for volume in range(inputs.contrasts.count)
    )
    removed = [rms(sample.scores) if sample.solid.any() else 0.0 for sample in samples]
    worst = {group: max(group.volumes, key=removed.__getitem__) for group in groups}
    main = inputs.main_volume
    ranked = sorted(groups, key=lambda g: (main not in g.volumes, -removed[worst[g]]))
    return [
        (group, volume)
        for group in groups
        if group in ranked[:_MOST_GROUPS]
        for volume in sorted({main if main in group.volumes else group.volumes[0], worst[group]})
    ]


def _neighbour(inputs: SnrInputs, group: VolumeGroup, volume: int) -> int | None:
    """The nearest other volume of the group, or failing that of the series."""
    among = group.volumes if len(group.volumes) > 1 else range(inputs.contrasts.count)
    others = np.setdiff1d(among, [volume])
    return int(others[np.abs(others - volume).argmin()]) if others.size else None


def _in_words(inputs: SnrInputs, slices: int, checked: Sequence[VolumeCheck], groups: int) -> str:
    count, total = inputs.contrasts.count, len(inputs.body_map.image)
    where = "every slice" if slices == total else f"{slices} of the {total} slices"
    if count == 1:
        return f"The checks ran on {where}."
    if len(checked) == count:
        return f"The checks ran on {where} of every volume."
    which = "" if groups == 1 else " in each shell or contrast"
    if groups > _MOST_GROUPS:
        which = f" in the {_MOST_GROUPS} most changed of {groups} contrasts"
    return (
        f"All {count} volumes were screened. The checks ran on {where} of "
        f"{listed([check.volume for check in checked])}: the first and the most changed{which}."
    )
