import nibabel as nib
import numpy as np
import pytest

import mri_lra
from mri_lra import InputError, OptionError, OutputError
from tests.io import builders as make

VOXELS = make.noisy()


@pytest.fixture
def export(tmp_path):
    """Series 5 with two echoes and a phase image, and series 12."""
    phase = make.classic(VOXELS, ImageType=["ORIGINAL", "PRIMARY", "P"])
    make.save(
        make.classic(VOXELS) + make.classic(VOXELS, EchoTime=9) + phase, tmp_path / "in" / "a"
    )
    make.save(
        make.classic(VOXELS, series=12, SeriesDescription="Flair, sag"), tmp_path / "in" / "b"
    )
    return tmp_path / "in"


@pytest.mark.parametrize(
    ("series", "names"),
    [
        (12, ["12_Flair_sag"]),
        ("flair, SAG", ["12_Flair_sag"]),
        (f"{make.STUDY}12", ["12_Flair_sag"]),
        ("5_t1_e1", ["5_t1_e1"]),
        ("*e2,012", ["5_t1_e2", "12_Flair_sag"]),
        (["5"], ["5_t1_e1", "5_t1_e2", "5_t1_e1_phase"]),
    ],
)
def test_selection(export, series, names):
    assert [scan.name for scan in mri_lra.read(export, series=series)] == names


def test_selection_that_matches_nothing_lists_the_choices(export):
    with pytest.raises(InputError, match="5_t1_e1, 5_t1_e2"):
        mri_lra.read(export, series=1)


def test_several_stacks_give_named_files_with_residuals(export, tmp_path):
    steps, out = [], tmp_path / "out"
    records = mri_lra.denoise_file(
        export,
        out / "x.nii",
        residual=out / "r.nii",
        progress=lambda *step: steps.append(step),
        **make.KNOWN_NOISE,
    )
    assert [r.output.name for r in records] == [
        "x_5_t1_e1.nii",
        "x_5_t1_e2.nii",
        "x_12_Flair_sag.nii",
    ]
    for record in records:
        parts = [
            nib.load(path).get_fdata() for path in (record.output, out / f"r_{record.name}.nii")
        ]
        np.testing.assert_allclose(sum(parts), VOXELS, atol=1e-3)
        assert parts[1].std() > make.SIGMA / 2
    (phase,) = mri_lra.read(out / "x_5_t1_e1_phase.nii")
    assert phase.skip_reason and np.array_equal(phase.data, VOXELS)
    assert steps == sorted(steps) and {total for _, total in steps} == {steps[-1][0]}


def test_an_existing_output_is_found_before_any_work(export, tmp_path):
    (tmp_path / "report.html").touch()
    with pytest.raises(OutputError, match=r"report\.html"):
        mri_lra.denoise_file(
            export, tmp_path / "out", report=tmp_path / "report.html", progress=pytest.fail
        )


def test_the_mask_is_an_input_too(tmp_path):
    source, mask = (make.nifti(VOXELS, tmp_path / name) for name in ("a.nii", "mask.nii"))
    with pytest.raises(OutputError, match="never overwritten"):
        mri_lra.denoise_file(source, mask, mask=mask, force=True)


@pytest.mark.parametrize("signal", [KeyboardInterrupt, InterruptedError])
def test_an_exception_in_progress_cancels_and_writes_nothing(signal, export, tmp_path):
    def cancel(done, total):
        raise signal

    with pytest.raises(signal):
        mri_lra.denoise_file(export, tmp_path / "out", progress=cancel, **make.KNOWN_NOISE)
    assert not (tmp_path / "out").exists()


def test_a_volume_written_to_a_folder_keeps_its_name(tmp_path):
    (record,) = mri_lra.denoise_file(
        make.nifti(VOXELS, tmp_path / "a.nii"), f"{tmp_path}/v1.0/", sigma=0
    )
    assert record.output == tmp_path / "v1.0" / "a.nii" and record.output.is_file()


def test_outputs_that_cannot_hold_the_result(export, tmp_path):
    volume = make.nifti(VOXELS, tmp_path / "a.nii")
    cases = [(volume, "x.png", "suffix"), (volume, "x.dcm", "like="), (export, "x.dcm", "folder")]
    for source, name, remedy in cases:
        with pytest.raises(OptionError, match=remedy):
            mri_lra.denoise_file(source, tmp_path / name)


def test_report_names_what_was_left_alone_and_no_patient(export, tmp_path):
    report = tmp_path / "report.html"
    mri_lra.denoise_file(export, tmp_path / "out", series=5, report=report, **make.KNOWN_NOISE)
    page = report.read_text(encoding="utf-8")
    assert "5_t1_e2" in page and "phase image" in page and make.PATIENT not in page
