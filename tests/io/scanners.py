"""The private elements of each vendor, for the datasets that builders.py makes."""

import gzip
import struct

from mri_lra.io.objects.adapters import open_image
from tests.io import builders as make

GE_ACQUISITION = 0x0019, "GEMS_ACQU_01"
GE_RELATIONS = 0x0021, "GEMS_RELA_01"
GE_SERIES = 0x0025, "GEMS_SERS_01"
GE_PARAMETERS = 0x0043, "GEMS_PARM_01"
SIEMENS_IMAGE = 0x0019, "SIEMENS MR HEADER"
SIEMENS_CSA = 0x0029, "SIEMENS CSA HEADER"
SIEMENS_TEXT = 0x0051, "SIEMENS MR HEADER"
PHILIPS_005 = 0x2005, "Philips MR Imaging DD 005"
UIH = 0x0065, "Image Private Header"
XA_IMAGE = 0x0021, "SIEMENS MR SDI 02"


def opened(image):
    return [stack.load() for stack in open_image(image).stacks]


def stacks(datasets):
    return {scan.name: scan for scan in opened(datasets)}


def only(datasets):
    (scan,) = opened(datasets)
    return scan


def tagged(datasets, block, offset, vr, value):
    """Add a private element to each dataset. `value` may be a function of the dataset's index."""
    for n, dataset in enumerate(datasets):
        make.add_private(dataset, *block, offset, vr, value(n) if callable(value) else value)
    return datasets


def csa(**fields):
    """A CSA2 header, as nibabel documents it. Each field is a list of texts or numbers."""
    content = struct.pack("<4s4s2I", b"SV10", b"\4\3\2\1", len(fields), 77)
    for name, values in fields.items():
        vr = b"LO" if isinstance(values[0], str) else b"FD"
        content += struct.pack("<64si4s3i", name.encode(), len(values), vr, 0, len(values), 77)
        for value in values:
            text = str(value).encode() + b"\0"
            content += struct.pack("<4i", len(text), len(text), 77, len(text))
            content += text + bytes(-len(text) % 4)
    return content


def siemens_protocol(settings):
    lines = "".join(f"{key:40} = {value}\n" for key, value in settings.items())
    return csa(MrPhoenixProtocol=[f"### ASCCONV BEGIN ###\n{lines}### ASCCONV END ###"])


def ge_protocol(**settings):
    text = "".join(f'{key} "{value}"\n' for key, value in settings.items())
    packed = gzip.compress(f'ENTRY "Head First"\n{text}'.encode())
    return struct.pack("<I", len(packed)) + packed


def clock(seconds):
    """A DICOM time, from the seconds since midnight."""
    return f"{int(seconds // 3600 % 24):02}{int(seconds // 60 % 60):02}{seconds % 60:09.6f}"
