"""The images of a BIDS dataset: which are denoised, what they inherit, and their new names."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

from pathspec import GitIgnoreSpec

from mri_lra.cohort.bids.asl import image_volumes, open_series
from mri_lra.cohort.task import Task
from mri_lra.core.outcome import Outcome, Reason
from mri_lra.core.scan import Kind
from mri_lra.errors import InputError
from mri_lra.io import discover, sidecars
from mri_lra.io.contents import Contents, Stack, listing
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.text import read_text
from mri_lra.io.formats.kinds import component_from_name, reason_from_name
from mri_lra.io.formats.volume import open_volume

SIDECARS = (".json", ".bval", ".bvec")
RAW_LINK = "raw"
DESCRIPTION = "dataset_description.json"
Labels = str | Iterable[str] | None
_IMAGES = (".nii", ".nii.gz")
# Weighted images only. A suffix that a later BIDS adds is left alone until it is listed here.
_DENOISED = {
    "anat": {
        *("T1w", "T2w", "PDw", "T2starw", "FLAIR", "inplaneT1", "inplaneT2", "PDT2", "angio"),
        *("MEGRE", "MESE", "VFA", "IRT1", "MP2RAGE", "MPM", "MTS", "MTR", "T2star", "FLASH", "PD"),
    },
    "dwi": {"dwi", "sbref"},
    "func": {"bold", "sbref"},
    "perf": {"asl", "m0scan"},
}
_WEIGHTINGS = ("echo", "flip", "inv")
_PROTOCOL_ENTITIES = ("task", "acq", "ce", "rec", "echo", "flip", "inv", "mt")


@dataclass(frozen=True)
class Name:
    """A BIDS file name, such as ``sub-01_acq-fast_T1w.nii.gz``."""

    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def parse(cls, name: str) -> Name:
        stem, dot, extension = name.partition(".")
        *pairs, suffix = stem.split("_")
        return cls(dict(pair.partition("-")[::2] for pair in pairs), suffix, dot + extension)

    @property
    def weighting(self) -> tuple[tuple[int, str], ...]:
        """Its echo, flip and inv, so that 10 sorts after 9."""
        indices = (self.entities.get(key, "").lstrip("0") for key in _WEIGHTINGS)
        return tuple((len(index), index) for index in indices)

    @property
    def family(self) -> tuple[object, ...]:
        """What the names share that differ only in echo, flip, inv or part.

        The deprecated suffix ``phase`` stands for ``part-phase_bold``.
        """
        others = sorted(
            pair for pair in self.entities.items() if pair[0] not in (*_WEIGHTINGS, "part")
        )
        return "bold" if self.suffix == "phase" else self.suffix, *others

    def described(self, description: str) -> str:
        """The name with one ``desc``, which BIDS puts last among the entities."""
        pairs = [f"{key}-{value}" for key, value in self.entities.items() if key != "desc"]
        return "_".join([*pairs, f"desc-{description}", self.suffix]) + self.extension


@dataclass(frozen=True, kw_only=True)
class BidsTask(Task):
    """One image, with its `sidecars` in the order of inheritance, so that the last one wins.

    `b0_fields` are the field estimates whose images all have a place in the derivatives.
    `context` is an ASL series' aslcontext.tsv.
    """

    carries_context: ClassVar[bool] = True

    context: Path | None = None
    sidecars: tuple[Path, ...] = ()
    b0_fields: frozenset[str] = frozenset()

    def open(self) -> Contents:
        image = self.sources[0]
        if damage := discover(image).series[0].damage:  # it raises for the other faults of the file
            raise InputError(damage)
        files = self.inherited()
        series = open_volume(image, files)
        (stack,) = series.stacks
        if self.context:
            stack = open_series(image, files, self.context, self.carries_context)
        stacks = (replace(stack, weighting=self.parsed.weighting),)
        return Contents(image, (replace(series, paths=self.paths, stacks=stacks),))

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that it is read from."""
        return self.sources[0], *self.sidecars, *filter(None, [self.context])

    def companions(self, contents: Contents, opened: Mapping[str, Contents]) -> tuple[Stack, ...]:
        return tuple(
            opened[task.name].stacks[0] if task.name in opened else task._stack(contents.stacks[0])
            for task in self.relatives
        )

    @property
    def parsed(self) -> Name:
        return Name.parse(self.sources[0].name)

    def _stack(self, alike: Stack) -> Stack:
        """Its stack. If the header is damaged, one that its name describes and that cannot load."""
        try:
            return self.open().stacks[0]
        except InputError:
            stem = self.sources[0].name.partition(".")[0]
            return replace(
                alike,
                name=stem,
                kind=Kind.PHASE if self.verdict else component_from_name(stem),
                weighting=self.parsed.weighting,
                load=lambda: self.open().stacks[0].load(),
            )

    def inherited(self) -> dict[str, bytes]:
        """JSON files are merged key by key; the nearest bval and bvec are taken whole."""
        files = {path.suffix: _content(path) for path in self.sidecars}
        return {**files, ".json": sidecars.json_bytes(self._derived(_keys(self.sidecars)))}

    def _derived(self, keys: dict[str, Any]) -> dict[str, Any]:
        earlier = f"{keys['Description']} " if keys.get("Description") else ""
        derived = {
            **keys,
            "Description": f"{earlier}Denoised by mri-lra.",
            "Sources": [f"bids:{RAW_LINK}:{self.name}"],
            "SkullStripped": keys.get("SkullStripped", False),
        }
        if isinstance(targets := keys.get("IntendedFor"), str):
            derived["IntendedFor"] = self._in_raw(targets)
        elif isinstance(targets, list):
            derived["IntendedFor"] = [self._in_raw(str(target)) for target in targets]
        named = _listed(keys.get("B0FieldSource"))
        if not (kept := [name for name in named if name in self.b0_fields]):
            derived.pop("B0FieldSource", None)
        elif kept != named:
            derived["B0FieldSource"] = kept
        return derived

    def _in_raw(self, target: str) -> str:
        """A reference within the input dataset, as seen from the derivatives."""
        if not target.startswith("bids:"):
            return f"bids:{RAW_LINK}:{self.folder.parts[0]}/{target}"
        return target.replace("bids::", f"bids:{RAW_LINK}:", 1)


