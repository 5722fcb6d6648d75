"""Read the repeats, noise scans, denoised scans and ROIs that go with the measured stacks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from mri_lra.api.inputs import ImageLike, Inputs, is_path
from mri_lra.api.plan import Plan
from mri_lra.core.announcing import announce
from mri_lra.core.arrays import Volumes, magnitude
from mri_lra.core.geometry import reoriented
from mri_lra.core.notice import Notice, spelled
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError, OptionError
from mri_lra.grouping.repeats import pair_by_similarity, without_copies
from mri_lra.io import StrPath
from mri_lra.io.contents import Selectors
from mri_lra.io.objects.adapters import is_image_object
from mri_lra.io.objects.lists import is_image_list
from mri_lra.options import GivenKind
from mri_lra.quality.snr.inputs import Repeat
from mri_lra.report.facts import public_name
from mri_lra.rois.files import read_lookup, read_rois
from mri_lra.rois.files.labels import LabelOptions, label_rois, require_usable
from mri_lra.rois.files.probability import above_threshold, is_probability
from mri_lra.rois.region import Roi


class SnrReader(Inputs):
    """Reads the scans and ROIs of a measurement, and pairs them with the measured stacks."""

    def __init__(self, kind: GivenKind = "auto") -> None:
        super().__init__()
        self.kind = kind

    def measurable(
        self, image: ImageLike, spacing: Sequence[float] | None = None, series: Selectors = None
    ) -> Plan:
        plan = self.plan(image, spacing, series, volumes=True, relatives=True, kind=self.kind)
        plan.require_work("it has no SNR to measure")
        return plan

    def _scans(self, image: ImageLike) -> list[Scan]:
        return [stack.load() for stack in self.measurable(image).stacks]

    def repeats(self, image: ImageLike, scans: Sequence[Scan]) -> list[Repeat | None]:
        others = self._scans(image)
        repeats: list[Repeat | None] = []
        for scan, pair in zip(scans, pair_by_similarity(scans, others), strict=True):
            if pair is None:
                problem = f"the repeat is misaligned, on another grid ({_grids(scan, others)})"
                repeats.append(Repeat(None, given=True, problem=problem))
            else:
                name = public_name(pair[0]) if is_path(image) else None
                repeats.append(Repeat(without_copies(pair[1], scan), name, given=True))
        return repeats

    def denoised(self, image: ImageLike, scans: Sequence[Scan]) -> list[Volumes | None]:
        others = self._scans(image)
        pairs = pair_by_similarity(scans, others, same_count=True)
        paired = [pair[1] if pair else None for pair in pairs]
        if all(volumes is None for volumes in paired):
            raise InputError(
                f"{_label(image)}: it does not have the grid and the volumes of {scans[0].name} "
                f"({_grids(scans[0], others)}). Give the result of denoising this very scan."
            )
        for scan in (scan for scan, found in zip(scans, paired, strict=True) if found is None):
            text = f"it holds no denoised form of {scan.name}."
            announce(Notice.warning("not-denoised", text), subject=_label(image))
        return paired

    def noise_scans(self, image: ImageLike, scans: Sequence[Scan]) -> list[Volumes | None]:
        """A lone noise scan serves every stack, whatever its grid."""
        plan = self.plan(image, volumes=True, measuring=True)
        plan.require_work("it holds no MR noise")
        others = [stack.load() for stack in plan.stacks]
        found: list[Volumes | None] = []
        for scan in scans:
            fitting = [other for other in others if reoriented(other, scan) is not None] or others
            if len(fitting) > 1:
                echo = scan.acquisition.get("EchoTime")
                fitting = [other for other in fitting if other.acquisition.get("EchoTime") == echo]
            if len(fitting) != 1:
                raise InputError(
                    f"{_label(image)}: it is not clear which of its {len(others)} stacks is the "
                    f"noise scan of {scan.name}. Give just that one."
                )
            aligned = reoriented(fitting[0], scan)
            found.append(magnitude(fitting[0].volumes if aligned is None else aligned))
        return found

    def rois(
        self,
        rois: Any,
        scans: Sequence[Scan],
        slice_order: str | None,
        names: StrPath | None = None,
        threshold: float | None = None,
    ) -> list[list[Roi]]:
        if threshold is not None and not (isinstance(threshold, Real) and 0 < threshold < np.inf):
            raise OptionError(
                f"roi_threshold is {threshold!r}. Give a number above 0, such as 0.9."
            )
        if rois is None and (names is not None or threshold is not None):
            raise OptionError(
                f"{spelled('roi_names')} and {spelled('roi_threshold')} apply to an image. Give "
                f"it as {spelled('rois')}."
            )
        self.paths.update([] if names is None else [Path(names)])
        options = LabelOptions(None if names is None else read_lookup(Path(names)), threshold)
        if isinstance(rois, Mapping) and not is_image_object(rois):
            masks = {str(name): self.scan(mask) for name, mask in rois.items()}
            found = [require_usable("rois", _named(masks, scan, options)) for scan in scans]
        elif rois is None:
            found = [[] for _ in scans]
        elif all(map(is_path, listed := rois if isinstance(rois, list | tuple) else [rois])):
            paths = [Path(path) for path in listed]
            self.paths.update(paths)
            found = read_rois(paths, scans, slice_order, options)
        else:
            found = [[] for _ in scans]
            for given in rois if is_image_list(rois) else [rois]:
                parts = self._rois_in(given, scans, slice_order, options)
                found = [earlier + part for earlier, part in zip(found, parts, strict=True)]
        announce(*options.notices)
        return list(map(_distinct, found))

    def _rois_in(
        self, given: Any, scans: Sequence[Scan], slice_order: str | None, options: LabelOptions
    ) -> list[list[Roi]]:
        if is_path(given):
            self.paths.add(Path(given))
            return read_rois(Path(given), scans, slice_order, options)
        labels = self.scan(given)
        return [require_usable("rois", label_rois("rois", labels, s, options)) for s in scans]


def _grids(scan: Scan, others: Sequence[Scan]) -> str:
    if len(others) > 1:
        return f"none of its {len(others)} stacks fits"
    if sorted(others[0].volumes.shape) == sorted(scan.volumes.shape):
        return "the position, orientation or voxel size differs"
    return f"its shape is {others[0].data.shape}, not {scan.data.shape}"


def _named(masks: Mapping[str, Scan], scan: Scan, options: LabelOptions) -> list[Roi]:
    """A mask is its non-zero voxels, unless it grades them from 0 to 1."""
    rois = []
    for name, mask in masks.items():
        values = np.nan_to_num(np.abs(mask.volumes), posinf=0).max(axis=3)
        if is_probability(values):
            values = above_threshold(f"rois[{name!r}]", values, options.threshold)
        inside = replace(mask, data=(values != 0).view(np.uint8))
        rois += label_rois("rois", inside, scan, options, {(0, 1): name})
    return rois


def _distinct(rois: list[Roi]) -> list[Roi]:
    """Number the ROIs that share a name, so that each result can be told apart."""
    counts, seen = Counter(roi.name for roi in rois), Counter[str]()
    renamed = []
    for roi in rois:
        seen[roi.name] += 1
        renamed.append(
            replace(roi, name=f"{roi.name} ({seen[roi.name]})") if counts[roi.name] > 1 else roi
        )
    return renamed


def _label(image: ImageLike) -> str:
    return str(image) if is_path(image) else "the image"
