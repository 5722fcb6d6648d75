"""Tell, from headers and voxels, which stack is the repeat or the denoised form of which."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mri_lra.core.arrays import Volumes, magnitude
from mri_lra.core.geometry import reoriented
from mri_lra.core.scan import Scan
from mri_lra.grouping.protocols import can_have_repeat, same_protocol


def find_twin(scan: Scan, scans: Sequence[Scan]) -> Scan | None:
    """The nearest other stack of the input that was acquired just like this single volume.

    Phantom QA has its own rule, `may_repeat`, which also asks for one sitting at one scanner.
    """
    if not can_have_repeat(scan):
        return None
    # Repeats are usually acquired in pairs: the first with the second, the third with the fourth.
    place = scans.index(scan)
    partner = place + 1 if place % 2 == 0 else place - 1
    for other in sorted(scans, key=lambda other: abs(scans.index(other) - partner)):
        if same_protocol(scan, other) and not (other.already_denoised or scan.already_denoised):
            volumes = reoriented(other, scan)
            if volumes is not None and 0 < _distance(scan, volumes) < np.inf:
                return other
    return None


def pair_by_similarity(
    scans: Sequence[Scan], others: Sequence[Scan], same_count: bool = False
) -> list[tuple[Scan, Volumes] | None]:
    """Give each scan the most similar other on its grid: echoes and repeats share a grid."""
    # A result may equal its scan. Otherwise a copy, as of a folder given twice, is the last choice.
    copy_distance = 0 if same_count and len(others) <= len(scans) else np.inf
    options = []
    for first, scan in enumerate(scans):
        for second, other in enumerate(others):
            volumes = reoriented(other, scan)
            if volumes is not None and not (same_count and volumes.shape != scan.volumes.shape):
                options.append((_distance(scan, volumes) or copy_distance, first, second, volumes))
    paired: list[tuple[Scan, Volumes] | None] = [None] * len(scans)
    taken = set()
    for _, first, second, volumes in sorted(options, key=lambda option: option[0]):
        if paired[first] is None and second not in taken:
            paired[first] = others[second], magnitude(volumes)
            taken.add(second)
    return paired


def _distance(scan: Scan, volumes: Volumes) -> float:
    first, second = (
        np.nan_to_num(magnitude(v[::2, ::2, :, 0]), posinf=0, neginf=0)
        for v in (scan.volumes, volumes)
    )
    return float(np.abs(first - second).sum(dtype=float) / (np.abs(first).sum(dtype=float) or 1))


def without_copies(repeat: Volumes, scan: Scan) -> Volumes:
    """Drop the scan itself from a series that holds both repeats."""
    if repeat.shape[3] <= scan.volumes.shape[3]:
        return repeat
    fresh = [v for v in range(repeat.shape[3]) if _distance(scan, repeat[..., v : v + 1]) > 0]
    return repeat[..., fresh] if fresh else repeat
