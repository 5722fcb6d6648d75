"""The reasons for a verdict on a denoised scan, in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, log10

from mri_lra.core.formatting import figure, listed
from mri_lra.core.notice import Notice, Severity, spelled
from mri_lra.noise.model import Doubt
from mri_lra.quality.fidelity.rules import (
    CONFIRMING_AIR,
    CONFIRMING_SHARED,
    LEAST_SHARPNESS,
    MOST_OVER_ESTIMATE,
    MOST_RESIDUAL,
    MOST_UNCONFIRMED_FLOOR,
    Harm,
    darkening,
    harms_in,
)
from mri_lra.quality.results import VolumeCheck
from mri_lra.quality.snr.findings import uneven_noise
from mri_lra.quality.snr.inputs import SnrInputs

_CONFIRMING_SIGMA = 1.5  # Chosen: the air confirms a sigma within this many times its own.
_ALARMING_AIR = 2.0  # Chosen: a residual of so many times the air's noise is worth a warning.
_ALARMING_FLOOR = 10.0  # Chosen, in per cent: so is this darkening by an unconfirmed floor.
_LARGE_FLOOR = 5.0  # Chosen, in per cent: darkening that would show in a measurement.
_ALMOST_NOTHING = 0.35  # Chosen: a residual under so many σ holds an eighth of the noise's power.
# The other doubts say that too little may have been removed, which harms nothing.
_HARMFUL_DOUBTS = (Doubt.GIVEN_LEVEL_HIGH, Doubt.GIVEN_FLOOR_HIGH, Doubt.ANATOMY_REMOVED)


def _where(checks: Sequence[VolumeCheck]) -> str:
    """Such as `` in volumes 1 and 5 (b = 1000)``; empty for a lone volume."""
    labels = list(dict.fromkeys(check.label for check in checks))
    if not labels[0]:
        return ""
    named = f" ({', '.join(labels)})" if len(labels) <= 4 and labels != ["all volumes"] else ""
    return f" in {listed([check.volume for check in checks])}{named}"


def harms(checks: Sequence[VolumeCheck]) -> list[Notice]:
    """One warning for each kind of harm, with the figures of the first volume that shows it."""
    found, notices = [(check, harms_in(check)) for check in checks], []
    for harm in dict.fromkeys(harm for _, each in found for harm in each):
        harmed = [(check, each[harm]) for check, each in found if harm in each]
        code, title, sentence = harm.value
        title += _where([check for check, _ in harmed])
        text = f"{title}: {sentence.format(', and '.join(harmed[0][1]))}"
        remedy = floor_remedy() if harm is Harm.FLOOR else ""
        notices.append(Notice.warning(code, text, remedy, title))
    return notices


def floor_remedy() -> str:
    return (
        f"Keep the floor with {spelled('bias_correction', False)}, or leave out any "
        f"{spelled('coils')}: it is not the number of coil elements."
    )


def open_questions(inputs: SnrInputs, checks: Sequence[VolumeCheck]) -> list[Notice]:
    """Why a result in which no harm shows still cannot be cleared."""
    found = []
    if unseen := [check for check in checks if check.edge_residual_ratio is None]:
        text = f"There is too little tissue to check{_where(unseen)}."
        found.append(Notice.note("not-checked", text))
    elif unwitnessed := [check for check in checks if not _witnesses(check)]:
        found.append(_unconfirmed_sigma(inputs, unwitnessed))
    unrepeated = [c for c in checks if (c.residual_over_repeat or inf) > 1]
    if high := [c for c in unrepeated if (c.residual_over_estimate or 0) > MOST_OVER_ESTIMATE]:
        title = f"A little more than the noise was removed{_where(high)}"
        times = max(check.residual_over_estimate or 0 for check in high)
        text = f"{title}: {times:.2f} times the level that is estimated from the scan."
        found.append(Notice.warning("residual-high", text, headline=title))
    if soft := [c for c in checks if (c.edge_sharpness_kept or 1) < LEAST_SHARPNESS]:
        kept = min(check.edge_sharpness_kept or 1 for check in soft)
        text = (
            f"Edges{_where(soft)} keep {kept:.0%} of their sharpness. That is usual where noise is "
            "this strong, and what went from them is no stronger than the noise."
        )
        found.append(Notice.note("edges-softened", text))
    found += _unconfirmed_floor(checks)
    if doubts := [doubt for doubt in _HARMFUL_DOUBTS if doubt in inputs.model.doubts]:
        title = doubts[0].notice.headline
        text = "Cannot tell: the checks prove no harm, but the noise model is in doubt."
        found.append(Notice.warning("model-in-doubt", text, headline=title))
    return found


def _unconfirmed_floor(checks: Sequence[VolumeCheck]) -> list[Notice]:
    floor = max(checks, key=lambda check: check.unconfirmed_floor_percent or 0)
    given = max(checks, key=lambda check: check.given_floor_percent or 0)
    if (unconfirmed := floor.unconfirmed_floor_percent or 0) > MOST_UNCONFIRMED_FLOOR:
        excess = max(check.excess_floor_percent or 0 for check in checks)
        alarming = excess > MOST_UNCONFIRMED_FLOOR or unconfirmed > _ALARMING_FLOOR
        lack = "no air shows" if floor.residual_over_air is None else "the air does not show"
    elif (given.given_floor_percent or 0) > _LARGE_FLOOR:  # an offset lifts the air as a floor does
        floor, alarming, lack = given, True, "the scan's own estimate does not show"
    else:
        return []
    title = f"{'Signal may be lost' if alarming else 'The floor is estimated'}{_where([floor])}"
    text = f"{title}: {darkening(floor)}, and {lack} that the floor is so high."
    severity = Severity.WARNING if alarming else Severity.NOTE
    return [Notice("floor-unconfirmed", severity, text, floor_remedy(), headline=title)]


def extent_of_change(inputs: SnrInputs, checks: Sequence[VolumeCheck]) -> list[Notice]:
    """What a user should know of a result that shows no harm: much changed, or almost nothing."""
    most = min(checks, key=lambda check: min((t.floor_percent for t in check.tissues), default=0))
    if min((tissue.floor_percent for tissue in most.tissues), default=0) < -_LARGE_FLOOR:
        if _unconfirmed_floor(checks):
            return []
        text = (
            f"Noise makes dark tissue look brighter than it is, and {darkening(most)}"
            f"{_where([most])}."
        )
        keep = spelled("bias_correction", False)
        remedy = f"To keep values that match scans without denoising, use {keep}."
        return [Notice.note("floor-removed", text, remedy)]
    removed = max(check.residual_over_estimate or inf for check in checks) * inputs.run.strength
    if removed < _ALMOST_NOTHING:
        text = f"Almost nothing was removed: only {removed:.0%} of the noise's SD."
        return [Notice.note("little-removed", text)]
    return []


def _unconfirmed_sigma(inputs: SnrInputs, checks: Sequence[VolumeCheck]) -> Notice:
    title = f"The noise level rests on the model alone{_where(checks)}"
    text = f"{title}: "
    check = min(checks, key=lambda check: check.residual_over_air or inf)
    if not (over_air := check.residual_over_air):
        text += "there is no clean air or repeat to confirm it."
        return Notice.note("level-unconfirmed", text)
    if over_air > CONFIRMING_AIR:
        text += f"what was removed is {over_air:.2f} times as strong as the noise in the air."
    else:
        text += f"the model's noise level is {check.level_over_air:.2f} times that of the air."
    if causes := " and ".join(uneven_noise(inputs).values()):
        text += f" The header shows {causes}, which may explain that; a repeat would settle it."
        return Notice.note("level-unconfirmed", text)
    if over_air > _ALARMING_AIR and Doubt.ROUGH_LEVEL in inputs.model.doubts:
        text += " Either the noise is uneven, or its level was set too high and anatomy is smeared."
        return Notice.warning("level-unconfirmed", text, headline=title)
    text += " Parallel imaging and intensity normalisation do that; a repeat would settle it."
    return Notice.note("level-unconfirmed", text)


def _witnesses(check: VolumeCheck) -> list[str]:
    """What confirms, without the noise model, that no more than noise was removed."""
    in_air = check.residual_over_air if (check.level_over_air or 0) <= _CONFIRMING_SIGMA else None
    limits = {
        "the repeat": (check.residual_over_repeat, MOST_RESIDUAL),
        "the air": (in_air, CONFIRMING_AIR),
        "neighbouring volumes": (check.neighbour_correlation, CONFIRMING_SHARED),
    }
    return [name for name, (value, most) in limits.items() if value is not None and value <= most]


def assurances(checks: Sequence[VolumeCheck]) -> list[Notice]:
    sharp = [c.edge_sharpness_kept for c in checks if c.edge_sharpness_kept is not None]
    edges = f", and edges keep {min(sharp):.0%} of their sharpness" if sharp else ""
    each = [_witnesses(check) for check in checks]
    common = [name for name in each[0] if all(name in names for names in each)]
    witnesses = " and by ".join(common) or " or by ".join(dict.fromkeys(n[0] for n in each))
    text = f"What was removed looks like noise{edges}. Its size is confirmed by {witnesses}."
    found = [Notice.ok("detail-kept", text)]
    for check in checks:
        if check.error_before and check.error_after:
            gain = 20 * log10(check.error_before / check.error_after)
            errors = f"{figure(check.error_before)} to {figure(check.error_after)} ({gain:+.1f} dB)"
            text = f"Against the independent repeat, the error in tissue{_where([check])} goes from"
            return [*found, Notice.ok("error-against-repeat", f"{text} {errors}.")]
    return found
