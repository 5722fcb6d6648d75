"""The limits of the checks on a denoised scan, and the reasons for a verdict in plain words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import inf, log10

from mri_lra.core.formatting import figure
from mri_lra.noise.model import Doubt
from mri_lra.quality.results import Finding, RoiChange, VolumeCheck
from mri_lra.quality.snr.findings import uneven_noise
from mri_lra.quality.snr.inputs import SnrInputs
from mri_lra.quality.snr.volumes import listed

# A denoiser that removes only noise leaves a residual below σ, and removes less on edges than in
# flat tissue. Every linear smoother does the opposite.
MOST_RESIDUAL = 1.15
MOST_EDGE_RESIDUAL = 1.15
MOST_EDGE_CORRELATION = 0.1
LEAST_SHARPNESS = 0.92
# Fitted to real scans and to simulated blur: less anatomy than this, in units of σ, is outweighed
# by the noise that went with it. The figures are for edges, and for all the tissue.
_LEAST_ON_EDGES, _LEAST_SHARED = 0.5, 0.7
# Derived: where two volumes share under half of what they lost, more noise went than anatomy, and
# the error has fallen. The second figure leaves a margin for anatomy that they do not share.
MOST_SHARED, CONFIRMING_SHARED = 0.5, 0.4
# Chosen: a residual and a level within these times the air's noise are confirmed by it. Tissue
# often has more noise, so air alone convicts nothing; beyond the last it is worth a warning.
CONFIRMING_AIR, _CONFIRMING_LEVEL, _ALARMING_AIR = 1.3, 1.5, 2.0
MOST_ERROR_RISE = 1.05
# Chosen, in per cent: the shift of a ROI's mean and of a third of the tissue, and the darkening by
# an unconfirmed floor that leaves the verdict open and that is worth a warning.
_MOST_ROI_SHIFT, MOST_TISSUE_SHIFT = 2.0, 5.0
MOST_UNCONFIRMED_FLOOR, _ALARMING_FLOOR = 3.0, 10.0
_MOST_UNDER_FLOOR = 0.02
# The other doubts say that too little may have been removed, which harms nothing.
_HARMFUL_DOUBTS = {Doubt.GIVEN_LEVEL_HIGH, Doubt.GIVEN_FLOOR_HIGH, Doubt.ANATOMY_REMOVED}


def follows_edges(check: VolumeCheck) -> bool:
    on_edges = (check.edge_residual_ratio or 0) > MOST_EDGE_RESIDUAL
    excess = check.edge_excess_over_sigma
    matters = excess is None or excess > _LEAST_ON_EDGES
    return on_edges and matters and (check.edge_correlation or 0) > MOST_EDGE_CORRELATION


def exceeds_air(check: VolumeCheck) -> bool:
    """Whether more went than the air and the scan's own estimate both allow, even a rough one."""
    most = max(CONFIRMING_AIR, MOST_RESIDUAL * (check.own_level_over_air or inf))
    return (check.residual_over_air or 0) > most


def is_shared(check: VolumeCheck) -> bool:
    shared = check.neighbour_correlation or 0
    return (
        shared > MOST_SHARED and shared**0.5 * (check.residual_sd_over_sigma or inf) > _LEAST_SHARED
    )


def is_worse(check: VolumeCheck) -> bool:
    return (check.error_after or 0) > MOST_ERROR_RISE * (check.error_before or inf)


def unexplained_shift(check: VolumeCheck) -> float:
    """The largest change of a tissue's mean beyond the removal of the floor, in per cent."""
    return max((t.shift_percent - t.floor_percent for t in check.tissues), key=abs, default=0.0)


def floor_is_refuted(check: VolumeCheck) -> bool:
    unconfirmed = (check.unconfirmed_floor_percent or 0) > MOST_UNCONFIRMED_FLOOR
    has_air = check.residual_over_air is not None
    against_air = has_air and (check.excess_floor_percent or 0) > MOST_UNCONFIRMED_FLOOR
    return against_air or (unconfirmed and (check.share_under_floor or 0) > _MOST_UNDER_FLOOR)


