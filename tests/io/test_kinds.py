"""Volumes that are not MR intensities are never denoised as if they were."""

import json

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from typer.testing import CliRunner

import mri_lra
from mri_lra import InputError
from mri_lra.api.noise import survey_noise
from mri_lra.cli import app
from mri_lra.core.outcome import Reason
from mri_lra.io.files.text import decoded
from tests.io import builders as make
from tests.notices import warns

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
        ("shape", 1, Reason.MAP),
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


ANGLES = np.random.default_rng(0).integers(0, 4096, VOXELS.shape).astype(np.int16)


@pytest.mark.parametrize(
    ("name", "true_voxels", "expected"),
    [
        ("ep2d_diff_3scan_trace", VOXELS * np.float32(1e-6), Reason.MAP),
        ("sub-1_ep2d_diff_trace", VOXELS * np.float32(1e-6), Reason.MAP),
        ("b0_fieldmaphz", field(1)[..., 0], Reason.MAP),
        ("ep2d_tensor", field(6), Reason.VECTORS),
        ("dti_V1", field(3), Reason.VECTORS),
        ("out1InverseWarp", field(3), Reason.VECTORS),
        ("t1_no_mask", np.uint8(np.median(VOXELS) < VOXELS), Reason.LABELS),
        ("water_ph", ANGLES, Reason.PHASE),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_name_refuses_only_if_the_voxels_agree(name, true_voxels, expected, tmp_path):
    assert reason(make.nifti(true_voxels, tmp_path / f"{name}.nii")) is expected
    with warns("kind-doubtful"):
        mri_lra.denoise_file(make.nifti(VOXELS, tmp_path / f"{name}.nii"), tmp_path / "out.nii")


@pytest.mark.parametrize("intent", ["estimate", "dimensionless"])
def test_a_vague_intent_refuses_only_if_the_voxels_agree(intent):
    images = [nib.Nifti1Image(v, np.eye(4)) for v in (np.float32(VOXELS), field(1)[..., 0])]
    for image in images:
        image.header.set_intent(intent)
    with warns("kind-doubtful"):
        mri_lra.denoise(images[0], sigma=0)
    with pytest.raises(InputError):
        mri_lra.denoise(images[1], sigma=0)


@pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
@pytest.mark.parametrize("call", [mri_lra.denoise, mri_lra.estimate_noise, mri_lra.measure_snr])
def test_the_refusal_names_the_keyword_that_overrules_it(call, tmp_path):
    path = make.nifti(VOXELS, tmp_path / "gre_low_FA.nii")
    with pytest.raises(InputError, match="kind='magnitude'"):
        call(path)
    assert call(path, kind="magnitude")


def test_the_flag_overrules_a_name_and_a_header_on_every_command(tmp_path):
    (tmp_path / "in").mkdir()
    path = str(with_sidecar(PHASE, tmp_path / "in"))

    def run(*words):
        return CliRunner().invoke(app, list(map(str, words)))

    assert "--kind magnitude" in run("denoise", path, "-o", tmp_path / "a.nii").stderr
    assert run("denoise", path, "-o", tmp_path / "a.nii", "--kind", "magnitude").exit_code == 0
    assert run("noise", path, "--kind", "magnitude").exit_code == 0
    assert "denoise" in run("info", path, "--kind", "magnitude").stdout
    assert "1 denoised" in run("batch", path, "-o", tmp_path / "b", "--kind", "magnitude").stdout


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("sub-1_phasediff sub-1_part-phase_bold", Reason.PHASE),
        ("sub-1_Chimap sub-1_TB1map sub-1_model-dti_dwimap sub-1_trace", Reason.MAP),
        ("sub-1_dseg sub-1_label-GM_probseg", Reason.LABELS),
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


def test_a_phase_is_seen_in_a_sidecar_of_any_code_page(tmp_path):
    path = with_sidecar("", tmp_path)
    path.with_suffix(".json").write_bytes(PHASE.replace("MR", "Šťastná").encode("cp1250"))
    assert reason(path) is Reason.PHASE


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("text", ["1 Hüfte\n", "1 ÄÖ\n", "2,Noyau caudé", "1 a"])
def test_short_texts_are_decoded(text, encoding):
    assert decoded(text.encode(encoding)) == text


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
def test_where_a_sidecar_has_lost_its_image_type_the_voxels_decide(text, tmp_path):
    path = with_sidecar(text, tmp_path)
    with warns("invalid-sidecar"):
        mri_lra.denoise_file(path, tmp_path / "out.nii", sigma=0)
    assert reason(make.nifti(ANGLES, path)) is Reason.PHASE


@pytest.mark.parametrize("text", ['{"EchoTime": 0.01,}', PHASE.replace('"P"', '"M"')[:-8]])
def test_a_magnitude_with_a_faulty_sidecar_only_draws_a_warning(text, tmp_path):
    with warns("invalid-sidecar"):
        mri_lra.denoise_file(with_sidecar(text, tmp_path), tmp_path / "out.nii", sigma=0)
