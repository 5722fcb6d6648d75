"""A quick part of the run with dcmtk and Orthanc."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def test_scanner_exports_arrive_as_denoise_writes_them(real_data):
    if not all(
        shutil.which(name, path=f"{os.defpath}:/usr/sbin") for name in ("dcmconv", "Orthanc")
    ):
        pytest.skip("dcmtk or Orthanc is not installed")
    names = ("siemens_transfer_syntaxes", "ge_multiecho_se", "siemens_xa_enh_acr", "dicomdir_tree")
    command = [sys.executable, "-m", "tests.node.real_peers"]
    command += [*(real_data / "dicom" / name for name in names), "--syntax", "stored"]
    run = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count("'sent'") == len(names)
