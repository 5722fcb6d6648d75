"""Small scans and datasets to run cohorts on."""

import json
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
from pydicom.uid import generate_uid
from typer.testing import CliRunner

from mri_lra.cli import app

SAMPLE_SLICE = Path(__file__).parents[2] / "sample_data" / "dicom" / "slice_06.dcm"
PATIENT = {"PatientName": "Zyxwv^Utsrq", "PatientID": "QQ7654321"}


def voxels(seed=0, sigma=10, shape=(48, 48, 2)):
    """A disc of signal 300 with Rician noise."""
    x, y = np.ogrid[-1 : 1 : shape[0] * 1j, -1 : 1 : shape[1] * 1j]
    disc = 300.0 * (x**2 + y**2 < 0.45).reshape(*shape[:2], *[1] * (len(shape) - 2))
    noise = np.random.default_rng(seed).normal(0, sigma, (2, *shape))
    return np.hypot(disc + noise[0], noise[1]).astype(np.float32)


def nifti(path, seed=0, sidecar=None, **kind):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(voxels(seed, **kind), np.diag([1.0, 1, 4, 1]))
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, path)
    if sidecar is not None:
        (path.parent / f"{path.name.partition('.')[0]}.json").write_text(json.dumps(sidecar))
    return path


def dicom(folder, seed=0, prefix="im", **tags):
    """A series of three slices. Returns its files."""
    folder.mkdir(parents=True, exist_ok=True)
    data, paths = voxels(seed, shape=(48, 48, 3)), []
    for index in range(3):
        dataset = pydicom.dcmread(SAMPLE_SLICE)
        dataset.update({**PATIENT, "SeriesNumber": 3, "SeriesDescription": "t1", **tags})
        dataset.SeriesInstanceUID = generate_uid(entropy_srcs=[str(seed)])
        dataset.SOPInstanceUID = generate_uid(entropy_srcs=[f"{seed} {index}"])
        dataset.InstanceNumber, dataset.ImagePositionPatient = index + 1, [0, 0, 4 * index]
        dataset.Rows = dataset.Columns = 48
        dataset.PixelData = data[..., index].astype("<i2").tobytes()
        paths.append(folder / f"{prefix}{index}.dcm")
        dataset.save_as(paths[-1])
    return paths


def echoes(folder):
    """A series of two echoes, the second half as bright and with noise of its own."""
    for echo in (1, 2):
        data = voxels(echo, shape=(48, 48, 3)) // echo
        paths = dicom(folder, prefix=f"e{echo}_", EchoNumbers=echo, EchoTime=10 * echo)
        for index, path in enumerate(paths):
            dataset = pydicom.dcmread(path)
            dataset.SOPInstanceUID = generate_uid()
            dataset.PixelData = data[..., index].astype("<i2").tobytes()
            dataset.save_as(path)


def cli(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def start(*arguments):
    command = [sys.executable, "-m", "mri_lra", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL)


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.002)
    return found


def files(folder):
    """The paths under `folder`, without the records."""
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return sorted(path.as_posix() for path in found if path.parts[0] != ".mri-lra")


def statuses(result):
    return {scan.name: "reused" if scan.reused else scan.status for scan in result.scans}
