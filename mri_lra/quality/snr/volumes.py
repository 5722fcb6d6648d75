"""What to call the volumes of a series, and which of them share a shell or a contrast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mri_lra.core.scan import Scan
from mri_lra.io.formats.volume import time_step
from mri_lra.quality.snr.contrasts import UNWEIGHTED, Contrasts
from mri_lra.quality.snr.inputs import SnrInputs

# Scanners report b-values that wander by a few per cent about the nominal shell.
_SHELL_WIDTH = 0.08


@dataclass(frozen=True)
class VolumeGroup:
    """The volumes of one diffusion shell or one contrast. A lone volume has no label."""

    label: str
    volumes: tuple[int, ...]


def volume_groups(inputs: SnrInputs) -> list[VolumeGroup]:
    """Shells or echoes where the header has them, and else the volumes that are equally bright."""
    count = inputs.contrasts.count
    if count == 1:
        return [VolumeGroup("", (0,))]
    if (b_values := inputs.contrasts.b_values).max() > UNWEIGHTED:
        return _shells(b_values.tolist())
    if echoes := _echo_labels(inputs.contrasts):
        return [
            VolumeGroup(label, tuple(v for v, own in enumerate(echoes) if own == label))
            for label in dict.fromkeys(echoes)
        ]
    groups: list[tuple[int, ...]] = []
    left, run = set(range(count)), (*inputs.contrasts.unsteady, *inputs.contrasts.main)
    for volume in (inputs.main_volume, *range(count)):
        if volume in left:
            like = inputs.contrasts.like(volume) if groups else run
            groups.append(tuple(sorted(left.intersection(like) | {volume})))
            left -= set(groups[-1])
    if len(groups) == 1:
        return [VolumeGroup("all volumes", groups[0])]
    return [VolumeGroup(f"contrast {n}", group) for n, group in enumerate(sorted(groups), 1)]


def volume_labels(inputs: SnrInputs) -> list[str]:
    """Each volume's b-value, echo time, time or contrast; empty if nothing tells them apart."""
    scan, count = inputs.scan, inputs.contrasts.count
    if count == 1:
        return [""]
    if (b_values := inputs.contrasts.b_values).max() > UNWEIGHTED:
        return [f"b = {value:.0f}" for value in b_values]
    if echoes := _echo_labels(inputs.contrasts):
        return echoes
    groups, step = volume_groups(inputs), time_step(scan)
    if len(inputs.contrasts.main) > count / 2 and step:
        return [f"t = {volume * step:.5g} s" for volume in range(count)]
    labels = {volume: group.label for group in groups for volume in group.volumes}
    return [labels[volume] if len(groups) > 1 else "" for volume in range(count)]


def echo_label(scan: Scan) -> str:
    """The stack's echo time, if its header has one."""
    return _echo_words(scan.acquisition.get("EchoTime"))


def _echo_labels(contrasts: Contrasts) -> list[str]:
    """Each volume's echo time, if a sidecar lists different ones."""
    labels = list(map(_echo_words, contrasts.echo_times.tolist()))
    return labels if all(labels) and len(set(labels)) > 1 else []


def _echo_words(seconds: object) -> str:
    return f"TE {1000 * seconds:.4g} ms" if isinstance(seconds, int | float) and seconds else ""


def _shells(b_values: Sequence[float]) -> list[VolumeGroup]:
    shells: list[list[int]] = []
    top = -np.inf
    for volume in np.argsort(b_values, kind="stable").tolist():
        if (value := b_values[volume]) > top:
            shells.append([])
            top = UNWEIGHTED if value <= UNWEIGHTED else (1 + _SHELL_WIDTH) * value
        shells[-1].append(volume)
    return [
        VolumeGroup(f"b = {np.median([b_values[v] for v in shell]):.0f}", tuple(sorted(shell)))
        for shell in shells
    ]
