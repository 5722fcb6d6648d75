"""Labels, phases and maps that neither a name nor an image type gives away."""

import json

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from typer.testing import CliRunner

import mri_lra
from mri_lra.cli import app
from mri_lra.core.outcome import Reason
from mri_lra.io import discover
from mri_lra.io.formats import kinds
from tests.io import builders as make

X, Y, Z = np.indices((64, 64, 6))
INSIDE = np.hypot(X - 32, Y - 32) < 24
NOISE = np.random.default_rng(0).normal(size=(2, *X.shape))
SIGNAL = INSIDE * (20 + X / 4) * np.exp(1j * (Y - 32) / 20) + NOISE[0] + 1j * NOISE[1]
MAGNITUDE, PHASE = np.abs(SIGNAL), np.angle(SIGNAL)
LABELS = INSIDE * np.array([2, 3, 4, 17, 41, 42])[X // 22 + 3 * (Y // 32)]
IMAGES = {
    "labels": (LABELS, Reason.LABELS),
    "binary": (INSIDE, Reason.LABELS),
    "radians": (PHASE, Reason.PHASE),
    "velocity": (np.rint(PHASE / np.pi * 4096), Reason.PHASE),
    "unsigned": (np.rint((PHASE / np.pi + 1) * 2047.5), Reason.PHASE),
    "series": (np.stack([PHASE] * 3, axis=3), Reason.PHASE),
    "magnitude": (np.rint(MAGNITUDE), None),
    "enlarged": (np.rint(10 * MAGNITUDE).repeat(5, 0).repeat(5, 1), None),
    "real": (SIGNAL.real / np.abs(SIGNAL.real).max() * np.pi, None),
    "z-scored": ((MAGNITUDE - MAGNITUDE.mean()) / MAGNITUDE.std(), None),
    "clipped": (np.clip(MAGNITUDE / 15 - 1, -1, 1), None),
    "phantom": (INSIDE * (100 + 50 * (X > 32)), None),
    "ramp": (INSIDE * (100 + X // 6 + 8 * Z), None),
    "random": (np.random.default_rng(0).random(X.shape), None),
    "empty": (0 * X, None),
}


def saved(path, values):
    if path.suffix in (".nrrd", ".mha"):
        sitk.WriteImage(sitk.GetImageFromArray(values.astype(np.float32).T, False), path)
    else:
        nib.save(nib.Nifti1Image(values.astype(np.float32), np.eye(4)), path)
    return path


@pytest.mark.parametrize("suffix", [".nii.gz", ".mgz", ".nrrd", ".mha"])
@pytest.mark.parametrize("name", IMAGES)
def test_the_voxels_give_labels_and_phase_away(tmp_path, name, suffix):
    values, expected = IMAGES[name]
    assert discover(saved(tmp_path / f"a{suffix}", values)).stacks[0].skip_reason is expected


def test_one_slice_clears_a_magnitude_series():
    asked = []

    def slices(count):
        asked.append(count)
        return MAGNITUDE[..., :count]

    assert kinds.reason_from_voxels(slices, (*MAGNITUDE.shape, 500)) is None
    assert asked == [1]


@pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
def test_batch_skips_them_and_kind_overrules(tmp_path):
    (folder := tmp_path / "in").mkdir()
    saved(folder / "t1.nii", MAGNITUDE)
    saved(folder / "flow.nii", IMAGES["velocity"][0])
    labels = saved(folder / "aseg.mgz", LABELS)
    words = ["batch", str(folder), "-o", str(tmp_path / "out"), "--sigma", "0", "--json"]
    done = CliRunner().invoke(app, [*words, "--no-reports"])
    assert done.exit_code == 0
    assert Reason.LABELS in done.stdout
    assert Reason.PHASE in done.stdout
    assert not [*(tmp_path / "out").glob("aseg*"), *(tmp_path / "out").glob("flow*")]
    with pytest.raises(mri_lra.InputError, match=r"label image.*kind"):
        mri_lra.denoise_file(labels, tmp_path / "o.nii", sigma=1)
    mri_lra.denoise_file(labels, tmp_path / "o.nii", sigma=1, kind="magnitude")


@pytest.mark.parametrize("name", ["labels", "radians"])
def test_they_can_still_be_converted(tmp_path, name):
    values = IMAGES[name][0].astype(np.float32)
    mri_lra.denoise_file(saved(tmp_path / "a.nii", values), tmp_path / "o.nrrd", sigma=0)
    np.testing.assert_array_equal(discover(tmp_path / "o.nrrd").stacks[0].load().data, values)


@pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
def test_they_still_serve_as_rois_mask_and_phase(tmp_path):
    scan, labels = saved(tmp_path / "a.nii", MAGNITUDE), saved(tmp_path / "b.mgz", LABELS)
    assert "label-17" in [roi.name for roi in mri_lra.measure_snr(scan, labels).stacks[0].rois]
    phase = saved(tmp_path / "c.nii", PHASE)
    mri_lra.denoise_file(scan, tmp_path / "o.nii", sigma=1, mask=labels, phase=phase)


@pytest.mark.parametrize(
    ("comment", "expected"),
    [
        ("flip angle map, TraRefAmpl: 350.0 V", Reason.MAP),
        ("anatomical image", None),
        ("repeated after the flip angle map", None),
    ],
)
def test_a_comment_marks_a_flip_angle_map(tmp_path, comment, expected):
    (tmp_path / "a.json").write_text(json.dumps({"ImageComments": comment}))
    dicom = make.save(make.classic(make.noisy(), ImageComments=comment), tmp_path / "in")
    for path in (saved(tmp_path / "a.nii", MAGNITUDE), dicom):
        assert discover(path).stacks[0].skip_reason is expected
