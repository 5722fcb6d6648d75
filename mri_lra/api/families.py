"""Load each family of stacks, without the relatives that cannot be used, and denoise it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from mri_lra.api.inputs import Request
from mri_lra.core.announcing import announce
from mri_lra.core.arrays import Volumes
from mri_lra.core.geometry import mask_notices, mask_on
from mri_lra.core.notice import Notice
from mri_lra.core.progress import Progress, progress_parts
from mri_lra.core.scan import Scan
from mri_lra.denoising.family import Denoised, FamilyScans, as_complex, denoise_family, interleave
from mri_lra.denoising.phase import phase_not_used
from mri_lra.errors import InputError
from mri_lra.grouping.families import Family, Relatives, find_families
from mri_lra.grouping.given_phase import phase_on
from mri_lra.io.contents import Stack

# Chosen: the two parts of one complex image have the same noise, and much the same fine detail.
_SAME_SCALE = 1.5


def denoise_groups(
    groups: Sequence[Relatives],
    request: Request,
    phases: Mapping[Stack, Stack],
    mask: Scan | None = None,
    progress: Progress | None = None,
) -> list[list[Denoised] | InputError]:
    """For each group, the results of its stacks, or the error that one of them met."""
    families = find_families(groups, request.options, phases)
    sizes = [sum(prod(stack.shape) for stack in family.stacks) for family in families]
    results: dict[Stack, Denoised] = {}
    errors: dict[Stack, InputError] = {}
    for family, part in zip(families, progress_parts(progress, sizes), strict=True):
        try:
            loaded, unreadable = _load(family)
            errors |= unreadable
            wanted = {s for g in groups if errors.keys().isdisjoint(g.stacks) for s in g.stacks}
            parts = progress_parts(part, [1] * len(loaded))
            for (stacks, scans), advance in zip(loaded, parts, strict=True):
                if not wanted.isdisjoint(stacks):
                    inside = None if mask is None else mask_on(mask, scans.whole)
                    announce(*mask_notices(mask, scans.whole) if mask else ())
                    done = denoise_family(scans, request.options_for(scans.whole), inside, advance)
                    results.update(zip(stacks, done, strict=True))
        except InputError as error:
            errors |= dict.fromkeys(family.stacks, error)
    return [
        next((errors[stack] for stack in group.stacks if stack in errors), None)
        or [results[stack] for stack in group.stacks]
        for group in groups
    ]


def _load(family: Family) -> tuple[list[tuple[list[Stack], FamilyScans]], dict[Stack, InputError]]:
    """What is left of the family, which may have fallen in two; and the unreadable stacks."""
    scans, errors = {}, {}
    for stack in family.stacks:
        try:
            scans[stack] = stack.load()
        except InputError as error:
            errors[stack] = error
    # The errors' own words hold a path, which may name a patient.
    texts = (f"{one.name} could not be read, so this was denoised without it." for one in errors)
    warnings = [Notice.warning("relative-unreadable", text) for text in texts]
    families = family.without(errors)
    pairs = [c.parts for one in families for c in one.contrasts if len(c.parts) > 1]
    if unlike := next(filter(None, (_unlike(*map(scans.__getitem__, p)) for p in pairs)), None):
        warnings.append(unlike)
        families = family.without_phase()
    loaded = []
    for one in families:
        phase = _phases(one, scans)
        joined = FamilyScans.of([[scans[stack] for stack in c.parts] for c in one.contrasts])
        if isinstance(phase, Notice):
            joined = replace(joined, warnings=(*warnings, phase))
        else:
            joined = replace(joined, warnings=tuple(warnings), phase=phase)
        loaded.append((one.stacks, joined))
    return loaded, errors


def _phases(family: Family, scans: Mapping[Stack, Scan]) -> Volumes | Notice | None:
    """The phases of all contrasts on one fourth axis, or why there are none after all."""
    phases = []
    for contrast in (one for one in family.contrasts if one.phase):
        if family.phase_given:
            phases.append(phase_on(contrast.phase[0].load(), scans[contrast.parts[0]]))
            continue
        try:
            found = [stack.load() for stack in contrast.phase]
        except InputError:
            names = " or ".join(stack.name for stack in contrast.phase)
            return phase_not_used(f"{names} could not be read")
        if found[1:] and (unlike := _unlike(*found)):
            return unlike
        phases.append(np.angle(as_complex(*found)) if found[1:] else found[0].data)
    return interleave(phases) if phases else None


def _unlike(real: Scan, imaginary: Scan) -> Notice | None:
    """One noise model must hold for both parts of a complex image."""
    low, high = sorted(map(_roughness, (real, imaginary)))
    text = f"{real.name} and {imaginary.name} differ in scale, so they were not paired."
    return None if high <= _SAME_SCALE * low else Notice.warning("not-paired", text)


def _roughness(scan: Scan) -> float:
    """The usual step between neighbours in the first volume, outside any mask."""
    volume = scan.volumes[..., 0]
    with np.errstate(invalid="ignore"):
        steps = np.abs(np.diff(volume, axis=int(np.argmax(volume.shape))))
    steps = steps[np.isfinite(steps) & (steps > 0)]
    return float(np.median(steps)) if steps.size else 0.0
