"""What a header says about the scanner and the protocol, as a reading."""

from __future__ import annotations

import hashlib

import numpy as np

from mri_lra._version import __version__
from mri_lra.core.scan import Scan
from mri_lra.grouping.protocols import as_setting, settings_of
from mri_lra.io.occasion import Occasion, stated
from mri_lra.phantom.reading import Reading


def describe(scan: Scan, occasion: Occasion) -> Reading:
    """A reading that has the header's facts, and no figure from the pixels yet."""
    header = scan.acquisition

    def text(key: str) -> str:
        return str(as_setting(header.get(key)))

    element = text("CoilElement")
    coil = occasion.coil or text("ReceiveCoilName")
    if occasion.elements not in ("", coil) and not element:
        coil = f"{coil} ({occasion.elements})" if coil else occasion.elements
    day = occasion.day.isoformat() if occasion.day else None
    clock = occasion.clock.isoformat() if occasion.day and occasion.clock is not None else None
    number, description = header.get("SeriesNumber"), text("SeriesDescription")
    # Sorted values are the same in whichever direction a converter has stored the axes.
    values = np.sort(np.abs(scan.volumes[..., 0]).astype(np.float32), axis=None)
    digest = hashlib.sha256(f"{day} {clock} {occasion.serial}".encode() + values.tobytes())
    return Reading(
        fingerprint=digest.hexdigest()[:20],
        date=day,
        time=clock,
        date_problem=occasion.date_problem,
        site=occasion.site,
        station=occasion.station,
        serial=occasion.serial,
        manufacturer=text("Manufacturer"),
        model=text("ManufacturersModelName"),
        field_strength=header.get("MagneticFieldStrength") or None,
        software=text("SoftwareVersions"),
        coil=coil,
        protocol=text("ProtocolName"),
        series=f"{'' if number is None else number} {description}".strip() or stated(scan.name),
        settings=settings_of(scan),
        element=element,
        centre_frequency=header.get("ImagingFrequency") or None,
        transmit_gain=occasion.transmit_gain,
        transmit_gain_unit=str(occasion.gain_unit or ""),
        made_by=__version__,
    )


def scanner_of(reading: Reading) -> tuple[str, ...]:
    """A serial number outlasts a new station name, and an upgrade that renames the model."""
    if reading.serial:
        return reading.manufacturer.casefold()[:2], reading.serial
    return reading.site, reading.station, reading.model
