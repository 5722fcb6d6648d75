"""What GE's echo-planar images say only in private elements: polarity, readout and slice order.

The layouts and rules are those that dcm2niix documents.
"""

from __future__ import annotations

import re
import struct
import zlib
from collections.abc import Mapping
from math import ceil
from typing import NamedTuple

from mri_lra.io.dicom import vendors
from mri_lra.io.dicom.attributes import Attributes

# Real protocol blocks unpack to a few kilobytes.
_MOST_PROTOCOL_BYTES = 2**20
# Far longer than any pause between volumes.
_LONGEST_DELAY_SECONDS = 3600
_PROTOCOL_ENTRY = re.compile(r'^(\w+) "(.*)"', re.MULTILINE)
_RELEASE = re.compile(r"[A-Z]{2}(\d+)\.(\d)_(?:R(\d+)|[A-Z]+)")
_FIRST_KNOWN_MULTIBAND = (26, 0, 0)
_FIRST_EVEN_MULTIBAND = (27, 0, 3)
# These models pause during diffusion scans to spare their gradients, unless that is turned off.
_CYCLING_MODELS = re.compile(r"Premier|UHP|7\.0T")
# For each mode of epi_pepolar, whether its even and its odd volumes are reversed.
_REVERSED = {0: (False, False), 1: (True, True), 2: (False, True), 3: (True, False)}


class _RawHeader(NamedTuple):
    """Byte offsets into the copy of the raw file's header in (0043,102A)."""

    format_flags: int
    collection_flags: int
    view_order: int


_RAW_START = 24
_RAW_VERSIONS = (5.0, 40.0)
_RAW_LAYOUT_CHANGE = 25.002
_OLD_RAW, _NEW_RAW = _RawHeader(0x30, 0x3A, 0x394), _RawHeader(0x7C, 0x86, 0x354)
_EPI_FLAG, _FLIP_FLAG, _BOTTOM_UP = 0x800, 0x4, 2


class Polarity(NamedTuple):
    """Whether a frame of epi_pepolar is stored reversed, and what is unsure about that."""

    reversed: bool
    doubt: str = ""


def sequence_name(attributes: Attributes) -> str:
    names = (vendors.GE_SEQUENCE, vendors.GE_INTERNAL_SEQUENCE)
    return " ".join(map(attributes.text, names)).lower().strip()


def is_epi(attributes: Attributes) -> bool:
    return "epi" in sequence_name(attributes)


def pepolar(attributes: Attributes) -> Polarity | None:
    """None for every sequence but epi_pepolar, which mirrors the volumes that it reverses."""
    if "epi_pepolar" not in attributes.text(vendors.GE_SEQUENCE).lower():
        return None
    mode = attributes.number(vendors.GE_MODE)
    volume = attributes.number("TemporalPositionIdentifier")
    if not volume and (slices := attributes.number(vendors.GE_SLICE_COUNT)):
        volume = ceil((attributes.number("InstanceNumber") or 0) / slices)
    by_parity = None if mode is None else _REVERSED.get(round(mode))
    if by_parity is None or not (volume or by_parity[0] == by_parity[1]):
        doubt = "the header does not say which volumes of this epi_pepolar scan are reversed"
        return Polarity(False, f"{doubt}, so some may be mirrored")
    mirrored = by_parity[int(volume or 0) % 2]
    if mirrored and attributes.text("InPlanePhaseEncodingDirection") == "ROW":
        return Polarity(True, "the reversed volumes were mirrored along their rows; check them")
    return Polarity(mirrored)


def phase_is_positive(attributes: Attributes) -> bool | None:
    """Whether phase encoding runs along rising pixel indices, or None if that is not stated."""
    if not is_epi(attributes):
        return None
    order = attributes.text("RectilinearPhaseEncodeReordering")
    positive = {"LINEAR": False, "REVERSE_LINEAR": True}.get(order)
    if positive is None and isinstance(raw := attributes.first(vendors.GE_RAW_HEADER), bytes):
        positive = _raw_polarity(raw)
    polarity = pepolar(attributes)
    if positive is None or polarity is None:
        return positive
    return None if polarity.doubt and not polarity.reversed else positive != polarity.reversed


def _raw_polarity(content: bytes) -> bool | None:
    try:
        (start,) = struct.unpack_from("<H", content, _RAW_START)
        (version,) = struct.unpack_from("<f", content, start)
        layout = _NEW_RAW if version >= _RAW_LAYOUT_CHANGE else _OLD_RAW
        flags = _RawHeader(*(struct.unpack_from("<H", content, start + at)[0] for at in layout))
    except struct.error:
        return None
    if not (_RAW_VERSIONS[0] <= version <= _RAW_VERSIONS[1] and flags.collection_flags & _EPI_FLAG):
        return None
    return bool(flags.format_flags & _FLIP_FLAG) == (flags.view_order == _BOTTOM_UP)