def _content(sidecar: Path) -> bytes:
    with parsing(sidecar, "the sidecar"):
        return sidecars.read_file(sidecar)


def _keys(inherited: Iterable[Path]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for path in inherited:
        if path.suffix == ".json":
            if (found := sidecars.fields({".json": _content(path)})) is None:
                raise InputError(f"{path}: it is not a valid JSON object. Repair it.")
            keys |= found
    return keys


def _listed(value: object) -> list[str]:
    """BIDS allows one string in place of a list of them."""
    return [
        item for item in (value if isinstance(value, list) else [value]) if isinstance(item, str)
    ]


def participants(root: Path, labels: Labels) -> list[Path]:
    """The folders of the chosen participants. A label may come with or without ``sub-``."""
    if not root.is_dir():
        raise InputError(f"{root}: no such folder. Give the root of a BIDS dataset.")
    folders = {p.name[4:]: p for p in children(root) if p.name.startswith("sub-") and p.is_dir()}
    if not folders:
        raise InputError(
            f"{root}: it holds no sub-* folder. Give the root of a BIDS dataset, or use "
            "`mri-lra batch` for other layouts."
        )
    return [folders[label] for label in _chosen(root, labels, folders, "participant", "sub-")]


def _chosen(
    root: Path, labels: Labels, known: Collection[str], what: str, prefix: str
) -> list[str]:
    if labels is None:
        return list(known)
    texts = [labels] if isinstance(labels, str) else labels
    words = (word for text in texts for word in str(text).replace(",", " ").split())
    chosen = list(dict.fromkeys(word.rstrip("/").removeprefix(prefix) for word in words))
    if missing := [label for label in chosen or [""] if label not in known]:
        remedy = f"Choose from: {listing(known, hint='')}" if known else f"Give no {what} label"
        raise InputError(f"{root}: it has no {what} {missing[0]!r}. {remedy}.")
    return chosen


def session_folders(root: Path, sessions: Labels) -> set[str] | None:
    """The names of the chosen sessions' folders, or None for all."""
    if sessions is None:
        return None
    # Another participant may have a session that the chosen ones lack.
    known = sorted({path.name.removeprefix("ses-") for path in root.glob("sub-*/ses-*")})
    return {f"ses-{label}" for label in _chosen(root, sessions, known, "session", "ses-")}


def plan_participants(root: Path, folders: Iterable[Path], sessions: Labels) -> list[BidsTask]:
    """A task for each image of these participants, in the chosen sessions."""
    names_in = cache(lambda folder: {path: Name.parse(path.name) for path in children(folder)})
    images = [image for folder in folders for image in _images(folder)]
    if (wanted := session_folders(root, sessions)) is not None:
        images = [image for image in images if image.parent.parent.name in wanted]
    ignored = _ignore_list(root)
    tasks = []
    for image in images:
        place, name = image.relative_to(root), Name.parse(image.name)
        levels = [root / parent for parent in reversed(place.parents)]
        reason = Reason.BIDSIGNORED if ignored.match_file(place) else _why_left_alone(image, name)
        verdict, context = Outcome(place.as_posix(), reason) if reason else None, None
        if name.suffix == "asl":
            table = replace(name, suffix="aslcontext")
            tables = [p for level in levels for p in _applicable(names_in(level), table, [".tsv"])]
            context = tables[-1] if tables else None
            verdict = verdict or _without_images(place.as_posix(), context)
        tasks.append(
            BidsTask(
                name=place.as_posix(),
                identity=f"bids {place.as_posix()}",
                sources=(image,),
                folder=place.parent,
                filename=name.described("denoised"),
                verdict=verdict,
                context=context,
                sidecars=tuple(p for level in levels for p in _applicable(names_in(level), name)),
                protocol=_acquisition(name),
            )
        )
    return _with_b0_fields(_with_distinct_names(tasks))


def _ignore_list(root: Path) -> GitIgnoreSpec:
    """The dataset's ``.bidsignore``. As in Git, a line that is no pattern matches nothing."""
    path, patterns = root / ".bidsignore", list[Any]()
    with parsing(path, "the file"):
        for line in read_text(path).splitlines() if path.is_file() else ():
            with suppress(ValueError, re.error):
                patterns += GitIgnoreSpec.from_lines([line]).patterns
    return GitIgnoreSpec(patterns)


def _with_b0_fields(tasks: list[BidsTask]) -> list[BidsTask]:
    """Tell each task which of its participant's B0 fields the derivatives keep whole."""
    kept: dict[str, set[str]] = defaultdict(set)
    lost: dict[str, set[str]] = defaultdict(set)
    for task in tasks:
        with suppress(InputError):  # the task itself will name a broken sidecar
            names = _listed(_keys(task.sidecars).get("B0FieldIdentifier"))
            (lost if task.verdict else kept)[task.folder.parts[0]].update(names)
    whole = {subject: frozenset(names - lost[subject]) for subject, names in kept.items()}
    return [replace(task, b0_fields=whole.get(task.folder.parts[0], frozenset())) for task in tasks]


def children(folder: Path) -> list[Path]:
    with parsing(folder, "the folder"):
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))


