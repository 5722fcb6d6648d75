import nibabel as nib
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid

import mri_lra
from mri_lra import InputError, MriLraWarning
from mri_lra.io.dicom.derive import derived_description
from tests.io import builders as make
from tests.io import oracles
from tests.notices import warns

VOXELS = make.noisy()


def denoised(datasets, tmp_path, syntax=None, **options):
    source = make.save(datasets, tmp_path / "in", syntax=syntax)
    mri_lra.denoise_file(source, tmp_path / "out", **make.KNOWN_NOISE | options)
    return make.load(source), make.load(tmp_path / "out")


def test_classic_becomes_one_derived_series_with_provenance(tmp_path):
    datasets = make.classic(
        VOXELS, DerivationDescription="Earlier", IconImageSequence=[make.item(Rows=1)]
    )
    for dataset in datasets:
        dataset.add_new("LargestImagePixelValue", "US", 4000)
    before, after = denoised(datasets, tmp_path)
    assert len({dataset.SeriesInstanceUID for dataset in before + after}) == 2
    assert len({dataset.SOPInstanceUID for dataset in before + after}) == 6
    for old, new in zip(before, after, strict=True):
        assert not oracles.undocumented_changes(old, new)
        assert new.ImageType == ["DERIVED", "SECONDARY", "M", "NONE"]
        assert (new.SeriesNumber, new.SeriesDescription) == (1005, "t1_LRA")
        assert new.file_meta.MediaStorageSOPInstanceUID == new.SOPInstanceUID
        assert new.SourceImageSequence[0].ReferencedSOPInstanceUID == old.SOPInstanceUID
        assert new.DerivationDescription.startswith("Earlier; Denoised by mri-lra")
        assert "sigma=10" in new.DerivationDescription
        assert new.LargestImagePixelValue == new.pixel_array.max()
        assert "IconImageSequence" not in new


def test_enhanced_phase_frames_are_carried_through(tmp_path):
    (old,), (new,) = denoised([make.enhanced(VOXELS, phase=make.noisy(seed=1))], tmp_path)
    assert not oracles.undocumented_changes(old, new)
    assert list((old.pixel_array != new.pixel_array).any(axis=(1, 2))) == [True] * 3 + [False] * 3
    groups = new.PerFrameFunctionalGroupsSequence
    origins = [group.MRImageFrameTypeSequence[0].FrameType[0] for group in groups]
    assert origins == ["DERIVED"] * 3 + ["ORIGINAL"] * 3
    assert new.ImageType == ["MIXED", "PRIMARY", "M", "NONE"]
    assert groups[1].DerivationImageSequence[0].SourceImageSequence[0].ReferencedFrameNumber == 2
    assert new.SourceImageEvidenceSequence[0].StudyInstanceUID == make.STUDY


def test_other_objects_are_carried_only_inside_a_processed_series(tmp_path):
    picture = make.image(VOXELS[..., 0], uid.SecondaryCaptureImageStorage)
    colour = make.image(VOXELS[..., 0], PhotometricInterpretation="PALETTE COLOR")
    ct = make.image(VOXELS[..., 0], uid.CTImageStorage, series=1005)
    before, after = denoised([*make.classic(VOXELS), picture, colour, ct], tmp_path)
    assert [a.PixelData == b.PixelData for a, b in zip(before, after, strict=False)] == [
        0,
        0,
        0,
        1,
        1,
    ]
    assert {(dataset.SeriesNumber, dataset.SeriesInstanceUID) for dataset in after} == {
        (2005, after[0].SeriesInstanceUID)
    }


def test_spare_mosaic_tiles_are_untouched(tmp_path):
    _, (new,) = denoised([make.mosaic(VOXELS)], tmp_path)
    assert (new.pixel_array[20:, 24:] == 7).all()


def test_big_endian_word_strings_are_swapped(tmp_path):
    (dataset,) = make.classic(VOXELS[..., :1])
    dataset.add_new(0x60003000, "OW", b"\1\2\3\4")
    _, (new,) = denoised([dataset], tmp_path, uid.ExplicitVRBigEndian, sigma=0)
    assert new.file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian
    assert (new[0x60003000].value, new[0x00711001].value) == (b"\2\1\4\3", b"\x00\x01secret")