def harms_in(check: VolumeCheck) -> dict[str, tuple[str, str]]:
    """By finding code, what one volume lost and how that shows."""
    found = {}
    if signs := list(_signs_of_anatomy(check)):
        text = f"anatomy is visible in the residual; {', and '.join(signs)}."
        found["anatomy-in-residual"] = ("Lost detail", text)
    if (kept := check.edge_sharpness_kept) is not None and kept < LEAST_SHARPNESS:
        found["blurred-edges"] = (
            "Lost detail",
            f"edges are blurred, and keep {kept:.0%} of their sharpness. Blur raises the apparent "
            "SNR without improving the scan.",
        )
    if is_worse(check):
        errors = f"{figure(check.error_before)} to {figure(check.error_after)}"
        text = f"against the independent repeat, the error in tissue rises from {errors}."
        found["worse-than-input"] = ("Lost detail", text)
    if floor_is_refuted(check):
        found["floor-too-high"] = (
            "Lost signal",
            f"{_darkening(check)}, and the scan's darkest parts show that this floor is too high. "
            "Check --coils and --sigma, or keep the floor with --no-bias-correction.",
        )
    if abs(shift := unexplained_shift(check)) > MOST_TISSUE_SHIFT:
        found["mean-shift"] = _shifted("a third of the tissue", shift)
    return found


def _signs_of_anatomy(check: VolumeCheck) -> Iterator[str]:
    if (check.residual_sd_over_sigma or 0) > MOST_RESIDUAL:
        yield f"its SD is {check.residual_sd_over_sigma:.2f} times the noise that the scan shows"
    elif (check.residual_over_repeat or 0) > MOST_RESIDUAL:
        yield f"its SD is {check.residual_over_repeat:.2f} times the noise between repeats"
    elif exceeds_air(check):
        yield f"its SD is {check.residual_over_air:.2f} times the noise in the air"
    if follows_edges(check):
        yield f"it is {check.edge_residual_ratio:.2f} times as strong on edges as off"
    if is_shared(check):
        shared = f"correlation {check.neighbour_correlation:.2f}"
        yield f"a neighbouring volume lost the same pattern ({shared})"


def _darkening(check: VolumeCheck) -> str:
    tissue = min(check.tissues, key=lambda tissue: tissue.floor_percent)
    return (
        f"removing the noise floor darkened the {tissue.tissue} of the tissue by "
        f"{-tissue.floor_percent:.0f}%"
    )


def _shifted(what: str, percent: float) -> tuple[str, str]:
    way = "darkened" if percent < 0 else "brightened"
    return "Changed signal", (
        f"denoising {way} {what} by {abs(percent):.1f}% more than the noise floor accounts for."
    )


def _where(checks: Sequence[VolumeCheck]) -> str:
    """Such as `` in volumes 1 and 5 (b = 1000)``; empty for a lone volume."""
    labels = list(dict.fromkeys(check.label for check in checks))
    if not labels[0]:
        return ""
    named = f" ({', '.join(labels)})" if len(labels) <= 4 and labels != ["all volumes"] else ""
    return f" in {listed([check.volume for check in checks])}{named}"


def harms(
    inputs: SnrInputs, checks: Sequence[VolumeCheck], rois: Sequence[RoiChange]
) -> list[Finding]:
    """One warning for each kind of harm, with the figures of the first volume that shows it."""
    found = [(check, harms_in(check)) for check in checks]
    findings = {}
    for code in dict.fromkeys(code for _, each in found for code in each):
        harmed = [(check, each[code]) for check, each in found if code in each]
        title, text = harmed[0][1]
        findings[code] = f"{title}{_where([check for check, _ in harmed])}: {text}"
    # The mean of a small ROI moves by as much as the noise that was taken out of it.
    chance = {r.roi.name: 3 * _mean_error(inputs, r.roi.size) for r in inputs.signal}
    shifts = {
        change.roi: shift
        for change in rois
        if abs(shift := change.unexplained_shift_percent or 0) > _MOST_ROI_SHIFT
        and abs(shift * change.mean_before) / 100 > chance[change.roi]
    }
    if shifts:
        worst = max(shifts, key=lambda roi: abs(shifts[roi]))
        findings.setdefault("mean-shift", ": ".join(_shifted(f"ROI {worst!r}", shifts[worst])))
    return [Finding.warning(code, text) for code, text in findings.items()]


def _mean_error(inputs: SnrInputs, voxels: int) -> float:
    return float((inputs.own_model or inputs.model).sigma / max(voxels, 1) ** 0.5)


