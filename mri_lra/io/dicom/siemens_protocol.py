"""The slices that a Siemens protocol prescribes. It often outlives the CSA image header."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mri_lra.io.dicom import vendors
from mri_lra.io.dicom.attributes import Attributes

_SETTING = re.compile(
    rb"\n(s(?:SliceArray|KSpace)\.[\w.\[\]]+)[ \t]*=[ \t]*"
    rb"(0x[0-9a-f]{1,8}\b|-?\d{1,9}(?:\.\d*)?(?:e-\d+)?)"
)
_PLANES = ("Sag", "Cor", "Tra")
_THREE_D = 4

Protocol = Mapping[str, float]


def read_protocol(attributes: Attributes) -> Protocol:
    """The numeric slice and k-space settings. Those that are zero are never listed."""
    content = attributes.first(vendors.SIEMENS_PROTOCOL) or attributes.first(vendors.XA_PROTOCOL)
    return _settings(content) if isinstance(content, bytes) else {}


@lru_cache(maxsize=1)
def _settings(content: bytes) -> Protocol:
    return {
        key.decode(): int(value, 16) if value.startswith(b"0x") else float(value)
        for key, value in _SETTING.findall(content)
    }


def slice_count(protocol: Protocol) -> int:
    count = protocol.get("sSliceArray.lSize", 0)
    if protocol.get("sKSpace.ucDimension") == _THREE_D:
        count *= protocol.get("sKSpace.lImagesPerSlab", 0)
    return int(count)


def slice_direction(protocol: Protocol, normal: NDArray[np.float64]) -> NDArray[np.float64]:
    """`normal` or its opposite, whichever points from one numbered slice to the next.

    Unless the protocol reverses it, the numbering runs to the left, to the back or to the head.
    """
    axis = np.abs(normal).argmax()
    usual = normal * np.sign(normal[axis])
    return -usual if protocol.get(f"sSliceArray.ucImageNumb{_PLANES[axis]}") else usual
