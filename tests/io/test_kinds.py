"""Volumes that are not MR intensities are never denoised as if they were."""

import json

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import mri_lra
from mri_lra import InputError, MriLraWarning
from mri_lra.core.outcome import Reason
from mri_lra.workflow.noise import survey_noise
from tests.io import builders as make

VOXELS = make.noisy()


def components(count):
    return np.stack([VOXELS] * count, axis=3).astype(np.float32)


def field(count):
    """Like a tensor, whose energy lies in positive components and whose others change sign."""
    values = components(count)
    values[..., -1] = np.random.default_rng(0).normal(size=VOXELS.shape)
    return values


def reason(path):
    return mri_lra.read(path)[0].skip_reason


@pytest.mark.parametrize(
    ("intent", "count", "expected"),
    [
        ("symmetric matrix", 6, Reason.VECTORS),
        ("displacement vector", 3, Reason.VECTORS),
        ("fnirt disp field", 3, Reason.VECTORS),
        ("vector", 3, Reason.VECTORS),
        ("vector", 7, None),
        ("label", 1, Reason.LABELS),
        ("estimate", 1, Reason.MAP),
        ("time series", 3, None),
    ],
)
def test_nifti_intents(intent, count, expected, tmp_path):
    image = nib.Nifti1Image(field(count)[:, :, :, None], make.RAS)
    image.header["intent_code"] = nib.nifti1.intent_codes.code[intent]
    image.to_filename(tmp_path / "a.nii")
    assert reason(tmp_path / "a.nii") is expected


@pytest.mark.parametrize(
    ("kind", "count", "expected"),
    [
        ("3D-symmetric-matrix", 6, Reason.VECTORS),
        ("3D-masked-symmetric-matrix", 7, Reason.VECTORS),
        ("covariant-vector", 3, Reason.VECTORS),
        ("vector", 3, Reason.VECTORS),
        ("vector", 5, None),
        ("list", 3, None),
    ],
)
def test_nrrd_kinds(kind, count, expected, tmp_path):
    fields = {
        "kinds": ["domain"] * 3 + [kind],
        "space directions": np.vstack([make.LPS[:3, :3].T, np.full(3, np.nan)]),
    }
    assert reason(make.nrrd_file(field(count), tmp_path / "a.nrrd", **fields)) is expected


@pytest.mark.parametrize("suffix", [".nii", ".nrrd", ".mha"])
def test_a_displacement_field_as_itk_writes_it_is_refused(suffix, tmp_path):
    warp = sitk.GetImageFromArray(np.random.default_rng(0).normal(size=(4, 20, 24, 3)), True)
    sitk.WriteImage(warp, path := tmp_path / f"a{suffix}")
    with pytest.raises(InputError, match="vectors or tensors"):
        mri_lra.denoise_file(path, tmp_path / "b.nii")
    with pytest.raises(InputError, match="vectors or tensors"):
        mri_lra.denoise(warp)


def test_three_echoes_as_components_are_volumes():
    echoes = sitk.GetImageFromArray(np.moveaxis(components(3).T, 0, -1), True)
    assert mri_lra.denoise(echoes, sigma=0).GetNumberOfComponentsPerPixel() == 3


@pytest.mark.parametrize("count", [2, 3, 6])
@pytest.mark.parametrize("suffix", [".nii", ".nrrd", ".mha"])
def test_echoes_that_itk_saved_as_a_vector_are_volumes(suffix, count, tmp_path):
    echoes = sitk.GetImageFromArray(np.moveaxis(components(count).T, 0, -1), True)
    sitk.WriteImage(echoes, path := tmp_path / f"a{suffix}")
    assert reason(path) is None


@pytest.mark.parametrize("name", ["t1_no_mask", "gre_low_FA", "water_ph"])
def test_a_refusal_by_name_says_so(name, tmp_path):
    path = make.nifti(VOXELS, tmp_path / f"{name}.nii")
    with pytest.raises(InputError, match="rename"):
        mri_lra.denoise_file(path, tmp_path / "out.nii")
    with pytest.raises(InputError, match="rename"):
        mri_lra.measure_snr(path)


