"""Memory, files, batches and BIDS follow the same rules."""

import json
import logging
import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from threadpoolctl import threadpool_info, threadpool_limits

import mri_lra
from mri_lra import InputError, Kind, OptionError, OutputError, Scan
from mri_lra.api.inputs import Inputs
from mri_lra.cohort import run_batch, run_bids
from mri_lra.core.threads import single_threaded_libraries
from mri_lra.io.dicom import write as dicom_writer
from mri_lra.io.files.faults import parsing
from tests.cohort.scans import cli, dicom, nifti

NOISY = np.random.default_rng(0).normal(100, 5, (32, 32, 2)).astype(np.float32)


def overlapped(context, meanwhile=lambda: None):
    """Enter in two threads and leave in the same order, which undoes a plain save and restore."""
    entered, leave = threading.Event(), threading.Event()

    def first():
        with context():
            entered.set()
            leave.wait(30)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(first)
        entered.wait(30)
        try:
            meanwhile()
            with context():
                leave.set()
                running.result()
        finally:
            leave.set()


def test_parsing_silences_its_own_thread_alone():
    with warnings.catch_warnings(record=True, action="always") as shown:
        before = list(warnings.filters)
        overlapped(lambda: parsing("a", "it"), lambda: warnings.warn("meanwhile", stacklevel=1))
        with parsing("a", "it"):
            warnings.warn("a patient's name", stacklevel=1)
        warnings.warn("after", stacklevel=1)
        assert warnings.filters == before
    assert [str(item.message) for item in shown] == ["meanwhile", "after"]


def test_overlapping_runs_restore_the_libraries_threads():
    with threadpool_limits(2):
        before = threadpool_info()
        overlapped(single_threaded_libraries)
        assert threadpool_info() == before


def test_reading_in_threads_leaves_the_process_as_it_was(tmp_path, monkeypatch):
    dicom(tmp_path / "series")
    sitk.WriteImage(sitk.GetImageFromArray(NOISY), tmp_path / "a.mha")
    paths = [tmp_path / "series", tmp_path / "a.mha", nifti(tmp_path / "a.nii")]
    list(map(mri_lra.read, paths))  # imports add filters of their own
    before = list(warnings.filters)
    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        patch.delattr(os, "dup2")  # stderr belongs to every thread
        list(pool.map(mri_lra.read, paths * 10))
        mri_lra.write(mri_lra.read(paths[1])[0], tmp_path / "b.mha")
    assert warnings.filters == before
    assert not logging.getLogger("nibabel.global").disabled


def test_a_metaimage_in_several_files_is_read_or_refused(tmp_path, capfd):
    header = "NDims = 3\nDimSize = 32 32 2\nElementType = MET_FLOAT\nElementDataFile = LIST\n"
    (tmp_path / "a.mhd").write_text(header + "s0.raw\ns1.raw\n")
    for index in range(2):
        (tmp_path / f"s{index}.raw").write_bytes(NOISY[..., index].tobytes("F"))
    np.testing.assert_array_equal(mri_lra.read(tmp_path / "a.mhd")[0].data, NOISY)
    (tmp_path / "s1.raw").write_bytes(bytes(100))
    with pytest.raises(InputError, match="damaged"):
        mri_lra.read(tmp_path / "a.mhd")
    assert not capfd.readouterr().err


@pytest.mark.parametrize("function", ["denoise", "estimate_noise", "measure_snr"])
@pytest.mark.parametrize(("kind", "suffix"), [(Kind.PHASE, "phase"), (Kind.MAP, "T1map")])
def test_phase_and_maps_are_refused_everywhere(function, kind, suffix, tmp_path):
    for image in (Scan(NOISY, np.eye(4), kind=kind), nifti(tmp_path / f"sub-01_{suffix}.nii")):
        with pytest.raises(InputError, match=r"phase image|quantitative map"):
            getattr(mri_lra, function)(image)


@pytest.mark.parametrize("place", ["func/sub-01_cbv", "dwi/sub-01_trace", "anat/sub-01_UNIT1"])
def test_what_bids_skips_is_skipped_by_denoise_and_batch(place, tmp_path):
    path = nifti(tmp_path / f"raw/sub-01/{place}.nii")
    for run in (run_bids, run_batch):
        (row,) = run(tmp_path / "raw", tmp_path / run.__name__).scans
        assert (row.status, row.reason) == ("skipped", "quantitative map")
    with pytest.raises(InputError, match="quantitative map"):
        mri_lra.denoise_file(path, tmp_path / "out.nii")


