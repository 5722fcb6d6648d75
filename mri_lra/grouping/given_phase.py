"""Share out the phase that the user gave among the stacks of a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from math import prod
from typing import Any

from numpy.typing import NDArray

from mri_lra.core.geometry import on_one_grid, reoriented
from mri_lra.core.notice import spelled
from mri_lra.core.scan import Kind, Scan
from mri_lra.errors import InputError
from mri_lra.io.contents import Stack, listing


def assign_phases(stacks: Sequence[Stack], phases: Sequence[Stack]) -> dict[Stack, Stack]:
    """The phase of each magnitude: by echo where both are DICOM, and otherwise in order."""
    if not phases:
        return {}
    magnitudes = [stack for stack in stacks if stack.kind is Kind.MAGNITUDE]
    if not magnitudes:
        raise InputError(
            f"{stacks[0].name}: it is a {stacks[0].kind} image, and only a magnitude takes a "
            f"phase. Drop {spelled('phase')}."
        )
    by_header = [[one for one in phases if _matches(one, stack)] for stack in magnitudes]
    counts = [prod(stack.shape[3:]) for stack in magnitudes]
    if all(len(found) == 1 for found in by_header):
        chosen = [found[0] for found in by_header]
    elif len(phases) == 1 < len(magnitudes) and prod(phases[0].shape[3:]) == sum(counts):
        ends = zip(accumulate(counts), counts, strict=True)
        chosen = [_some_volumes(phases[0], slice(end - count, end)) for end, count in ends]
    else:
        chosen = list(phases)
    if not len(chosen) == len(set(chosen)) == len(magnitudes):
        raise InputError(
            f"{listing(one.name for one in phases)}: that is not one phase for each of "
            f"{listing(one.name for one in magnitudes)}. Give one for each, as stacks or as the "
            f"volumes of one file, or choose a stack with {spelled('series')}."
        )
    return dict(zip(magnitudes, chosen, strict=True))


def phase_on(phase: Scan, scan: Scan) -> NDArray[Any]:
    """The angles on `scan`'s grid. They are never resampled, which would alter their noise."""
    placed = reoriented(phase, scan)
    if placed is None or placed.shape != scan.volumes.shape:
        same = phase.data.shape == scan.data.shape
        cause = "another position" if same else f"shape {phase.data.shape}, not {scan.data.shape}"
        raise InputError(
            f"{phase.name}: as the phase of {scan.name}, it has {cause}. "
            "Give the phase that was acquired with it."
        )
    return placed


def _matches(phase: Stack, stack: Stack) -> bool:
    same = phase.number is not None and phase.weighting == stack.weighting
    return same and phase.family == stack.family and on_one_grid(phase, stack)


def _some_volumes(phase: Stack, volumes: slice) -> Stack:
    def load() -> Scan:
        whole = phase.load()
        return replace(whole, data=whole.volumes[..., volumes].copy(order="F"), padding=None)

    return replace(phase, load=load)