def test_a_refusal_by_header_does_not_blame_the_name(tmp_path):
    with pytest.raises(InputError, match=r"MR image\.$"):
        mri_lra.denoise_file(with_sidecar(PHASE, tmp_path), tmp_path / "out.nii")


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("sub-1_phasediff sub-1_part-phase_bold gre_e2_ph", Reason.PHASE),
        ("sub-1_Chimap sub-1_TB1map sub-1_model-dti_dwimap b0_fieldmaphz dti_MD", Reason.MAP),
        ("sub-1_dseg sub-1_label-GM_probseg sub-1_desc-brain_mask sub-1_defacemask", Reason.LABELS),
        ("sub-1_from-T1w_to-MNI_xfm dti_V1 dti_tensor out1InverseWarp", Reason.VECTORS),
        ("sub-1_task-rest_noRF sub-1_part-real_noRF", Reason.NOISE_ONLY),
        ("sub-1_T1w sub-1_MTR sub-1_magnitude1 sub-1_m0scan gre_field_map outWarped p3_MD", None),
    ],
)
def test_names(names, expected, tmp_path):
    for name in names.split():
        assert reason(make.nifti(VOXELS, tmp_path / f"{name}.nii")) is expected, name


@pytest.mark.parametrize(("row", "expected"), [("deltam", Reason.DIFFERENCE), ("label", None)])
def test_an_asl_series_is_judged_by_its_context(row, expected, tmp_path):
    (tmp_path / "sub-1_aslcontext.tsv").write_text(f"volume_type\r\nm0scan\r\n{row}\r\n")
    assert reason(make.nifti(components(2), tmp_path / "sub-1_asl.nii")) is expected


def test_a_noise_only_scan_is_measured_but_not_denoised(tmp_path):
    noise = np.hypot(*np.random.default_rng(0).normal(0, 50, (2, 48, 48, 4)))
    path = make.nifti(noise, tmp_path / "sub-1_task-rest_noRF.nii")
    with pytest.raises(InputError, match="noise-only"):
        mri_lra.denoise_file(path, tmp_path / "out.nii")
    assert mri_lra.estimate_noise(path).sigma == pytest.approx(50, rel=0.1)
    signal = make.nifti(noise + 500, tmp_path / "signal.nii")
    assert mri_lra.measure_snr(signal, noise_scan=path).stacks
    survey_noise(path, tmp_path / "map.nii", None, None, False)
    assert nib.load(tmp_path / "map.nii").get_fdata().mean() == pytest.approx(50, rel=0.1)


def test_a_sidecars_second_list_of_terms_counts_too(tmp_path):
    keys = {"ImageType": ["DERIVED", "PRIMARY", "ASL"], "ImageTypeText": ["DERIVED", "SUBTRACTION"]}
    assert reason(with_sidecar(json.dumps(keys), tmp_path)) is Reason.DIFFERENCE


PHASE = json.dumps({"Modality": "MR", "ImageType": ["ORIGINAL", "PRIMARY", "P"], "EchoTime": 0.01})


def with_sidecar(text, folder):
    (folder / "a.json").write_text(text)
    return make.nifti(VOXELS, folder / "a.nii")


@pytest.mark.parametrize(
    "text",
    [
        PHASE[:-1] + ",}",
        PHASE[:-8],
        PHASE.replace('"', "'"),
        PHASE.replace('"', "”"),
        f"[{PHASE}]",
        f"// edited\n{PHASE}",
        '{"Units": "rad",}',
        r'{"ImageType": "ORIGINAL\\PRIMARY\\P"}',
        '{"ComplexImageComponent": "PHASE"}',
    ],
)
def test_phase_is_seen_in_a_sidecar_however_it_was_edited(text, tmp_path):
    assert reason(with_sidecar(text, tmp_path)) is Reason.PHASE


@pytest.mark.parametrize("text", ["", "junk", PHASE[:18], PHASE[:45]])
def test_a_sidecar_that_has_lost_its_image_type_is_refused(text, tmp_path):
    with pytest.raises(InputError, match="may be a phase image"):
        mri_lra.denoise_file(with_sidecar(text, tmp_path), tmp_path / "out.nii")


@pytest.mark.parametrize("text", ['{"EchoTime": 0.01,}', PHASE.replace('"P"', '"M"')[:-8]])
def test_a_magnitude_with_a_faulty_sidecar_only_draws_a_warning(text, tmp_path):
    with pytest.warns(MriLraWarning, match="not a valid JSON"):
        mri_lra.denoise_file(with_sidecar(text, tmp_path), tmp_path / "out.nii", sigma=0)
