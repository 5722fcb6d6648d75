import csv
import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from typer.testing import CliRunner

from mri_lra.cli import app
from tests.quality.simulation import acquire, disc

HEADER = "name,role,shape,slice,x,y,width,height\n"
PAIRS = {"siemens": (131, 122, 218.3), "ge": (127, 129, 183.9), "philips": (127, 129, 100.6)}


def run(*arguments):
    return CliRunner().invoke(app, ["snr", *map(str, arguments)])


def measured(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def save(path, data):
    nib.save(nib.Nifti1Image(data, np.eye(4)), path)
    return path


@pytest.fixture
def scan(tmp_path):
    return save(tmp_path / "scan.nii", acquire(np.random.default_rng(0), disc(slices=2) * 20.0))


@pytest.mark.parametrize("vendor", PAIRS)
def test_subtraction_matches_the_hazen_reference(real_data, tmp_path, vendor):
    x, y, expected = PAIRS[vendor]
    places = [(0, 0), (-40, -40), (-40, 40), (40, -40), (40, 40)]
    rows = [
        f"r{n},signal,rectangle,0,{x + dx - 10},{y + dy - 10},20,20\n"
        for n, (dx, dy) in enumerate(places)
    ]
    (tmp_path / "rois.csv").write_text(HEADER + "".join(rows))
    folder = real_data / f"dicom/snr_pair_{vendor}"
    first, second = sorted(folder.iterdir())
    for inputs in ([first, "--repeat", second], [folder], [first, "--repeat", folder]):
        headline = measured(*inputs, "--roi", tmp_path / "rois.csv")["stacks"][0]["headline"]
        assert (headline["method"], headline["snr"]) == (
            "subtraction",
            pytest.approx(expected, rel=0.02),
        )
    automatic = measured(folder)["stacks"][0]["headline"]
    assert (automatic["roi"], automatic["snr"]) == ("phantom", pytest.approx(expected, rel=0.12))


@pytest.mark.parametrize("name", ["nifti/gt_colin27_t1_1mm.nii.gz", "dicom/philips_dwi"])
def test_real_masked_air_is_not_measurable(real_data, name):
    for item in measured(real_data / name)["measurements"]:
        if "air" in item["method"]:
            assert item["snr"] is None
            assert "masked" in item["reason"]
        if item["method"] == "noise-map":
            assert item["snr"] > 5


def test_echoes_are_not_taken_for_repeats(real_data):
    summary = measured(real_data / "dicom/siemens_fieldmap_mag_phase")
    assert [stack["headline"]["method"] for stack in summary["stacks"]] == ["noise-map"] * 2
    assert len(summary["skipped"]) == 1


def test_the_table_json_and_csv_hold_the_same_numbers(scan, tmp_path):
    text = run(scan, "--csv", tmp_path / "snr.csv").stdout
    summary = measured(scan)
    rows = list(csv.DictReader((tmp_path / "snr.csv").read_text().splitlines()))
    assert summary["schema_version"] == 1
    assert [float(r["snr"]) for r in rows if not r["slice"]] == [
        m["snr"] for m in summary["measurements"]
    ]
    assert {row["slice"] for row in rows} == {"", "0", "1"}
    for item in summary["measurements"]:
        assert [item["method"], item["roi"], f"{item['snr']:.1f}"] in [
            line.split()[:3] for line in text.splitlines()
        ]
        assert item["assumptions"] in text


@pytest.mark.parametrize("name", ["rois.csv", "rois.seg.nrrd", "rois.nii.gz"])
def test_saved_rois_give_the_same_figures(scan, tmp_path, name):
    first = measured(scan, "--save-roi", tmp_path / name)
    again = measured(scan, "--roi", tmp_path / name)
    assert [m["snr"] for m in again["measurements"]] == [m["snr"] for m in first["measurements"]]
    assert not any(roi["automatic"] for roi in again["stacks"][0]["rois"])


def test_a_formula_in_a_roi_name_stays_text(scan, tmp_path):
    (tmp_path / "rois.csv").write_text(HEADER + "=2+2,signal,ellipse,0,50,50,20,20\n")
    outputs = ["--csv", tmp_path / "snr.csv", "--save-roi", tmp_path / "saved.csv"]
    assert (
        measured(scan, "--roi", tmp_path / "rois.csv", *outputs)["measurements"][0]["roi"] == "=2+2"
    )
    for path in outputs[1::2]:
        cells = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
        assert "'=2+2" in cells
        assert not any(cell.startswith("=") for cell in cells)


def test_each_stack_finds_its_own_denoised_scan(tmp_path):
    rng = np.random.default_rng(0)
    for folder in ("in", "out"):
        (tmp_path / folder).mkdir()
    bright, dark = (acquire(rng, disc() * level) for level in (40.0, 20.0))
    save(tmp_path / "in/a.nii", bright)
    save(tmp_path / "in/b.nii", dark)
    save(tmp_path / "out/a.nii", disc() * 200.0)
    save(tmp_path / "out/b.nii", ndimage.gaussian_filter(bright, 2))
    stacks = measured(tmp_path / "in", "--denoised", tmp_path / "out")["stacks"]
    assert [stack["denoising"]["lost_detail"] for stack in stacks] == [True, False]


def test_a_denoised_scan_on_another_grid_is_an_error(scan, tmp_path):
    result = run(scan, "--denoised", save(tmp_path / "other.nii", np.ones((9, 9, 2))))
    assert result.exit_code == 1
    assert "other.nii" in result.stderr


def test_outputs_replace_nothing_without_force_and_never_an_input(scan, tmp_path):
    (tmp_path / "snr.csv").write_text("mine")
    assert run(scan, "--csv", tmp_path / "snr.csv", "--report", tmp_path / "r.html").exit_code == 1
    assert (tmp_path / "snr.csv").read_text() == "mine"
    assert not (tmp_path / "r.html").exists()
    assert run(scan, "--csv", tmp_path / "snr.csv", "--force").exit_code == 0
    shutil.copy(scan, repeat := tmp_path / "repeat.nii")
    for target in (scan, repeat):
        assert "an input" in run(scan, "--repeat", repeat, "--save-roi", target, "--force").stderr


@pytest.mark.parametrize(
    "flags",
    [("--coils", 0), ("--report", "r.pdf"), ("--save-roi", "r.png"), ("--roi-slice-order", "up")],
)
def test_wrong_usage_exits_with_2(scan, flags):
    assert run(scan, *flags).exit_code == 2
