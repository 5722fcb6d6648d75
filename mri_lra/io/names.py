"""File names: which format a suffix means, and names made safely from header text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

VOLUME_FORMATS = {
    ".nii.gz": "nifti",
    ".nii.bz2": "nifti",
    ".nii": "nifti",
    ".hdr.gz": "nifti",
    ".img.gz": "nifti",
    ".hdr": "nifti",
    ".img": "nifti",
    ".nrrd": "nrrd",
    ".nhdr": "nrrd",
    ".mha": "metaimage",
    ".mhd": "metaimage",
}
_LONGEST_LABEL_BYTES = 80


def split_suffix(path: Path) -> tuple[str, str]:
    """The stem and the volume format's suffix, which is empty if there is none."""
    for suffix in VOLUME_FORMATS:
        if path.name.lower().endswith(suffix):
            return path.name[: -len(suffix)], path.name[-len(suffix) :]
    return path.name, ""


def volume_format(path: Path) -> str | None:
    return VOLUME_FORMATS.get(split_suffix(path)[1].lower())


def beside(path: Path, suffix: str) -> Path:
    """`path` with another suffix in place of its volume format's."""
    return path.with_name(split_suffix(path)[0] + suffix)


def labelled(path: Path, label: str) -> Path:
    """``out.nii.gz`` as ``out_label.nii.gz``, for one of several stacks."""
    stem, suffix = split_suffix(path)
    if not suffix:
        stem, suffix = path.stem, path.suffix
    return path.with_name(f"{stem}_{label}{suffix}")


def safe_label(text: str) -> str:
    """Letters, digits, hyphens and underscores only, and short enough for any file system."""
    label = re.sub(r"[^\w-]+", "_", unicodedata.normalize("NFC", text)).strip("_-")
    return label.encode()[:_LONGEST_LABEL_BYTES].decode(errors="ignore")


def distinct(names: Iterable[str]) -> list[str]:
    """Number repeated names, also where only the case differs, as file systems may ignore it."""
    names = list(names)
    given = {name.casefold() for name in names}
    counts: dict[str, int] = {}
    result = []
    for name in names:
        key, unique = name.casefold(), name
        counts[key] = counts.get(key, 0) + 1
        if counts[key] > 1:
            while (unique := f"{name}_{counts[key]}").casefold() in given:
                counts[key] += 1
        result.append(unique)
    return result
