import shutil
from dataclasses import fields
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import mri_lra
from mri_lra.options import DenoiseOptions
from tests.api import echoes
from tests.io import builders as make

nipype = pytest.importorskip("nipype")

from mri_lra.plugins.nipype import Denoise, MeasureSnr  # noqa: E402


@pytest.fixture
def two_dicom_slices(sample_data, tmp_path):
    folder = tmp_path / "series"
    folder.mkdir()
    for name in ("slice_06.dcm", "slice_07.dcm"):
        shutil.copy(sample_data / "dicom" / name, folder)
    return folder


def test_labels_are_named_and_a_probability_map_is_cut(small_scans, tmp_path):
    image = nib.load(noisy := small_scans[0])
    x, y = (side // 2 for side in image.shape[:2])
    values = np.zeros(image.shape, np.float32)
    values[x - 6 : x + 6, y - 6 : y + 6] = 0.6
    values[x - 3 : x + 3, y - 3 : y + 3] = 1
    for name, voxels in (("fractions", values), ("labels", np.uint8(values > 0) * 7)):
        nib.save(nib.Nifti1Image(voxels, image.affine), tmp_path / f"{name}.nii")
    (tmp_path / "names.tsv").write_text("index\tname\n7\tthalamus\n")

    def signal_roi(name, **inputs):
        interface = MeasureSnr(in_file=noisy, roi_file=tmp_path / name, **inputs)
        rois = interface.run(cwd=tmp_path).outputs.summary["stacks"][0]["rois"]
        return next(roi for roi in rois if roi["role"] == "signal")

    assert signal_roi("labels.nii", roi_names=tmp_path / "names.tsv")["name"] == "thalamus"
    assert signal_roi("fractions.nii", roi_threshold=0.5)["voxels"] == np.count_nonzero(values)


def test_a_workflow_denoises_and_measures(small_scans, sample_data, tmp_path):
    noisy, repeat = small_scans
    denoise = nipype.Node(Denoise(in_file=noisy, preset="fast"), name="denoise")
    snr = MeasureSnr(in_file=noisy, repeat_file=repeat, csv_file="snr.csv")
    workflow = nipype.Workflow("quality", base_dir=tmp_path)
    workflow.config["execution"]["crashdump_dir"] = str(tmp_path)
    workflow.connect(denoise, "out_file", nipype.Node(snr, name="snr"), "denoised_file")
    outputs = {node.name: node.result.outputs for node in workflow.run().nodes}

    result = Path(outputs["denoise"].out_file)
    assert result == tmp_path / "quality/denoise/noisy_denoised.nii.gz"
    clean = nib.load(sample_data / "head_clean.nii.gz").dataobj[:, :, 5:7]
    before, after = (mri_lra.quality.psnr(nib.load(f).dataobj, clean) for f in (noisy, result))
    assert after > before + 5
    assert outputs["snr"].method == "subtraction"
    assert outputs["snr"].snr == mri_lra.measure_snr(noisy, repeat=repeat).headline.snr
    assert outputs["snr"].summary["stacks"][0]["denoising"]["error_after"] < 15
    assert "subtraction" in Path(outputs["snr"].csv_file).read_text()


def test_options_reach_the_api_and_every_output_is_named(small_scans, tmp_path):
    noisy = small_scans[0]
    noisy.with_name("noisy.json").write_text('{"EchoTime": 0.004}')
    options = {"sigma": 12.5, "noise": "gaussian", "preset": "fast", "detail_guard": False}
    interface = Denoise(in_file=noisy, residual_file="removed.nii", **options)
    outputs = interface.run(cwd=str(tmp_path)).outputs
    expected = mri_lra.denoise(nib.load(noisy), **options).get_fdata()
    np.testing.assert_array_equal(nib.load(outputs.out_file).get_fdata(), expected)
    removed = nib.load(outputs.residual_file).get_fdata()
    np.testing.assert_allclose(removed + expected, nib.load(noisy).get_fdata(), atol=1e-3)
    assert outputs.sigma == 12.5
    assert outputs.sidecar_files == [str(tmp_path / "noisy_denoised.json")]


def test_dicom_stays_dicom_and_a_changed_folder_is_not_served_from_the_cache(
    two_dicom_slices, tmp_path
):
    def run():
        interface = Denoise(in_file=two_dicom_slices, sigma=20, preset="fast")
        node = nipype.Node(interface, name="denoise", base_dir=tmp_path)
        return sorted(Path(node.run().outputs.out_file).iterdir())

    first = run()
    assert [path.name for path in first] == ["slice_06.dcm", "slice_07.dcm"]
    written = first[0].stat().st_mtime_ns
    assert run()[0].stat().st_mtime_ns == written
    (two_dicom_slices / "slice_07.dcm").unlink()
    assert [path.name for path in run()] == ["slice_06.dcm"]


def test_several_stacks_give_lists_of_files(two_dicom_slices, tmp_path):
    import pydicom

    second = pydicom.dcmread(two_dicom_slices / "slice_07.dcm")
    second.SeriesInstanceUID, second.SeriesNumber = "2.25.1", 2
    second.save_as(two_dicom_slices / "slice_07.dcm")
    files = {"out_file": "clean.nii", "residual_file": "removed.nii"}
    outputs = Denoise(in_file=two_dicom_slices, sigma=0, **files).run(cwd=str(tmp_path)).outputs
    assert len(set(outputs.out_file)) == len(set(outputs.residual_file)) == 2
    chosen = Denoise(in_file=two_dicom_slices, sigma=0, series=2, out_file="second.nii")
    assert chosen.run(cwd=str(tmp_path)).outputs.out_file == str(tmp_path / "second.nii")


def test_every_denoising_option_has_an_input():
    renamed = {"set": "settings", "threads": "num_threads"}
    wanted = {renamed.get(field.name, field.name) for field in fields(DenoiseOptions)}
    assert wanted <= set(Denoise().inputs.trait_get())


@pytest.mark.parametrize("name", ["clean.mhd", "clean.nhdr"])
def test_a_detached_header_keeps_its_voxels_for_the_next_node(small_scans, tmp_path, name):
    first = nipype.Node(Denoise(in_file=small_scans[0], sigma=0, out_file=name), name="first")
    workflow = nipype.Workflow("chain", base_dir=tmp_path)
    workflow.config["execution"]["crashdump_dir"] = str(tmp_path)
    workflow.connect(first, "out_file", nipype.Node(Denoise(sigma=0), name="second"), "in_file")
    workflow.run()
    result = nib.load(tmp_path / "chain/second/clean_denoised.nii.gz")
    np.testing.assert_array_equal(result.get_fdata(), nib.load(small_scans[0]).get_fdata())


def test_carried_volumes_and_voxel_files_outlive_the_node(tmp_path):
    source = make.save([make.enhanced(make.noisy(), phase=make.clean())], tmp_path / "in")
    files = {"out_file": "5%.mhd", "residual_file": "removed.nhdr"}
    node = nipype.Node(Denoise(in_file=source, sigma=0, **files), name="n", base_dir=tmp_path)
    outputs = node.run().outputs
    assert len(outputs.voxel_files) == 3
    assert len(outputs.sidecar_files) == 2
    written = [outputs.out_file, outputs.residual_file, *outputs.carried_files]
    assert [mri_lra.read(path)[0].kind for path in written] == ["magnitude", "magnitude", "phase"]


def test_a_changed_bval_or_voxel_file_reruns_the_node(small_scans, tmp_path):
    header = tmp_path / "dwi.mhd"
    (scan,) = mri_lra.read(small_scans[0])
    voxels = mri_lra.write(scan, header)[1]
    table = tmp_path / "dwi.bval"

    def digest():
        return Denoise(in_file=header).inputs.get_hashval()[1]

    digests = [digest()]
    for path, content in ((table, b"1000"), (table, b"2000"), (voxels, voxels.read_bytes()[::-1])):
        path.write_bytes(content)
        digests.append(digest())
    assert len(set(digests)) == 4
    assert digest() == digests[-1]


def test_strength_volumes_and_a_phase_folder_reach_the_api(tmp_path):
    source, phase = echoes.dicom(tmp_path / "m"), echoes.dicom(tmp_path / "p", "P", series=9)
    interface = Denoise(in_file=source, phase=phase, strength=0.5, volumes="joint")
    record = interface.run(cwd=str(tmp_path)).outputs.records[0]
    assert (record["strength"], record["volumes"], record["phase_used"]) == (0.5, "joint", True)
    before = interface.inputs.get_hashval()[1]
    next(phase.iterdir()).unlink()
    assert interface.inputs.get_hashval()[1] != before
    assert Denoise(in_file=source, phase="none").inputs.get_hashval()[1] != before
