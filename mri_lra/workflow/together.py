"""Load and denoise each stack together with its related stacks and their phase."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mri_lra.api.inputs import Request
from mri_lra.core.geometry import mask_on
from mri_lra.core.scan import Kind, Scan
from mri_lra.denoising.family import interleave, join, options_for_all, part_of, record_of
from mri_lra.denoising.record import Record
from mri_lra.errors import InputError
from mri_lra.grouping.families import ContrastStacks, contrasts_with
from mri_lra.grouping.given_phase import phase_on
from mri_lra.io.contents import Group, Stack
from mri_lra.options import Progress

# Chosen: the two parts of one complex image have the same noise, and much the same fine detail.
_SAME_SCALE = 1.5


class Denoised(NamedTuple):
    before: Scan
    after: Scan
    record: Record


# Results that were made along with another stack's, and wait for their own turn.
Waiting = dict[Hashable, Denoised]


class _DoWithoutError(Exception):
    """The work can go on without the related `stack`, or without the phase if none is named."""

    def __init__(self, message: str, stack: Stack | None = None) -> None:
        super().__init__(message)
        self.stack = stack


@dataclass(frozen=True)
class GroupDenoiser:
    """`progress_of` gives the callback for the work on some stacks."""

    request: Request
    mask: Scan | None
    given_phases: Mapping[Stack, Stack]
    progress_of: Callable[[Sequence[Stack]], Progress | None]
    waiting: Waiting

    def each(self, group: Group) -> Iterator[Denoised]:
        """The result for each of the group's stacks, in their order."""
        for stack in group.stacks:
            if _key(stack) not in self.waiting:
                self.waiting.update(self._with_relatives(stack, group))
            yield self.waiting.pop(_key(stack))

    def _with_relatives(self, stack: Stack, group: Group) -> Waiting:
        options, notes = self.request.options, list[str]()
        together = options.volumes != "separate"
        partners = [*group.stacks, *group.series.companions] if together else [stack]
        looks = together and options.phase == "auto" and not self.given_phases
        sources = group.related if looks else ()
        while True:
            contrasts = contrasts_with(stack, partners, sources)
            try:
                return self._denoised(contrasts, group, notes)
            except _DoWithoutError as error:
                notes.append(str(error))
                partners = [one for one in partners if one is not error.stack]
                sources = [one for one in sources if one is not error.stack] if error.stack else ()

    def _denoised(self, contrasts: list[ContrastStacks], group: Group, notes: list[str]) -> Waiting:
        from mri_lra.denoising.run import denoise_scan

        stacks = [stack for contrast in contrasts for stack in contrast.parts]
        scans = {stack: _load(stack, needed=stack in group.stacks) for stack in stacks}
        phase = self._phases(contrasts, scans)
        whole = join([_image(contrast, scans) for contrast in contrasts])
        count, paired = len(contrasts), len(stacks) > len(contrasts)
        if not paired:  # views, so that the voxels are held once
            scans = {
                stack: replace(scan, data=part_of(whole.data, index, count, scan.data))
                for index, (stack, scan) in enumerate(scans.items())
            }
        images = [scans[contrast.parts[0]] for contrast in contrasts]
        options = options_for_all(self.request.options_for(whole), images)
        mask = None if self.mask is None else mask_on(self.mask, whole)
        done, record = denoise_scan(whole, options, mask, self.progress_of(stacks), phase, count)
        record = replace(
            record,
            phase_used=record.phase_used or paired,
            warnings=(*notes, *record.warnings),
            seconds=record.seconds / len(stacks),
            stage_seconds={name: t / len(stacks) for name, t in record.stage_seconds.items()},
        )
        components = (done.data.real, done.data.imag) if paired else (done.data,)
        results: Waiting = {}
        for index, contrast in enumerate(contrasts):
            for stack, component in zip(contrast.parts, components, strict=True):
                scan = scans[stack]
                data = part_of(component, index, count, scan.data)
                data = data.copy(order="F") if paired else data
                others = tuple(one.name for one in stacks if one is not stack)
                results[_key(stack)] = Denoised(
                    scan,
                    replace(scan, data=data, already_denoised=done.already_denoised),
                    replace(record_of(record, index, count, scan), denoised_with=others),
                )
        return results

    def _phases(
        self, contrasts: Sequence[ContrastStacks], scans: Mapping[Stack, Scan]
    ) -> NDArray[Any] | None:
        """The phases of all contrasts on one fourth axis, or None: all have one, or none has."""
        firsts = [contrast.parts[0] for contrast in contrasts]
        if firsts[0] in self.given_phases:
            return interleave(
                [phase_on(self.given_phases[one].load(), scans[one]) for one in firsts]
            )
        return (
            interleave([_found_phase(c.phase) for c in contrasts]) if contrasts[0].phase else None
        )


def _key(stack: Stack) -> Hashable:
    """What finds a stack again when its file is opened anew."""
    return stack.name, stack.kind, stack.weighting


def _load(stack: Stack, needed: bool) -> Scan:
    try:
        return stack.load()
    except InputError:
        if needed:
            raise
        # The error's own words hold a path, which may name a patient.
        message = f"{stack.name} could not be read, so this was denoised without it."
        raise _DoWithoutError(message, stack) from None


def _found_phase(stacks: Sequence[Stack]) -> NDArray[Any]:
    try:
        scans = [stack.load() for stack in stacks]
    except InputError:
        names = " or ".join(stack.name for stack in stacks)
        raise _DoWithoutError(f"The phase was not used: {names} could not be read.") from None
    return np.angle(_complex(*scans)) if scans[1:] else scans[0].data


def _image(contrast: ContrastStacks, scans: Mapping[Stack, Scan]) -> Scan:
    first, *imaginary = (scans[stack] for stack in contrast.parts)
    if not imaginary:
        return first
    paddings = [scan.padding for scan in (first, *imaginary) if scan.padding is not None]
    padding = np.logical_or.reduce(paddings) if paddings else None
    return replace(first, data=_complex(first, *imaginary), kind=Kind.COMPLEX, padding=padding)


def _complex(real: Scan, imaginary: Scan) -> NDArray[Any]:
    """The two parts as one image. One noise model must then hold for both."""
    low, high = sorted(map(_roughness, (real, imaginary)))
    if not high <= _SAME_SCALE * low:
        message = f"{real.name} and {imaginary.name} differ in scale, so they were not paired."
        raise _DoWithoutError(message)
    data = np.empty(real.data.shape, np.result_type(real.data, imaginary.data, np.complex64), "F")
    data.real, data.imag = real.data, imaginary.data
    return data


def _roughness(scan: Scan) -> float:
    """The usual step between neighbours in the first volume, outside any mask."""
    volume = scan.volumes[..., 0]
    with np.errstate(invalid="ignore"):
        steps = np.abs(np.diff(volume, axis=int(np.argmax(volume.shape))))
    steps = steps[np.isfinite(steps) & (steps > 0)]
    return float(np.median(steps)) if steps.size else 0.0