@pytest.mark.parametrize("step", ["mark_derived", "move_to_series", "_store_pixels"])
def test_a_bug_in_the_writer_is_not_blamed_on_the_input(step, tmp_path, monkeypatch):
    dicom(tmp_path / "in")
    monkeypatch.setattr(dicom_writer, step, lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mri_lra.denoise_file(tmp_path / "in", tmp_path / "out", sigma=0)
    assert not (tmp_path / "out").exists()


def test_the_traceback_of_an_expected_error_is_shown_on_request(tmp_path, monkeypatch):
    (tmp_path / "a.nrrd").write_text("NRRD0004\nsizes: x\n\n")
    assert "Traceback" not in cli("info", tmp_path / "a.nrrd").stderr
    monkeypatch.setenv("MRI_LRA_TRACEBACK", "1")
    assert "direct cause" in cli("info", tmp_path / "a.nrrd").stderr


def test_every_input_error_has_records(tmp_path):
    with pytest.raises(InputError) as raised:
        mri_lra.denoise_file(tmp_path / "missing.nii", tmp_path / "out.nii")
    assert raised.value.records == []


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd", "a.mha"])
def test_denoising_a_path_and_writing_it_equals_denoise_file(name, tmp_path):
    source = nifti(tmp_path / "in.nii")
    (tmp_path / "in.json").write_text('{"EchoTime": 0.01}')
    mri_lra.denoise_file(source, tmp_path / "whole" / name)
    files = mri_lra.write(mri_lra.denoise(source), tmp_path / name)
    assert files == [tmp_path / name, tmp_path / "a.json"]
    ours, theirs = (mri_lra.read(folder / name)[0] for folder in (tmp_path, tmp_path / "whole"))
    np.testing.assert_array_equal(ours.data, theirs.data)
    assert ours.already_denoised
    assert json.loads(files[1].read_text()) == json.loads((tmp_path / "whole/a.json").read_text())


@pytest.mark.parametrize("name", ["out", "out.zip"])
@pytest.mark.parametrize("in_memory", [False, True])
def test_a_scan_from_dicom_is_written_as_a_new_series(name, in_memory, tmp_path):
    dicom(tmp_path / "in")
    datasets = [pydicom.dcmread(path) for path in sorted((tmp_path / "in").iterdir())]
    clean = mri_lra.denoise(Inputs().scan(datasets) if in_memory else tmp_path / "in")
    mri_lra.write(clean, tmp_path / name)
    (back,) = mri_lra.read(tmp_path / name)
    np.testing.assert_allclose(back.data, clean.data, atol=0.51 * clean.source.storage.slope)
    assert back.already_denoised
    assert mri_lra.info(tmp_path / name)[0]["series"] == datasets[0].SeriesNumber + 1000


def test_write_keeps_a_changed_grid_and_never_replaces_the_source(tmp_path):
    (scan,) = mri_lra.read(nifti(tmp_path / "in.nii"))
    moved = replace(scan, affine=scan.affine @ np.diag([2.0, 2, 2, 1]))
    mri_lra.write(moved, tmp_path / "moved.nii")
    np.testing.assert_allclose(nib.load(tmp_path / "moved.nii").affine, moved.affine)
    with pytest.raises(OutputError, match="already exists"):
        mri_lra.write(scan, tmp_path / "moved.nii")
    with pytest.raises(OutputError, match="is an input"):
        mri_lra.write(moved, tmp_path / "in.nii", force=True)
    with pytest.raises(OptionError, match="came from DICOM"):
        mri_lra.write(scan, tmp_path / "folder")


def test_measure_snr_reports_progress_and_can_be_cancelled(tmp_path):
    calls = []
    result = mri_lra.measure_snr(NOISY, progress=lambda *counts: calls.append(counts))
    assert isinstance(result, mri_lra.SnrResult)
    assert calls == [(0, 1), (1, 1)]
    with pytest.raises(ZeroDivisionError):
        mri_lra.measure_snr(NOISY, csv=tmp_path / "a.csv", progress=lambda done, _: 1 / (1 - done))
    assert not list(tmp_path.iterdir())


def test_a_plan_groups_the_echoes_and_the_phase_of_a_series(real_data):
    def counts(folder):
        groups = Inputs().plan(real_data / "dicom" / folder).groups
        return [(len(group.stacks), [stack.kind for stack in group.carried]) for group in groups]

    assert counts("ge_multiecho_se") == [(8, [])]
    assert any(Kind.PHASE in carried for _, carried in counts("philips_enh_mag_phase"))
