"""The private elements that are needed to read each vendor's images."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Any, NamedTuple

from mri_lra.io.dicom.attributes import Attributes, Private
from mri_lra.io.files.faults import quietly

GE_DURATION = Private(0x0019, "GEMS_ACQU_01", 0x5A, "FL")
GE_SEQUENCE = Private(0x0019, "GEMS_ACQU_01", 0x9C, "LO")
GE_INTERNAL_SEQUENCE = Private(0x0019, "GEMS_ACQU_01", 0x9E, "LO")
GE_RAW_NUMBER = Private(0x0019, "GEMS_ACQU_01", 0xA2, "SL")
GE_ECHO_COUNT = Private(0x0019, "GEMS_ACQU_01", 0xA9, "DS")
GE_MODE = Private(0x0019, "GEMS_ACQU_01", 0xB3, "DS")
GE_DERATING = Private(0x0019, "GEMS_ACQU_01", 0xB6, "DS")
GE_DIRECTION = [Private(0x0019, "GEMS_ACQU_01", offset, "DS") for offset in (0xBB, 0xBC, 0xBD)]
GE_TRANSMIT_GAIN = Private(0x0019, "GEMS_ACQU_01", 0x94, "SS")
GE_SLICE_COUNT = Private(0x0021, "GEMS_RELA_01", 0x4F, "SS")
GE_TIMER = Private(0x0021, "GEMS_RELA_01", 0x5E, "DS")
GE_PROTOCOL = Private(0x0025, "GEMS_SERS_01", 0x1B, "OB")
GE_RAW_HEADER = Private(0x0043, "GEMS_PARM_01", 0x2A, "OB")
GE_ECHO_SPACING = Private(0x0043, "GEMS_PARM_01", 0x2C, "SS")
GE_COMPONENT = Private(0x0043, "GEMS_PARM_01", 0x2F, "SS")
GE_B_VALUE = Private(0x0043, "GEMS_PARM_01", 0x39, "IS")
GE_GROUP_DELAY = Private(0x0043, "GEMS_PARM_01", 0x7C, "FL")
GE_ACCELERATION = Private(0x0043, "GEMS_PARM_01", 0x83, "DS")
GE_MULTIBAND = Private(0x0043, "GEMS_PARM_01", 0xB6, "LO")

PHILIPS_B_VALUE = Private(0x2001, "Philips Imaging DD 001", 0x03, "FL")
PHILIPS_PHASE_NUMBER = Private(0x2001, "Philips Imaging DD 001", 0x08, "IS")
PHILIPS_EPI_FACTOR = Private(0x2001, "Philips Imaging DD 001", 0x13, "SL")
PHILIPS_SLICE_COUNT = Private(0x2001, "Philips Imaging DD 001", 0x18, "SL")
PHILIPS_FAT_SHIFT = Private(0x2001, "Philips Imaging DD 001", 0x22, "FL")
PHILIPS_SCALE_SLOPE = Private(0x2005, "Philips MR Imaging DD 001", 0x0E, "FL")
PHILIPS_DYNAMIC_TIME = Private(0x2005, "Philips MR Imaging DD 001", 0xA0, "FL")
PHILIPS_DIRECTION = [
    Private(0x2005, "Philips MR Imaging DD 001", offset, "FL") for offset in (0xB0, 0xB1, 0xB2)
]
PHILIPS_B_NUMBER = Private(0x2005, "Philips MR Imaging DD 005", 0x12, "IS")
PHILIPS_GRADIENT_NUMBER = Private(0x2005, "Philips MR Imaging DD 005", 0x13, "IS")
PHILIPS_LABEL_TYPE = Private(0x2005, "Philips MR Imaging DD 005", 0x29, "CS")
PHILIPS_DIFFUSION_ORDER = Private(0x2005, "Philips MR Imaging DD 006", 0x96, "IS")

SIEMENS_TILE_COUNT = Private(0x0019, "SIEMENS MR HEADER", 0x0A, "US")
SIEMENS_B_VALUE = Private(0x0019, "SIEMENS MR HEADER", 0x0C, "IS")
SIEMENS_DIRECTION = Private(0x0019, "SIEMENS MR HEADER", 0x0E, "FD")
SIEMENS_B_MATRIX = Private(0x0019, "SIEMENS MR HEADER", 0x27, "FD")
SIEMENS_PHASE_BANDWIDTH = Private(0x0019, "SIEMENS MR HEADER", 0x28, "FD")
SIEMENS_TILE_TIMES = Private(0x0019, "SIEMENS MR HEADER", 0x29, "FD")
SIEMENS_CSA = Private(0x0029, "SIEMENS CSA HEADER", 0x10, "OB")
SIEMENS_PROTOCOL = Private(0x0029, "SIEMENS CSA HEADER", 0x20, "OB")
SIEMENS_DURATION = Private(0x0051, "SIEMENS MR HEADER", 0x0A, "LO")
SIEMENS_COIL = Private(0x0051, "SIEMENS MR HEADER", 0x0F, "LO")
SIEMENS_ACCELERATION = Private(0x0051, "SIEMENS MR HEADER", 0x11, "LO")
XA_SERIES_ACCELERATION = Private(0x0021, "SIEMENS MR SDS 01", 0x09, "LO")
XA_PROTOCOL = Private(0x0021, "SIEMENS MR SDS 01", 0x19, "OB")
XA_TIME_AFTER_START = Private(0x0021, "SIEMENS MR SDI 02", 0x04, "DS")
XA_DIMENSIONS = Private(0x0021, "SIEMENS MR SDI 02", 0x06, "LO")
XA_COIL = Private(0x0021, "SIEMENS MR SDI 02", 0x4F, "LO")
XA_PHASE_POSITIVE = Private(0x0021, "SIEMENS MR SDI 02", 0x1C, "IS")
XA_PHASE_BANDWIDTH = Private(0x0021, "SIEMENS MR SDI 02", 0x53, "FD")
XA_ACCELERATION = Private(0x0021, "SIEMENS MR SDI 02", 0x56, "LO")
XA_IMAGE_TYPE = Private(0x0021, "SIEMENS MR SDI 02", 0x75, "CS")

UIH_B_VALUE = Private(0x0065, "Image Private Header", 0x09, "FD")
UIH_ACCELERATION = Private(0x0065, "Image Private Header", 0x0D, "SH")
UIH_DIRECTION = Private(0x0065, "Image Private Header", 0x37, "FD")
UIH_TILE_COUNT = Private(0x0065, "Image Private Header", 0x50, "DS")
UIH_TILES = Private(0x0065, "Image Private Header", 0x51, "SQ")
UIH_PHASE_NEGATIVE = Private(0x0065, "Image Private Header", 0x58, "IS")


# The first of the reconstruction's indices is the channel, or X once the channels are combined.
_CHANNEL = re.compile(r"(X|\d+)(_(X|\d+)){8}")
# The field's name and descriptors take 100 bytes, and its text follows.
_CSA_VALUE = slice(100, 200)


class Coil(NamedTuple):
    """The receiving elements by name, and the channel's number if the image is of one channel."""

    name: str
    channel: str