def open_questions(inputs: SnrInputs, checks: Sequence[VolumeCheck]) -> list[Finding]:
    """Why a result in which no harm shows still cannot be cleared."""
    found = []
    if unseen := [check for check in checks if check.edge_residual_ratio is None]:
        text = f"Cannot tell{_where(unseen)}: there is too little tissue to check."
        found.append(Finding.note("not-checked", text))
    elif unwitnessed := [check for check in checks if not _witnesses(check)]:
        found.append(_unconfirmed_level(inputs, unwitnessed))
    floor = max(checks, key=lambda check: check.unconfirmed_floor_percent or 0)
    if (unconfirmed := floor.unconfirmed_floor_percent or 0) > MOST_UNCONFIRMED_FLOOR:
        excess = max(check.excess_floor_percent or 0 for check in checks)
        alarming = excess > MOST_UNCONFIRMED_FLOOR or unconfirmed > _ALARMING_FLOOR
        lack = "no air shows" if floor.residual_over_air is None else "the air does not show"
        text = (
            f"Signal may be lost{_where([floor])}: {_darkening(floor)}, and {lack} that the floor "
            "is so high. Check --coils, or keep the floor with --no-bias-correction."
        )
        found.append((Finding.warning if alarming else Finding.note)("floor-unconfirmed", text))
    if not found and _HARMFUL_DOUBTS.intersection(inputs.model.doubts):
        text = "Cannot tell: the checks find no harm, but the noise model is in doubt."
        found.append(Finding.note("model-in-doubt", text))
    return found


def _unconfirmed_level(inputs: SnrInputs, checks: Sequence[VolumeCheck]) -> Finding:
    text = f"Cannot tell whether fine detail was kept{_where(checks)}: no check finds harm, but "
    check = min(checks, key=lambda check: check.residual_over_air or inf)
    if not (over_air := check.residual_over_air):
        text += "there is no clean air or repeat to confirm the noise level."
        return Finding.note("level-unconfirmed", text)
    if over_air > CONFIRMING_AIR:
        text += f"the residual is {over_air:.2f} times as strong as the noise in the air."
    else:
        text += f"the model's noise level is {check.level_over_air:.2f} times that of the air."
    if causes := " and ".join(uneven_noise(inputs).values()):
        text += f" The header shows {causes}, which may explain that; a repeat would settle it."
        return Finding.note("level-unconfirmed", text)
    text += " Either the noise is uneven, or its level was set too high and anatomy is smeared."
    level = Finding.warning if over_air > _ALARMING_AIR else Finding.note
    return level("level-unconfirmed", text)


def _witnesses(check: VolumeCheck) -> list[str]:
    """What confirms, without the noise model, that no more than noise was removed."""
    in_air = check.residual_over_air if (check.level_over_air or 0) <= _CONFIRMING_LEVEL else None
    limits = {
        "the repeat": (check.residual_over_repeat, MOST_RESIDUAL),
        "the air": (in_air, CONFIRMING_AIR),
        "neighbouring volumes": (check.neighbour_correlation, CONFIRMING_SHARED),
    }
    return [name for name, (value, most) in limits.items() if value is not None and value <= most]


def assurances(checks: Sequence[VolumeCheck]) -> list[Finding]:
    sharp = [c.edge_sharpness_kept for c in checks if c.edge_sharpness_kept is not None]
    edges = f", and edges keep {min(sharp):.0%} of their sharpness" if sharp else ""
    each = [_witnesses(check) for check in checks]
    common = [name for name in each[0] if all(name in names for names in each)]
    witnesses = " and by ".join(common) or " or by ".join(dict.fromkeys(n[0] for n in each))
    text = f"The residual looks like noise{edges}. That is confirmed by {witnesses}."
    found = [Finding.ok("detail-kept", text)]
    for check in checks:
        if check.error_before and check.error_after:
            gain = 20 * log10(check.error_before / check.error_after)
            errors = f"{figure(check.error_before)} to {figure(check.error_after)} ({gain:+.1f} dB)"
            text = f"Against the independent repeat, the error in tissue{_where([check])} goes from"
            return [*found, Finding.ok("error-against-repeat", f"{text} {errors}.")]
    return found
