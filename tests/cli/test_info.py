import json

from pydicom import uid
from typer.testing import CliRunner

from mri_lra.cli import app
from tests.io import builders as make

VOXELS = make.noisy()


def run(*arguments):
    return CliRunner().invoke(app, ["info", *map(str, arguments)], catch_exceptions=False)


def test_every_action_comes_with_its_reason(tmp_path):
    ct = make.image(VOXELS[..., 0], uid.CTImageStorage, series=6)
    make.save(
        [make.enhanced(VOXELS, phase=VOXELS), ct, *make.classic(VOXELS, series=7, Rows=999)],
        tmp_path,
    )
    result = run(tmp_path, "--json")
    rows = json.loads(result.stdout)["stacks"]
    assert [(row["name"], row["action"]) for row in rows] == [
        ("5_t1", "denoise"),
        ("5_t1_phase", "carry"),
        ("6_t1", "skip"),
        ("7_t1", "fail"),
    ]
    assert (rows[0]["shape"], rows[0]["spacing"]) == ([24, 20, 3], [1, 1.25, 3])
    assert "CT Image" in rows[2]["reason"] and "promises" in rows[3]["reason"]
    assert result.exit_code == 1


def test_table_of_a_selection(tmp_path):
    make.save(make.classic(VOXELS) + make.classic(VOXELS, series=6), tmp_path)
    (tmp_path / "notes.txt").write_text("notes")
    result = run(tmp_path, "--series", 6)
    assert result.exit_code == 0 and "5_t1" not in result.stdout and "Sample" not in result.stdout
    assert all(text in result.stdout for text in ("6_t1", "24x20x3", "notes.txt (not DICOM)"))


def test_patients_are_told_apart_by_a_study_number(tmp_path):
    other = make.classic(VOXELS, StudyInstanceUID="2.25.2", SeriesInstanceUID="2.25.3")
    make.save(make.classic(VOXELS) + other, tmp_path)
    rows = [line.split()[:2] for line in run(tmp_path).stdout.splitlines()]
    assert [rows[0], *rows[2:]] == [["Study", "Stack"], ["1", "5_t1"], ["2", "5_t1_2"]]


def test_an_empty_folder_is_an_error(tmp_path):
    result = run(tmp_path)
    assert result.exit_code == 1 and "no DICOM file" in result.stderr