def read_coil(attributes: Attributes) -> Coil:
    indices = attributes.text(XA_DIMENSIONS)
    if not indices and isinstance(content := attributes.first(SIEMENS_CSA), bytes):
        # Every file needs this field, and parsing the whole CSA header is slow.
        field = content[max(content.find(b"ICE_Dims\0"), 0) :]
        indices = field[_CSA_VALUE].decode("latin-1")
    channel = found[1] if (found := _CHANNEL.search(indices)) else ""
    return Coil(attributes.text(SIEMENS_COIL, XA_COIL, "ReceiveCoilName"), channel.strip("X"))


def csa_numbers(attributes: Attributes, name: str) -> tuple[float, ...]:
    """A field of Siemens' CSA image header; empty if the header or the field is missing."""
    content = attributes.values(SIEMENS_CSA)
    items = _csa_fields(content[0]).get(name, {}).get("items", []) if content else []
    try:
        return tuple(float(item) for item in items if item != "")
    except ValueError:
        return ()


@lru_cache(maxsize=1)
def _csa_fields(content: bytes) -> dict[str, Any]:
    with quietly():  # nibabel calls all of its DICOM code experimental
        from nibabel.nicom import csareader
    try:
        return csareader.read(content)["tags"]
    except Exception:  # anonymisers blank or scramble this block, and the image is still good
        return {}
