"""What an input holds, as far as its headers tell, and which of it ``--series`` chooses."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from mri_lra.core.geometry import Affine
from mri_lra.core.outcome import Outcome, refusal
from mri_lra.core.scan import Kind, Scan
from mri_lra.errors import InputError
from mri_lra.io.files.names import Format, volume_format
from mri_lra.options import GivenKind

Selectors = str | int | Iterable[str | int] | None
_MOST_NAMES_LISTED = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class Stack:
    """A Scan that has not been loaded yet.

    Attributes
    ----------
    family
        Equal for the stacks on one grid that differ only in `weighting` or `kind`.
    weighting
        Its echo, inversion time and flip angle, in any terms that can be sorted. The magnitude and
        the phase of one image share it.
    guessed
        Whether only its voxels suggest `skip_reason`.
    """

    name: str
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    kind: Kind
    skip_reason: str | None
    already_denoised: bool
    guessed: bool = False
    number: int | None = None
    regular: bool = True
    sidecar_suffixes: tuple[str, ...] = ()
    affine: Affine = field(repr=False)
    family: Hashable = ()
    weighting: tuple[Any, ...] = ()
    load: Callable[[], Scan] = field(repr=False)

    @classmethod
    def of(cls, scan: Scan) -> Stack:
        """A Scan that is already in memory."""
        names = ("name", "spacing", "kind", "skip_reason", "already_denoised", "regular")
        facts = {name: getattr(scan, name) for name in names}
        return cls(shape=scan.data.shape, affine=scan.affine, load=lambda: scan, **facts)

    def as_magnitude(self) -> Stack:
        """The stack, whatever its name or header says that it holds."""

        def load() -> Scan:
            return replace(self.load(), kind=kind, skip_reason=None)

        kind = Kind.COMPLEX if self.kind is Kind.COMPLEX else Kind.MAGNITUDE
        return replace(self, kind=kind, skip_reason=None, load=load)

    def renamed(self, name: str) -> Stack:
        if name == self.name:
            return self
        return replace(self, name=name, load=lambda: replace(self.load(), name=name))


@dataclass(frozen=True, eq=False, kw_only=True)
class Series:
    """What is written whole or not at all: a DICOM series, a volume file or an object.

    Attributes
    ----------
    paths
        Every file that it is read from, sidecars included.
    companions
        Stacks in other files that are read along with its own, but not written: the other echoes
        of a BIDS image, or its phase.
    others
        For each of its objects that is in no stack, such as a report or a CT image, the reason.
    damage
        The error message, if the headers already show that it cannot be read.
    instances
        Its DICOM objects, which only the DICOM code looks into.
    study_uid, written_here
        Its DICOM study, and whether mri-lra wrote all its files.
    """

    name: str
    format: Format | None
    paths: tuple[Path, ...] = field(repr=False)
    stacks: tuple[Stack, ...] = ()
    companions: tuple[Stack, ...] = ()
    others: tuple[str, ...] = ()
    damage: str | None = None
    number: int | None = None
    description: str = ""
    uid: str = ""
    study_uid: str = ""
    written_here: bool = False
    instances: tuple[Any, ...] = field(default=(), repr=False)


@dataclass(frozen=True)
class Group:
    """The related stacks that an operation gets together: those chosen from one series.

    `carried` are the chosen ones that may not be processed, such as a magnitude's phase.
    `related` are all the stacks in which a phase may be looked for, chosen or not.
    """

    series: Series
    stacks: Sequence[Stack]
    carried: Sequence[Stack] = ()
    related: Sequence[Stack] = ()

    @property
    def companions(self) -> Sequence[Stack]:
        return self.series.companions


@dataclass(frozen=True, eq=False)
class Contents:
    """The series under `path`, and for each file that is in none of them, the reason.

    `read_along` are the files of companions that are no series here.
    """

    path: Path
    series: tuple[Series, ...]
    ignored: tuple[Outcome, ...] = ()
    read_along: tuple[Path, ...] = ()

    @property
    def stacks(self) -> list[Stack]:
        return [stack for series in self.series for stack in series.stacks]

    def taken_as(self, kind: GivenKind, selectors: Selectors) -> Contents:
        """Apply the option `kind` to each series in whose chosen stacks nothing else is usable."""
        if kind == "auto":
            return self
        chosen = select(self, selectors)

        def overruled(series: Series) -> Series:
            own = chosen.get(series, ())
            if not all(map(refusal, own)):
                return series
            stacks = tuple(one.as_magnitude() if one in own else one for one in series.stacks)
            return replace(series, stacks=stacks)

        return replace(self, series=tuple(map(overruled, self.series)))

    def without_guesses(self) -> Contents:
        """Take as magnitude the stacks that only their voxels would rule out."""

        def cleared(series: Series) -> Series:
            stacks = tuple(one.as_magnitude() if one.guessed else one for one in series.stacks)
            return replace(series, stacks=stacks)

        return replace(self, series=tuple(map(cleared, self.series)))

    @property
    def paths(self) -> set[Path]:
        return {*self.read_along, *(path for series in self.series for path in series.paths)}

    def require_stacks(self) -> None:
        """Raise, saying what was found instead, unless there is an MR stack or a damaged one."""
        if any(series.stacks or series.damage for series in self.series):
            return
        if others := sorted({reason for series in self.series for reason in series.others}):
            cause = f"it holds no grey-scale MR image ({'; '.join(others)}). Give an MR scan"
        elif any(volume_format(Path(file.name)) for file in self.ignored):
            cause = (
                "it holds no DICOM, and no volume files whose sidecars and names show the echoes "
                "or the phase of one scan. Name one volume file, or use `mri-lra batch`"
            )
        elif any(file.name.lower().endswith(".zip") for file in self.ignored):
            cause = "it holds no DICOM, except perhaps in a zip. Give the zip itself"
        else:
            cause = "it holds no DICOM file. Check the path"
        raise InputError(f"{self.path}: {cause}.")


def select(contents: Contents, selectors: Selectors) -> dict[Series, tuple[Stack, ...]]:
    """The chosen stacks of each chosen series; everything if there is no selector.

    A selector is a series number, a series UID or a stack's name. Failing that, it is a part of a
    name or description, with wildcards, in any case. Commas separate selectors.
    """
    if not (texts := selector_texts(selectors)):
        return {series: series.stacks for series in contents.series}
    chosen: set[Series | Stack] = set()
    for text in texts:
        parts = [text] if _matches(contents, text) else [part.strip() for part in text.split(",")]
        for part in parts:
            if not (found := _matches(contents, part)):
                raise InputError(
                    f"{contents.path}: no series matches {part!r}. "
                    f"Choose from: {listing(_names(contents))}."
                )
            chosen |= found
    picked = {
        series: tuple(stack for stack in series.stacks if chosen & {series, stack})
        for series in contents.series
    }
    return {series: stacks for series, stacks in picked.items() if stacks or series in chosen}


def selector_texts(selectors: Selectors) -> list[str]:
    if selectors is None:
        return []
    several = isinstance(selectors, Iterable) and not isinstance(selectors, str)
    return [str(one).strip() for one in (selectors if several else [selectors])]  # type: ignore[union-attr]


def listing(names: Iterable[str], hint: str = " (see `mri-lra info`)") -> str:
    names = list(names)
    more = len(names) - _MOST_NAMES_LISTED
    rest = f" and {more} more{hint}" if more > 0 else ""
    return ", ".join(names[:_MOST_NAMES_LISTED]) + rest


def _names(contents: Contents) -> list[str]:
    return [item.name for series in contents.series for item in series.stacks or (series,)]


def _matches(contents: Contents, text: str) -> set[Series | Stack]:
    if not text:
        return set()
    stacks = contents.stacks
    number = int(text) if text.isdecimal() else None
    exact: set[Series | Stack] = {stack for stack in stacks if stack.name == text}
    exact = exact or {series for series in contents.series if text in (series.uid, series.name)}
    if number is not None:
        items = (item for series in contents.series for item in series.stacks or (series,))
        return exact or {item for item in items if item.number == number}
    if exact:
        return exact

    def fits(name: str) -> bool:
        name, pattern = name.casefold(), text.casefold()
        return fnmatchcase(name, pattern) or pattern in name

    found: set[Series | Stack] = {s for s in contents.series if fits(s.description) or fits(s.name)}
    return found | {stack for stack in stacks if fits(stack.name)}
