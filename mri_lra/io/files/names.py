"""The registry of formats by suffix, and names made safely from header text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

_LONGEST_LABEL_BYTES = 80


@dataclass(frozen=True)
class Format:
    """A file format. Its `module` in ``io.formats`` is imported on first use, as each is large."""

    name: str
    module: str
    suffixes: tuple[str, ...]
    holds_complex: bool = False
    holds_rescale: bool = False


DICOM = Format("dicom", "", (".dcm", ".ima", ".dicom"))
_NIFTI = (".nii.gz", ".nii", ".nii.bz2", ".hdr", ".img", ".hdr.gz", ".img.gz")
# The registry. Each of these modules follows `formats.volume.VolumeFormat`.
VOLUME_FORMATS = (
    Format("nifti", "nifti", _NIFTI, holds_complex=True, holds_rescale=True),
    Format("nrrd", "nrrd", (".nrrd", ".nhdr")),
    Format("metaimage", "itk", (".mha", ".mhd")),
    Format("mgh", "mgh", (".mgz", ".mgh", ".mgh.gz")),
)
_BY_SUFFIX = {suffix: entry for entry in VOLUME_FORMATS for suffix in entry.suffixes}
USUAL_SUFFIXES = ", ".join(entry.suffixes[0] for entry in VOLUME_FORMATS)


def split_suffix(path: Path) -> tuple[str, str]:
    """The stem and the volume format's suffix, which is empty if there is none."""
    for suffix in _BY_SUFFIX:
        if path.name.lower().endswith(suffix):
            return path.name[: -len(suffix)], path.name[-len(suffix) :]
    return path.name, ""


def volume_format(path: Path) -> Format | None:
    return _BY_SUFFIX.get(split_suffix(path)[1].lower())


def beside(path: Path, suffix: str) -> Path:
    """`path` with another suffix in place of its volume format's."""
    return path.with_name(split_suffix(path)[0] + suffix)


def data_file(header: Path, suffix: str) -> Path:
    """Where a detached header's voxels go.

    To Teem and MetaIO, a name with ``%`` is a pattern and one that starts with ``LIST`` is a list.
    They also strip blanks from its start, and end it at a line break.
    """
    stem = re.sub(r"[\r\n]", "_", split_suffix(header)[0].replace("%", "_percent_"))
    return header.with_name(re.sub(r"^(?=LIST|[\s=:])", "_", stem) + suffix)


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
