"""Arterial spin labelling: which volumes of a series are images, as its aslcontext.tsv says."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from pathlib import Path

from mri_lra.core.scan import Scan, Source
from mri_lra.errors import InputError
from mri_lra.io import sidecars
from mri_lra.io.contents import Stack
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.text import read_bounded, read_text
from mri_lra.io.formats.volume import as_stack, format_module

_COLUMN = "volume_type"
_IMAGE_TYPES = ("control", "label", "m0scan")
_OTHER_TYPES = ("deltam", "cbf", "norf", "n/a")
# Added to the stem of an image, which ends in "asl", this names its table.
_CONTEXT_SUFFIX = "context.tsv"


def image_volumes(context: Path) -> list[bool]:
    """For each volume that the table lists, whether it is an acquired image."""
    with parsing(context, "the table"):
        lines = read_text(context).lower().splitlines()
    rows = [[cell.strip('" ') for cell in line.split("\t")] for line in lines if line.strip()]
    if len(rows) < 2 or _COLUMN not in rows[0]:
        raise InputError(f"{context}: it lists no {_COLUMN}. Give that column a row per volume.")
    column = rows[0].index(_COLUMN)
    types = [row[column] if column < len(row) else "" for row in rows[1:]]
    if unknown := [one for one in types if one not in (*_IMAGE_TYPES, *_OTHER_TYPES)]:
        raise InputError(
            f"{context}: {unknown[0]!r} is no {_COLUMN} of BIDS. "
            "Use control, label, m0scan, deltam, cbf, noRF or n/a."
        )
    return [one in _IMAGE_TYPES for one in types]


def open_series(image: Path, files: Mapping[str, bytes], context: Path, carried: bool) -> Stack:
    """The stack, with the volumes marked that are no images. A `carried` table is written too.

    `files` are its sidecars. `open_volume` would refuse it whole for one computed volume.
    """
    header = replace(format_module(image).open_file(image), paths=(image,))
    is_image, count = image_volumes(context), prod(header.shape[3:])
    if len(is_image) != count:
        raise InputError(
            f"{context}: it lists {len(is_image)} volumes, but {image.name} has {count}. "
            "Give it a row per volume."
        )
    kept = tuple(index for index in range(count) if not is_image[index])
    keys = sidecars.fields(files) or {}
    if kept:  # BIDS gives the units of the cbf volumes, which would make a map of the whole file
        keys.pop("Units", None)
    stem = image.name.partition(".")[0]
    stack = as_stack(header, stem, {**files, ".json": sidecars.json_bytes(keys)})
    with parsing(context, "the table"):
        table = {_CONTEXT_SUFFIX: read_bounded(context)} if carried else {}

    def load() -> Scan:
        scan = stack.load()
        source = scan.source or Source()
        source = replace(source, sidecars={**source.sidecars, **files, **table})
        return replace(scan, kept_volumes=kept, source=source)

    return replace(stack, sidecar_suffixes=(*stack.sidecar_suffixes, *table), load=load)
