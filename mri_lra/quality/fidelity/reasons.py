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
# The other doubts say that too little may have been removed, which harms nothing.
_HARMFUL_DOUBTS = {Doubt.GIVEN_LEVEL_HIGH, Doubt.GIVEN_FLOOR_HIGH, Doubt.ANATOMY_REMOVED}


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
        remedy = _floor_remedy("coils", "sigma") if harm is Harm.FLOOR else ""
        notices.append(Notice.warning(code, text, remedy, title))
    return notices


def _floor_remedy(*suspects: str) -> str:
    keep = spelled("bias_correction", False)
    return f"Check {' and '.join(map(spelled, suspects))}, or keep the floor with {keep}."


def open_questions(inputs: SnrInputs, checks: Sequence[VolumeCheck]) -> list[Notice]:
    """Why a result in which no harm shows still cannot be cleared."""
    found = []
    if unseen := [check for check in checks if check.edge_residual_ratio is None]:
        text = f"Cannot tell{_where(unseen)}: there is too little tissue to check."
        found.append(Notice.note("not-checked", text))
    elif unwitnessed := [check for check in checks if not _witnesses(check)]:
        found.append(_unconfirmed_sigma(inputs, unwitnessed))
    floor = max(checks, key=lambda check: check.unconfirmed_floor_percent or 0)
    if (unconfirmed := floor.unconfirmed_floor_percent or 0) > MOST_UNCONFIRMED_FLOOR:
        excess = max(check.excess_floor_percent or 0 for check in checks)
        alarming = excess > MOST_UNCONFIRMED_FLOOR or unconfirmed > _ALARMING_FLOOR
        lack = "no air shows" if floor.residual_over_air is None else "the air does not show"
        title = f"Signal may be lost{_where([floor])}"
        text = f"{title}: {darkening(floor)}, and {lack} that the floor is so high."
        severity = Severity.WARNING if alarming else Severity.NOTE
        remedy = _floor_remedy("coils")
        found.append(Notice("floor-unconfirmed", severity, text, remedy, headline=title))
    if not found and _HARMFUL_DOUBTS.intersection(inputs.model.doubts):
        text = "Cannot tell: the checks find no harm, but the noise model is in doubt."
        found.append(Notice.note("model-in-doubt", text))
    return found


def _unconfirmed_sigma(inputs: SnrInputs, checks: Sequence[VolumeCheck]) -> Notice:
    title = f"Cannot tell whether fine detail was kept{_where(checks)}"
    text = f"{title}: no check finds harm, but "
    check = min(checks, key=lambda check: check.residual_over_air or inf)
    if not (over_air := check.residual_over_air):
        text += "there is no clean air or repeat to confirm the noise level."
        return Notice.note("level-unconfirmed", text)
    if over_air > CONFIRMING_AIR:
        text += f"the residual is {over_air:.2f} times as strong as the noise in the air."
    else:
        text += f"the model's noise level is {check.level_over_air:.2f} times that of the air."
    if causes := " and ".join(uneven_noise(inputs).values()):
        text += f" The header shows {causes}, which may explain that; a repeat would settle it."
        return Notice.note("level-unconfirmed", text)
    text += " Either the noise is uneven, or its level was set too high and anatomy is smeared."
    severity = Severity.WARNING if over_air > _ALARMING_AIR else Severity.NOTE
    return Notice("level-unconfirmed", severity, text, headline=title)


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
    text = f"The residual looks like noise{edges}. That is confirmed by {witnesses}."
    found = [Notice.ok("detail-kept", text)]
    for check in checks:
        if check.error_before and check.error_after:
            gain = 20 * log10(check.error_before / check.error_after)
            errors = f"{figure(check.error_before)} to {figure(check.error_after)} ({gain:+.1f} dB)"
            text = f"Against the independent repeat, the error in tissue{_where([check])} goes from"
            return [*found, Notice.ok("error-against-repeat", f"{text} {errors}.")]
    return found
