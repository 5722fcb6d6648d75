"""Input that would exhaust memory, time or the stack gets one clear refusal."""

import gzip
import struct
import tracemalloc
import zipfile

import nibabel as nib
import numpy as np
import pytest

import mri_lra
from mri_lra import InputError, OutputError
from mri_lra.rois.files import read_rois
from tests.io import builders as make
from tests.notices import warns

VOXELS = make.noisy()
NRRD = b"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 4 5 6\n"
DEEP = b'{"a":' * 2000 + b"1" + b"}" * 2000
MEBIBYTE_OF_ZEROS = gzip.compress(bytes(2**20))


def with_extension(size, offset=368):
    header = nib.Nifti1Header()
    header.set_data_shape((4, 5, 6))
    header["vox_offset"] = offset
    return header.binaryblock + b"\1\0\0\0" + struct.pack("=ii", size, 6) + bytes(1000)


def refused(read, cause):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("skip.nrrd", NRRD + b"encoding: raw\nline skip: 99999999999\n\n" + bytes(120), "skip"),
        ("long.nrrd", NRRD + b"encoding: gzip\n\n" + MEBIBYTE_OF_ZEROS * 3000, "more voxels"),
        ("many.nhdr", NRRD + b"encoding: raw\ndata file: %d 1 9999999999 1\n", "files"),
        ("claim.nii", with_extension(2**31 - 16), "limit"),
        ("offset.nii", with_extension(16, offset=2e9), "limit"),
        ("minus.nii.gz", gzip.compress(with_extension(-1)) + MEBIBYTE_OF_ZEROS * 3000, "size"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_volume_that_claims_too_much(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    refused(lambda: mri_lra.read(tmp_path / name), f"{name}.*{cause}")


def test_deep_json(tmp_path):
    (tmp_path / "a.json").write_bytes(DEEP)
    refused(lambda: mri_lra.read(make.nifti(VOXELS, tmp_path / "a.nii")), r"a\.json.*nested")
    refused(lambda: read_rois(tmp_path / "a.json", [mri_lra.Scan(VOXELS, np.eye(4))]), "nested")


def test_brackets_in_text_are_not_nesting(tmp_path):
    (tmp_path / "a.json").write_text('{"Note": "\\"' + "[" * 2000 + '", "EchoTime": 2}')
    assert mri_lra.read(make.nifti(VOXELS, tmp_path / "a.nii"))[0].acquisition == {"EchoTime": 2}


def test_deep_folders(tmp_path):
    tmp_path.joinpath(*"d" * 101).mkdir(parents=True)
    refused(lambda: mri_lra.read(tmp_path), "nested over 100")


def test_a_roi_set_that_unpacks_too_far(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "RoiSet.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for number in range(65):
            archive.writestr(f"{number}.roi", bytes(2**20))
    refused(lambda: read_rois(path, [mri_lra.Scan(VOXELS, np.eye(4))]), "RoiSet.*limit")


def test_a_noise_model_that_claims_gigabytes(tmp_path):
    claim = {"descr": "|u1", "fortran_order": False, "shape": (2**33,)}
    with (
        zipfile.ZipFile(path := tmp_path / "a.npz", "w") as archive,
        archive.open("header.npy", "w") as member,
    ):
        np.lib.format.write_array_header_1_0(member, claim)
    refused(lambda: mri_lra.denoise(VOXELS, noise=path), "damaged")


def test_an_output_in_deep_folders(tmp_path):
    output = tmp_path.joinpath(*"d" * 1200, "b.nii")
    with pytest.raises(OutputError, match="nested"):
        mri_lra.denoise_file(make.nifti(VOXELS, tmp_path / "a.nii"), output, sigma=0)


def test_patches_that_would_take_minutes_draw_a_warning():
    with warns("slow-patch"):
        mri_lra.denoise(VOXELS, set={"patch": 16, "patch_depth": 6}, sigma=0)
