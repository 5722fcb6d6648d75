"""Tell a time series from a few repeats, and find its volumes that count."""

from __future__ import annotations

import numpy as np

from mri_lra.core.arrays import Mask
from mri_lra.core.scan import Scan

FEWEST_VOLUMES = 20  # chosen: with fewer, a fluctuation is uncertain by over 18%
SETTLING_VOLUMES = 2  # published, in the fBIRN protocol: these are left out
MOST_NOISE_VOLUMES = 5  # chosen: a protocol that asks for noise volumes has one to three as a rule


def is_time_series(scan: Scan) -> bool:
    """Whether the volumes repeat one image. The header need not say EPI, since many are bare."""
    header = scan.acquisition
    varies = any(header.get("bvals", ())) or isinstance(header.get("EchoTime"), list)
    return scan.volumes.shape[3] >= FEWEST_VOLUMES and not varies


def planned_noise(empty: Mask) -> Mask:
    """Which of the `empty` volumes are a noise scan: in a run, only a few at its ends.

    Any other is a fault, and must stay in the run to fail it.
    """
    if len(empty) < FEWEST_VOLUMES:
        return empty
    before, after = (np.logical_and.accumulate(one) for one in (empty, empty[::-1]))
    ends = np.asarray(before | after[::-1])
    hides_a_fault = (empty & ~ends).any() and (~ends).sum() < FEWEST_VOLUMES
    return np.zeros_like(ends) if ends.sum() > MOST_NOISE_VOLUMES or hides_a_fault else ends
