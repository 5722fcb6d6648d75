"""Read, list and write scans."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mri_lra.api.inputs import ImageLike, Inputs
from mri_lra.api.plan import list_contents
from mri_lra.core.announcing import announce
from mri_lra.core.notice import Notice
from mri_lra.core.provenance import Provenance
from mri_lra.core.scan import Scan, Source
from mri_lra.errors import InputError, OptionError
from mri_lra.io import StrPath, discover
from mri_lra.io.contents import Contents, Group, Selectors, Series, Stack, select
from mri_lra.io.files.names import DICOM, USUAL_SUFFIXES, volume_format
from mri_lra.io.output.sinks import choose_sink
from mri_lra.io.output.transaction import Output
from mri_lra.options import DenoiseOptions, GivenKind


def read(path: StrPath | Sequence[StrPath], *, series: Selectors = None) -> list[Scan]:
    """Read every MR stack in a file, a DICOM folder or a zip.

    Phase images and maps are included, with their `skip_reason` set. A damaged series is left out
    with a warning, unless nothing else is there.

    Parameters
    ----------
    path
        DICOM, or a NIfTI, NRRD, MetaImage or MGZ file.
    series
        One or more series numbers, UIDs, stack names or parts of a description. Default: all.

    Raises
    ------
    InputError
        If no stack can be read.
    """
    contents = discover(path)
    chosen = select(contents, series)
    replace(contents, series=tuple(chosen)).require_stacks()
    scans: list[Scan] = []
    errors = [one.damage for one in chosen if one.damage]
    for stacks in chosen.values():
        try:
            scans += [stack.load() for stack in stacks]
        except InputError as error:
            errors.append(str(error))
    if errors and not scans:
        raise InputError("\n".join(errors))
    for message in errors:
        announce(Notice.warning("left-out", f"a series was left out. {message}"))
    return scans


def info(
    path: StrPath, *, series: Selectors = None, kind: GivenKind = "auto"
) -> list[dict[str, Any]]:
    """The rows of ``mri-lra info --json``: what `path` holds, from its headers alone."""
    DenoiseOptions(kind=kind)  # the same check as on every command
    return list_contents(discover(path, volumes=True).taken_as(kind, series), series)


def write(
    scan: ImageLike,
    path: StrPath,
    *,
    keep_dtype: bool = False,
    force: bool = False,
    spacing: Sequence[float] | None = None,
) -> list[Path]:
    """Write a scan with the metadata that it was read with, and return the files written.

    Parameters
    ----------
    scan
        A Scan, or any other image or path that `denoise` takes. If a Scan's shape or affine has
        changed since it was read, it gets a new header and no sidecars.
    path
        Its suffix picks the format. A folder, ``.zip`` or ``.dcm`` gives a new derived DICOM
        series, and needs a scan that came from DICOM.
    keep_dtype, force
        As for `denoise_file`. The files that `scan` was read from are never replaced.
    spacing
        The voxel size of a bare array, in millimetres.

    Examples
    --------
    >>> import numpy as np
    >>> [file.name for file in write(np.ones((8, 8, 4)), "ones.nii.gz", spacing=(1, 1, 3))]
    ['ones.nii.gz']
    >>> (scan,) = read("ones.nii.gz")
    >>> scan.data.shape, scan.spacing
    ((8, 8, 4), (1.0, 1.0, 3.0))
    """
    scan = Inputs().scan(scan, spacing)
    source = scan.source or Source()
    output = Output(source.paths, force)
    if not (source.shape == scan.data.shape and np.array_equal(source.affine, scan.affine)):
        source = Source(history=source.history, provenance=source.provenance)
    scan = replace(scan, source=source)
    if source.format == DICOM.name:
        from mri_lra.io.dicom.write import series_of

        series = series_of(scan)
    elif volume_format(Path(path)):
        series = Series(name=scan.name, format=None, paths=source.paths)
    else:
        raise OptionError(
            f"{path}: DICOM output needs a scan that came from DICOM, on its own grid. "
            f"Give a name that ends in {USUAL_SUFFIXES}."
        )
    group = Group(series, [replace(Stack.of(scan), sidecar_suffixes=tuple(source.sidecars))])
    sink = choose_sink(path, Contents(Path(scan.name), (series,)), [group], False, keep_dtype)
    output.check(sink.files)
    announce(*sink.claim(output))
    provenance = source.provenance or Provenance({}, denoised=False, inherited=source.history)
    with output.transaction() as transaction, sink.opened(transaction):
        written = sink.stage(group, [(scan, provenance)], transaction)
    announce(*written.clipping(scan), subject=scan.name)
    return sink.files