def echo_spacing(attributes: Attributes, lines: float, acceleration: float | None) -> float | None:
    """The effective echo spacing in seconds, as FSL defines it, for `lines` acquired lines."""
    microseconds = attributes.number(vendors.GE_ECHO_SPACING) or 0
    options = attributes.values("ScanOptions")
    unknown = acceleration is None and "ACC_GEMS" in options
    if unknown or not is_epi(attributes) or microseconds <= 0 or lines < 2:
        return None
    multiple = 4 if "PFF" in options else 2
    # The factor is stored as a rounded reciprocal, which must not add a group of echoes.
    echoes = multiple * ceil(round(lines / (acceleration or 1) / multiple, 2))
    return (echoes - 1) * microseconds / 1e6 / (lines - 1)


def read_protocol(attributes: Attributes) -> dict[str, str]:
    """The console's settings from (0025,101B): a length, then gzipped text. Empty if unreadable."""
    content = attributes.first(vendors.GE_PROTOCOL)
    if not isinstance(content, bytes):
        return {}
    try:
        text = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(content[4:], _MOST_PROTOCOL_BYTES)
    except zlib.error:
        return {}
    return dict(_PROTOCOL_ENTRY.findall(text.decode("latin-1")))


def setting(protocol: Mapping[str, str], key: str) -> float:
    return _leading_number(protocol.get(key, ""))


def _leading_number(text: str) -> float:
    return float(found[0]) if (found := re.match(r"\d{1,6}(\.\d*)?|\.\d+", text)) else 0.0


def multiband(attributes: Attributes, protocol: Mapping[str, str]) -> int:
    stated = _leading_number(attributes.text(vendors.GE_MULTIBAND))
    return int(max(1, stated, setting(protocol, "MBACCEL")))


def group_delay(attributes: Attributes, protocol: Mapping[str, str]) -> float | None:
    """The pause after each volume in seconds, which TR leaves out. None if it varies."""
    options = protocol.get("IOPT", "")
    if "MPhVar" in options:
        return None
    if (stated := attributes.number(vendors.GE_GROUP_DELAY)) is not None:
        return stated if 0 < stated < _LONGEST_DELAY_SECONDS else 0.0
    paused = "MPh" in options and is_epi(attributes) and protocol.get("DELACQ") != "Minimum"
    return setting(protocol, "DELACQNOAV") if paused else 0.0


def slice_fractions(attributes: Attributes, protocol: Mapping[str, str]) -> list[float]:
    """When each prescribed slice is excited, as a fraction of TR. Empty if that is unknown."""
    count, bands = int(setting(protocol, "NOSLC")), multiband(attributes, protocol)
    name, options = sequence_name(attributes), protocol.get("IOPT", "")
    found = _RELEASE.search(attributes.text("SoftwareVersions"))
    release = tuple(int(part or 0) for part in found.groups()) if found else ()
    diffusion = "epi2" in name or "DIFF" in options
    if not (count and is_epi(attributes)) or (bands > 1 and release < _FIRST_KNOWN_MULTIBAND):
        return []
    if diffusion and _cycles_gradients(attributes):
        return []
    shots = ceil(count / bands)
    even_multiband = bands > 1 and shots % 2 == 0
    swaps = even_multiband and release >= _FIRST_EVEN_MULTIBAND and not diffusion
    # Earlier releases add an idle shot, so that neighbours in two bands are not excited in a row.
    shots += even_multiband and not swaps
    real_time = "epirt" in name or "FMRI" in options
    if real_time and protocol.get("SLICEORDER") == "0":
        turns = list(range(shots))
    else:
        turns = [shot // 2 + shot % 2 * ceil(shots / 2) for shot in range(shots)]
        if swaps and shots > 2:
            turns[-1], turns[-3] = turns[-3], turns[-1]
    return [turns[index % shots] / shots for index in range(count)]


def _cycles_gradients(attributes: Attributes) -> bool:
    if not (model := _CYCLING_MODELS.search(attributes.text("ManufacturerModelName"))):
        return False
    # With cycling turned off, the gradients are derated by a factor that the header gives.
    derating = round(attributes.number(vendors.GE_DERATING) or 0, 4)
    return not (derating == 0.72 if model[0] == "Premier" else 0.5 <= derating <= 1)