def _images(participant: Path) -> Iterator[Path]:
    """Broken links count, so that an image which DataLad has not fetched is named as missing."""
    sessions = [path for path in children(participant) if path.name.startswith("ses-")]
    for level in filter(os.path.isdir, (participant, *sessions)):
        for datatype in filter(os.path.isdir, children(level)):
            if datatype not in sessions:
                yield from (path for path in children(datatype) if path.name.endswith(_IMAGES))


def _why_left_alone(image: Path, name: Name) -> Reason | None:
    """What every command refuses, and then what BIDS' folders and suffixes add."""
    datatype = image.parent.name
    if datatype == "fmap":
        return Reason.FIELD_MAP
    if reason := reason_from_name(image.name.partition(".")[0]):
        return reason
    if datatype not in _DENOISED:
        return Reason.OTHER_DATATYPE
    if name.extension not in _IMAGES or "sub" not in name.entities or "" in name.entities.values():
        return Reason.NOT_BIDS
    return None if name.suffix in _DENOISED[datatype] else Reason.NOT_WEIGHTED


def _without_images(name: str, context: Path | None) -> Outcome | None:
    """Why an ASL series is left alone, if no volume is known to be an acquired image."""
    if context is None:
        return Outcome(name, Reason.MARKED, "no aslcontext.tsv says which volumes are images")
    with suppress(InputError):  # the task itself will name a broken table
        if not any(image_volumes(context)):
            return Outcome(name, Reason.DIFFERENCE, "aslcontext.tsv lists no acquired image")
    return None


def _applicable(
    candidates: dict[Path, Name], image: Name, extensions: Collection[str] = SIDECARS
) -> list[Path]:
    """The sidecars in one folder that `image` inherits from, the most specific last."""
    found = [
        path
        for path, name in candidates.items()
        if name.extension in extensions
        and name.suffix == image.suffix
        and name.entities.items() <= image.entities.items()
    ]
    return sorted(found, key=lambda path: len(candidates[path].entities))


def _acquisition(name: Name) -> str:
    pairs = (f"{key}-{name.entities[key]}" for key in _PROTOCOL_ENTITIES if key in name.entities)
    return " ".join([name.suffix, *pairs])


def _with_distinct_names(tasks: list[BidsTask]) -> list[BidsTask]:
    """Images that differ only in ``desc`` keep it in the new one: ``desc-preprocDenoised``."""
    uses = Counter((task.folder, task.filename) for task in tasks)
    renamed = []
    for task in tasks:
        name = Name.parse(task.sources[0].name)
        if uses[task.folder, task.filename] > 1 and "desc" in name.entities:
            task = replace(task, filename=name.described(f"{name.entities['desc']}Denoised"))
        renamed.append(task)
    return renamed
