"""What holds for every format, on generated files and on those that pydicom and nibabel ship."""

import os
import random
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest

import mri_lra
from mri_lra import InputError, MriLraError, OutputError
from tests.io import builders as make
from tests.notices import warns

PYDICOM = Path(pydicom.__file__).parent / "data" / "test_files"
NIBABEL = Path(nib.__file__).parent
SMALL_MR = ("", "_implicit", "_bigendian", "_RLE", "_padded", "_jp2klossless", "_jpeg_ls_lossless")
SHIPPED = [
    *(PYDICOM / f"MR_small{variant}.dcm" for variant in SMALL_MR),
    PYDICOM / "examples_overlay.dcm",
    NIBABEL / "nicom/tests/data/0.dcm",
    NIBABEL / "nicom/tests/data/decimal_rescale.dcm",
    NIBABEL / "nicom/tests/data/siemens_dwi_1000.dcm.gz",
    NIBABEL / "tests/data/anatomical.nii",
    NIBABEL / "tests/data/functional.nii",
    NIBABEL / "tests/data/example_nifti2.nii.gz",
]
VOXELS = make.noisy()
# Raise this for a longer search than the test suite has time for.
FUZZ_FACTOR = int(os.environ.get("MRI_LRA_FUZZ_FACTOR", "1"))


@pytest.fixture(params=make.FORMATS)
def generated(request, tmp_path):
    (tmp_path / "in").mkdir()
    return make.FORMATS[request.param](VOXELS, tmp_path / "in")


@pytest.fixture(params=[*make.FORMATS, *SHIPPED], ids=lambda value: getattr(value, "name", value))
def source(request, tmp_path, no_warnings):
    (tmp_path / "in").mkdir()
    if isinstance(request.param, Path):
        return Path(shutil.copy(request.param, tmp_path / "in"))
    return make.FORMATS[request.param](VOXELS, tmp_path / "in")


def read_one(path):
    (scan,) = mri_lra.read(path)
    return scan


def same_format(source, folder):
    """The output path in `folder` that keeps the source's format."""
    return folder if source.is_dir() or ".dcm" in source.name else folder / source.name


def test_voxels_and_geometry_are_read_exactly(generated):
    scan = read_one(generated)
    assert scan.data.dtype == np.float32 and scan.data.flags.f_contiguous
    np.testing.assert_array_equal(scan.data, VOXELS)
    np.testing.assert_allclose(scan.affine, make.RAS, atol=1e-4)
    assert (scan.kind, scan.slice_axis, scan.oriented) == ("magnitude", 2, True)
    assert not (scan.already_denoised or scan.skip_reason or scan.warnings)


def test_denoising_keeps_the_grid_and_is_remembered(generated, tmp_path):
    before, output = make.snapshot(tmp_path / "in"), same_format(generated, tmp_path / "out")
    (record,) = mri_lra.denoise_file(generated, output, **make.KNOWN_NOISE)
    scan = read_one(record.output)
    assert np.std(scan.data - make.clean()) < make.SIGMA / 2
    np.testing.assert_allclose(scan.affine, make.RAS, atol=1e-4)
    assert scan.already_denoised
    assert "method=apcas" in scan.source.history
    assert make.snapshot(tmp_path / "in") == before


def test_sigma_zero_changes_nothing_in_any_output_format(source, tmp_path):
    original = read_one(source)
    outputs = [tmp_path / f"out{suffix}" for suffix in (".nii", ".nrrd", ".mha")]
    for output in (same_format(source, tmp_path / "same"), *outputs):
        mri_lra.denoise_file(source, output, sigma=0, force=True)
        scan = read_one(output)
        np.testing.assert_array_equal(scan.data, original.data)
        np.testing.assert_allclose(scan.affine, original.affine, atol=1e-3)
        assert not scan.already_denoised


def test_output_needs_force_and_is_never_the_input(generated, tmp_path):
    output = same_format(generated, tmp_path / "out")
    mri_lra.denoise_file(generated, output, sigma=0)
    before = make.snapshot(tmp_path)
    with pytest.raises(OutputError, match="force=True"):
        mri_lra.denoise_file(generated, output, sigma=0)
    with pytest.raises(OutputError, match="never overwritten"):
        mri_lra.denoise_file(generated, generated, sigma=0, force=True)
    assert make.snapshot(tmp_path) == before