@pytest.mark.parametrize(
    ("charset", "text"),
    [("ISO_IR 100", "Schädel"), ("ISO_IR 192", "头部 é"), (["", "ISO 2022 IR 87"], "頭部")],
)
def test_character_sets(charset, text, tmp_path):
    elements = {"SpecificCharacterSet": charset, "SeriesDescription": text, "PatientName": text}
    _, after = denoised(make.classic(VOXELS, **elements), tmp_path, sigma=0)
    assert (after[0].SeriesDescription, after[0].PatientName) == (f"{text}_LRA", text)


@given(st.text("aé頭_", min_size=1, max_size=64))
def test_description_stays_legal_and_keeps_both_ends(text):
    result = derived_description(text)
    assert len(result) <= 64 and (len(result.encode()) <= 64 or len(text.encode()) > 64)
    assert result.startswith(text[:6]) and result.endswith(f"{text[-6:]}_LRA")


def test_coarse_storage_warns(tmp_path):
    with warns("coarse-rounding"):
        denoised(make.classic(VOXELS // 10), tmp_path, sigma=1)


def test_like_puts_a_reoriented_volume_back_and_counts_clipping(tmp_path):
    series = make.save(make.classic(VOXELS, RescaleSlope=2), tmp_path / "dicom")
    values = 2.0 * VOXELS + 4
    values[0, :3, 0] = 10_000, -50, 9000
    turned = nib.Nifti1Image(values, make.RAS).as_reoriented([[2, -1], [0, 1], [1, -1]])
    turned.to_filename(tmp_path / "a.nii")
    with pytest.warns(MriLraWarning, match="3 voxels .* clipped"):
        mri_lra.denoise_file(tmp_path / "a.nii", tmp_path / "out", like=series, sigma=0)
    stored = np.dstack([dataset.pixel_array.T for dataset in make.load(tmp_path / "out")])
    np.testing.assert_array_equal(stored, np.clip(values / 2, 0, 4095))


def test_like_refuses_another_geometry_and_asks_which_echo(tmp_path):
    series = make.save(make.classic(VOXELS) + make.classic(VOXELS, EchoTime=9), tmp_path / "dicom")
    moved = make.nifti(
        VOXELS,
        tmp_path / "moved.nii",
        affine=make.RAS @ nib.affines.from_matvec(np.eye(3), [0.5, 0, 0]),
    )
    with pytest.raises(InputError, match="differs"):
        mri_lra.denoise_file(moved, tmp_path / "out", like=series, sigma=0)
    volume = make.nifti(VOXELS + 1, tmp_path / "a.nii")
    with pytest.raises(InputError, match="series="):
        mri_lra.denoise_file(volume, tmp_path / "out", like=series, sigma=0)
    mri_lra.denoise_file(volume, tmp_path / "out", like=series, series="5_t1_e2", sigma=0)
    assert [int((scan.data - VOXELS).mean()) for scan in mri_lra.read(tmp_path / "out")] == [0, 1]


def test_output_inside_the_input_is_not_read_again(tmp_path):
    source = make.save(make.classic(VOXELS), tmp_path)
    for _ in range(2):
        assert len(mri_lra.denoise_file(source, source / "denoised", sigma=0, force=True)) == 1
    assert len(make.load(source)) == 6


def test_a_list_of_files_and_a_single_file(tmp_path):
    files = sorted(make.save(make.classic(VOXELS), tmp_path / "in").iterdir())
    mri_lra.denoise_file(files[:2], tmp_path / "two", sigma=0)
    assert sorted(path.name for path in (tmp_path / "two").iterdir()) == ["IM000", "IM001"]
    mri_lra.denoise_file(files[2], tmp_path / "one.dcm", sigma=0)
    np.testing.assert_array_equal(
        pydicom.dcmread(tmp_path / "one.dcm").pixel_array.T, VOXELS[..., 2]
    )
