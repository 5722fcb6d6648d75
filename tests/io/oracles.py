"""Independent views of what was written: element by element, and through dcm2niix."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

DOCS = Path(__file__).parents[2] / "docs" / "dicom.md"
# The standard allows these on derived enhanced images; dciodvfy objects all the same.
ALLOWED = re.compile(r"present when condition unsatisfied.*(MRPulseSequence|BulkMotionSync)")


def tool(name):
    path = shutil.which(name) or shutil.which(name, path=f"{Path(sys.executable).parent}:/usr/sbin")
    if path is None:
        pytest.skip(f"{name} is not installed")
    return path


def changed_elements(before, after):
    """The keyword or tag of each element, at any depth, that was altered, lost or added."""
    found = set()
    for tag in {*before.keys(), *after.keys()}:
        old, new = before.get(tag), after.get(tag)
        both = old is not None and new is not None
        if both and old.VR == new.VR == "SQ" and len(old.value) == len(new.value):
            found.update(*map(changed_elements, old.value, new.value))
        elif tag.element and not (both and old.value == new.value):
            found.add((new if old is None else old).keyword or str(tag))
    return found


def undocumented_changes(before, after):
    table = DOCS.read_text(encoding="utf-8").partition("### What the DICOM writer changes")[2]
    table = table.partition("\n#")[0]
    return {name for name in changed_elements(before, after) if f"`{name}`" not in table}


def dcm2niix(source, folder):
    folder.mkdir()
    subprocess.run([tool("dcm2niix"), "-o", folder, "-f", "%s", source], capture_output=True)
    return sorted(folder.glob("*.nii"))


def same_volume(first, second):
    """Equal shape, affine and values once both are in canonical orientation."""
    a, b = (nib.as_closest_canonical(nib.load(path)) for path in (first, second))
    return (
        a.shape == b.shape
        and np.allclose(a.affine, b.affine, atol=1e-3)
        and np.allclose(a.get_fdata(), b.get_fdata(), rtol=1e-5, atol=1e-3)
    )


def world_gradients(path):
    """Rows of b-value and RAS direction, from FSL's tables beside a NIfTI file."""
    if not path.with_suffix(".bval").exists():
        return np.empty(0)
    axes = nib.load(path).affine[:3, :3]
    axes = axes / np.linalg.norm(axes, axis=0)
    vectors = np.loadtxt(path.with_suffix(".bvec"))
    vectors[0] *= -np.sign(np.linalg.det(axes))
    return np.column_stack([np.loadtxt(path.with_suffix(".bval")), (axes @ vectors).T])


def encoding(path):
    """What topup and slice timing take from a sidecar, in terms that no flip of the axes alters."""
    text = path.with_suffix(".json").read_text(encoding="latin-1")
    keys, image = json.loads(text, strict=False), nib.load(path)
    names = ("RepetitionTime", "EffectiveEchoSpacing", "TotalReadoutTime")
    names += ("EstimatedTotalReadoutTime", "MultibandAccelerationFactor")
    found = {name: keys[name] for name in names if name in keys}
    if image.ndim == 4:
        found["pixdim"] = image.header["pixdim"][4]
    if direction := keys.get("PhaseEncodingDirection"):
        axis = image.affine[:3, "ijk".index(direction[0])]
        found["PhaseEncodingDirection"] = -axis if direction.endswith("-") else axis
    if times := keys.get("SliceTiming"):
        found["SliceTiming"] = times[:: 1 if image.affine[:3, 2].sum() > 0 else -1]
    return found


def assert_same_encoding(ours, theirs):
    ours, theirs = encoding(ours), encoding(theirs)
    assert ours.keys() == theirs.keys()
    for key, value in ours.items():
        np.testing.assert_allclose(value, theirs[key], rtol=1e-4, atol=1e-5, err_msg=key)


def validator_errors(path):
    text = subprocess.run([tool("dciodvfy"), path], capture_output=True, errors="replace").stderr
    return {
        line for line in text.splitlines() if line.startswith("Error") and not ALLOWED.search(line)
    }