def test_a_truncated_file_is_named_and_nothing_is_written(generated, tmp_path):
    largest = max(
        (p for p in (tmp_path / "in").rglob("*") if p.is_file()), key=lambda p: p.stat().st_size
    )
    largest.write_bytes(largest.read_bytes()[:-200])
    with pytest.raises(InputError, match=largest.stem):
        mri_lra.denoise_file(generated, same_format(generated, tmp_path / "out"), sigma=0)
    assert not (tmp_path / "out").exists()


def test_paths_with_spaces_accents_and_wildcards(generated, tmp_path):
    moved = (tmp_path / "in").rename(tmp_path / "Müller 头部 [1] $x") / generated.name
    output = same_format(moved, tmp_path / "é *")
    mri_lra.denoise_file(moved, output, sigma=0)
    np.testing.assert_array_equal(read_one(output).data, VOXELS)


def damage(content, rng):
    if rng.random() < 0.25:
        return content[: rng.randrange(len(content))]
    content = bytearray(content)
    reach = rng.choice([min(len(content), 400), min(len(content), 1600), len(content)])
    for _ in range(rng.choice([1, 2, 8])):
        content[rng.randrange(reach)] = rng.choice(
            [0, 255, rng.randrange(256), rng.randrange(48, 58)]
        )
    return bytes(content)


def test_seeded_damage_gives_a_result_or_a_clear_error(source, tmp_path):
    files = sorted(path for path in (tmp_path / "in").rglob("*") if path.is_file())
    rounds = 8 if files[0].stat().st_size < 50_000 else 2
    for seed in range(rounds * FUZZ_FACTOR):
        rng = random.Random(f"{source.name} {files[0].stat().st_size} {seed}")
        victim, folder = rng.choice(files), tmp_path / f"out{seed}"
        sound = victim.read_bytes()
        victim.write_bytes(damage(sound, rng))
        output = rng.choice([same_format(source, folder), folder / "x.nii", folder / "x.mha"])
        try:
            records = mri_lra.denoise_file(source, output, sigma=0, keep_dtype=seed % 2)
        except MriLraError as error:
            assert "Sample" not in str(error)
            assert folder.exists() == bool(getattr(error, "records", None)), error
        else:
            assert all(record.output.exists() for record in records)
        victim.write_bytes(sound)


@pytest.mark.parametrize("variant", SMALL_MR)
def test_every_transfer_syntax_gives_the_same_pixels(variant):
    expected = pydicom.dcmread(PYDICOM / "MR_small.dcm").pixel_array
    np.testing.assert_array_equal(
        read_one(PYDICOM / f"MR_small{variant}.dcm").data[..., 0].T, expected
    )


def test_a_stream_that_defeats_the_decoder_does_not_stop_the_next_file(tmp_path):
    sound = PYDICOM / "MR_small_jpeg_ls_lossless.dcm"
    dataset = pydicom.dcmread(sound)
    dataset.PixelData = pydicom.encaps.encapsulate([b"\xff\xd8 not JPEG-LS "])
    dataset.save_as(tmp_path / "a.dcm")
    with pytest.raises(InputError, match="pixel data is damaged"):
        mri_lra.read(tmp_path / "a.dcm")
    assert read_one(sound).data.max() == pydicom.dcmread(PYDICOM / "MR_small.dcm").pixel_array.max()


def test_denoising_our_own_output_warns(tmp_path):
    first = make.nifti(VOXELS, tmp_path / "a.nii")
    mri_lra.denoise_file(first, tmp_path / "b.nii", **make.KNOWN_NOISE)
    mri_lra.denoise_file(tmp_path / "b.nii", tmp_path / "c.nrrd", sigma=0)
    with warns("already-denoised"):
        mri_lra.denoise_file(tmp_path / "c.nrrd", tmp_path / "d.nii", **make.KNOWN_NOISE)


@pytest.mark.parametrize(
    "name", ["denoised.nii", "denoised.nrrd", "denoised.mha", "denoised.dcm", "sidecar_only.nii"]
)
def test_stored_output_of_the_first_release_is_still_recognised(name):
    scan = read_one(Path(__file__).parents[1] / "fixtures" / "io" / name)
    assert scan.already_denoised
    assert scan.source.history.startswith("Denoised by mri-lra 0.1.0: method=apcas")
