"""Find, from headers alone, the stacks that are denoised together, and the phase of each."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from mri_lra.core.geometry import on_one_grid
from mri_lra.core.outcome import Reason, refusal
from mri_lra.core.scan import Kind
from mri_lra.io.contents import Contents, Group, Series, Stack
from mri_lra.io.converted import STEPS_TO_PHASE
from mri_lra.options import DenoiseOptions

_PAIR = (Kind.REAL, Kind.IMAGINARY)


class Relatives(Protocol):
    """Wanted stacks, the others that may be denoised with them, and all that may be a phase."""

    @property
    def stacks(self) -> Sequence[Stack]: ...
    @property
    def companions(self) -> Sequence[Stack]: ...
    @property
    def related(self) -> Sequence[Stack]: ...


@dataclass(frozen=True)
class ContrastStacks:
    """What makes up the image at one echo, inversion time and flip angle.

    Attributes
    ----------
    parts
        The stacks that are denoised: one, or a real and an imaginary part.
    phase
        The stacks that give a magnitude its phase: none, a phase image, or those two parts.
    """

    parts: tuple[Stack, ...]
    phase: tuple[Stack, ...] = ()


@dataclass(frozen=True)
class Family:
    """The stacks that are denoised as one series, under one noise model.

    `phase_given` says that the contrasts' phases are the user's, and were not found beside them.
    """

    contrasts: tuple[ContrastStacks, ...]
    phase_given: bool = False

    @property
    def stacks(self) -> list[Stack]:
        return [stack for contrast in self.contrasts for stack in contrast.parts]

    def without_phase(self) -> list[Family]:
        """The family, or else its real and its imaginary parts as a family each."""
        by_kind = zip(*(contrast.parts for contrast in self.contrasts), strict=True)
        return [Family(tuple(ContrastStacks((one,)) for one in stacks)) for stacks in by_kind]

    def without(self, lost: Collection[Stack]) -> list[Family]:
        paired = len(self.stacks) > len(self.contrasts)
        families = self.without_phase() if paired and lost else [self]
        kept = [tuple(c for c in one.contrasts if c.parts[0] not in lost) for one in families]
        return [replace(self, contrasts=contrasts) for contrasts in kept if contrasts]


def find_families(
    groups: Iterable[Relatives], options: DenoiseOptions, phases: Mapping[Stack, Stack]
) -> list[Family]:
    """The family of each wanted stack, once. `phases` are those that the user gave."""
    families: list[Family] = []
    together = options.joins_stacks
    for group in groups:
        sources = group.related if together and options.phase == "auto" and not phases else ()
        for stack in group.stacks:
            if any(stack in family.stacks for family in families):
                continue
            partners = [*group.stacks, *group.companions] if together else [stack]
            partners = [one for one in partners if (one in phases) == (stack in phases)]
            contrasts = contrasts_with(stack, partners, sources)
            if stack in phases:
                contrasts = [replace(one, phase=(phases[one.parts[0]],)) for one in contrasts]
            families.append(Family(tuple(contrasts), stack in phases))
    return families


def contrasts_with(
    stack: Stack, partners: Sequence[Stack], sources: Sequence[Stack]
) -> list[ContrastStacks]:
    """`stack` and those of `partners` that are denoised with it, in the order of their weighting.

    Phases are looked for in `sources`, and only a whole family is given one. A lone phase beside
    two echoes is their difference, as in a field map.
    """
    family = [one for one in partners if _is_partner(one, stack)]
    if stack not in family or len({(one.kind, one.weighting) for one in family}) < len(family):
        # It is a noise scan, or the headers do not tell the stacks apart.
        return [ContrastStacks((stack,))]
    family.sort(key=lambda one: one.weighting)
    if stack.kind in _PAIR and sources:
        pairs = [_pair(one, family) for one in family if one.kind in _PAIR]
        if all(pairs):
            return [ContrastStacks(pair) for pair in dict.fromkeys(pairs)]
    contrasts = [ContrastStacks((one,)) for one in family if one.kind is stack.kind]
    if stack.kind is Kind.MAGNITUDE:
        magnitudes = [one for one in sources if one.kind is stack.kind and _is_akin(one, stack)]
        distinct = len({one.weighting for one in magnitudes}) == len(magnitudes)
        for find in (_phase, _pair):
            found = {one: find(one, sources) for one in magnitudes}
            if stack in found and distinct and all(found.values()):
                return [replace(one, phase=found[one.parts[0]]) for one in contrasts]
    return contrasts


def linked_groups(groups: Sequence[Group]) -> list[list[Group]]:
    """The groups in sets that are denoised at once, as the files of one scan's echoes are."""
    sets: dict[frozenset[Stack], list[Group]] = {}
    for group in groups:
        sets.setdefault(frozenset((*group.series.stacks, *group.companions)), []).append(group)
    return list(sets.values())


def related_stacks(series: Series, contents: Contents) -> list[Stack]:
    """The series' stacks and companions, and those of a series that holds its phase."""
    phases = (one for one in contents.series if follows(one, series) and holds_only_phase(one))
    return [*series.stacks, *series.companions, *(s for one in phases for s in one.stacks)]


def holds_only_phase(series: Series) -> bool:
    return bool(series.stacks) and all(map(_is_phase, series.stacks))


def follows(phase: Series, magnitude: Series) -> bool:
    """Whether a scanner would have stored the phase of the series `magnitude` as `phase`."""
    if phase.number is None or magnitude.number is None:
        return False
    return (
        phase.study_uid == magnitude.study_uid
        and phase.number - magnitude.number in STEPS_TO_PHASE
        and phase.description.startswith(magnitude.description)
    )


def _is_akin(first: Stack, second: Stack) -> bool:
    alike = first.family == second.family and first.shape == second.shape
    return first is second or (alike and on_one_grid(first, second))


def _is_partner(other: Stack, stack: Stack) -> bool:
    # An earlier result has no noise left to share a model with.
    alike = (other.number, other.already_denoised) == (stack.number, stack.already_denoised)
    return alike and not refusal(other) and _is_akin(other, stack)


def _is_phase(stack: Stack) -> bool:
    return (refused := refusal(stack)) is not None and refused.why is Reason.PHASE


def _components(stack: Stack, among: Sequence[Stack]) -> list[Stack]:
    return [one for one in among if one.weighting == stack.weighting and _is_akin(one, stack)]


def _phase(stack: Stack, among: Sequence[Stack]) -> tuple[Stack, ...]:
    found = tuple(filter(_is_phase, _components(stack, among)))
    return found if len(found) == 1 else ()


def _pair(stack: Stack, among: Sequence[Stack]) -> tuple[Stack, ...]:
    """The one real and the one imaginary part of the image that `stack` shows, or nothing."""
    usable = [
        one for one in _components(stack, among) if not (refusal(one) or one.already_denoised)
    ]
    found = tuple(one for kind in _PAIR for one in usable if one.kind is kind)
    return found if tuple(one.kind for one in found) == _PAIR else ()
