"""The date, scanner, coil and transmit gain in a DICOM header, for phantom QA."""

from __future__ import annotations

import re
from dataclasses import replace

from mri_lra.io.dicom import vendors
from mri_lra.io.dicom.attributes import Attributes, frame_attributes
from mri_lra.io.dicom.files import name_of, read_header
from mri_lra.io.dicom.frames import Frame, Instance
from mri_lra.io.files.faults import parsing
from mri_lra.io.occasion import GainUnit, Occasion, dated, split_stamp, stated

# A Siemens protocol is made of lines of "name = value".
_REFERENCE_VOLTS = re.compile(rb"asNucleusInfo\[0\]\.flReferenceAmplitude\s*=\s*(\d+\.?\d*)")
_COIL = re.compile(rb'asList\[0\]\.sCoilElementID\.tCoilID\s*=\s*"+([^"\r\n]{1,64})"')


def dicom_occasion(frame: Frame) -> Occasion:
    """Read the header of this frame's file again; its pixels are not touched."""
    return instance_occasion(frame.instance, frame.index)


def instance_occasion(instance: Instance, index: int = 0) -> Occasion:
    """A file that is cut short has no frames, yet its header may be whole."""
    origin = instance.origin
    with parsing(name_of(origin), "the DICOM header"):
        return _occasion(next(frame_attributes(read_header(origin)[0], [index])))


def _occasion(attributes: Attributes) -> Occasion:
    text = attributes.text
    when = dated(
        [
            split_stamp(text("AcquisitionDateTime")),
            *(
                (text(f"{of}Date"), text(f"{of}Time"))
                for of in ("Acquisition", "Series", "Content", "Study")
            ),
        ]
    )
    treatment = text("LongitudinalTemporalInformationModified")
    if treatment == "REMOVED":
        when = Occasion(date_problem="the header says that an anonymiser removed its dates")
    elif treatment == "MODIFIED" and when.day:
        when = replace(when, date_problem="the header says that an anonymiser shifted its dates")
    protocol = _siemens_protocol(attributes)
    coil = _COIL.search(protocol)
    gain, unit = attributes.number(vendors.GE_TRANSMIT_GAIN), GainUnit.TENTH_DECIBEL
    if volts := _REFERENCE_VOLTS.search(protocol):
        gain, unit = float(volts[1]) or None, GainUnit.VOLT
    return replace(
        when,
        site=stated(text("InstitutionName")),
        station=stated(text("StationName")),
        serial=stated(text("DeviceSerialNumber")),
        coil=stated(text("ReceiveCoilName")) or stated(coil and coil[1].decode("latin-1")),
        elements=stated(text(vendors.SIEMENS_COIL, vendors.XA_COIL)),
        study=text("StudyInstanceUID"),
        series=text("SeriesInstanceUID"),
        transmit_gain=gain,
        gain_unit=None if gain is None else unit,
    )


def _siemens_protocol(attributes: Attributes) -> bytes:
    keys = vendors.SIEMENS_PROTOCOL, vendors.XA_PROTOCOL
    values = (value for key in keys for value in attributes.values(key))
    return next((value for value in values if isinstance(value, bytes)), b"")
