"""A study from its table to its files."""

import base64
import csv
import json
import re
from pathlib import Path

import pydicom
import pytest

import mri_lra
from mri_lra.cohort import run_study
from mri_lra.cohort.study.table import read_study
from mri_lra.io.duration import stated_seconds
from tests.cohort.scans import cli, dicom, nifti

ROIS = "name,role,shape,slice,x,y,width,height,stack\nleft,signal,rect,all,14,14,10,20,\n"
ROIS += "right,signal,rect,all,24,14,10,20,\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rois.csv").write_text(ROIS)


def table(*lines):
    Path("study.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return "study.csv"


def study(*arguments):
    run = cli("study", *arguments, "--json")
    return run, json.loads(run.stdout)


def written(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def test_images_with_a_known_ratio():
    lines = ["subject,protocol,scan,repeat,roi"]
    for subject in range(6):
        for index, (protocol, sigma) in enumerate({"slow": 8, "fast": 10}.items()):
            names = [f"{subject}{protocol}{take}.nii" for take in (0, 1)]
            for take, name in enumerate(names):
                seed = 4 * subject + 2 * index + take
                nifti(
                    Path(name),
                    seed,
                    {"AcquisitionDuration": 100},
                    sigma=sigma + sigma * subject / 5,
                )
            lines.append(f"{subject},{protocol},{names[0]},{names[1]},rois.csv")
    result = run_study(table(*lines), by="Protocol", pair="subject", csv="out.csv")
    assert [(one.roi, one.n) for one in result.comparisons] == [("left", 6), ("right", 6)]
    assert all(0.7 < one.ci_low < 0.8 < one.ci_high < 0.9 for one in result.comparisons)
    alone = mri_lra.measure_snr("0slow0.nii", "rois.csv", "0slow1.nii")
    row, snr = written("out.csv")[0], alone.measurements[0].snr
    assert (row["subject"], row["roi"], row["cnr_roi"]) == ("0", "left", "right")
    figures = [float(row[name]) for name in ("snr", "snr_per_mm3", "snr_per_mm3_root_s", "cnr")]
    assert figures == pytest.approx([snr, snr / 4, snr / 40, alone.stacks[0].contrasts[0].cnr])
    pytest.importorskip("pandas")
    assert list(result.to_dataframe().columns) == list(row)


def test_a_scan_without_a_repeat_is_not_compared_with_subtraction():
    a, again, b = (nifti(Path(f"{seed}.nii"), seed) for seed in range(3))
    run, found = study(table("arm,scan,repeat", f"a,{a},{again}", f"b,{b},NA"), "--by", "arm")
    assert [row["method"] for row in found["rows"]] == ["subtraction", "noise-map"]
    first, later = (mri_lra.measure_snr(path).headline.snr for path in (a, b))
    assert found["comparisons"][0]["ratio"] == pytest.approx(later / first)
    assert "compared by noise-map" in run.stderr
    assert found["rows"][0]["snr_per_mm3_root_s"] is None


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffArm ; SCAN ;Noise Scan\r\n\r\nx, y;in\\a.nii;\r\n;;\r\n",
        '"","Arm","scan","noise.scan"\n"1","x, y","in/a.nii",NA\n',
        '"Arm"\t"scan"\n"1"\t"x, y"\t"in/a.nii"\n',
        ',Arm,scan,noise_scan,\n0,"x, y",in/a.nii,NaN,\n',
        "sep=;\nMy study\nArm;scan;\n# a comment\nx, y;in/a.nii;\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_tables_as_people_save_them(text, encoding, tmp_path):
    (path := tmp_path / "sub.csv").write_bytes(text.encode(encoding))
    found = read_study(path, ())
    (entry,) = found.entries
    assert (entry.files, entry.problem) == ({"scan": tmp_path / "in/a.nii"}, None)
    assert (found.own, entry.value("Arm")) == ({"Arm": "Arm"}, "x, y")


@pytest.mark.parametrize(
    ("lines", "flags", "status", "words"),
    [
        (["file", "a.nii"], [], 1, "no column scan"),
        (["scan"], [], 1, "no scan"),
        (["scan,note", 'a.nii,"open', "b.nii,x"], [], 1, "line 2: a quote"),
        (["scan,arm", "a.nii,x"], ["--by", "site"], 2, "Give one of: arm"),
        (["scan,arm", "a.nii,x"], ["--pair", "arm"], 2, "with --by"),
        (["scan,arm", "a.nii,x"], ["--report", "r.pdf"], 2, ".html"),
    ],
)
def test_what_stops_a_study_before_any_work(lines, flags, status, words):
    run = cli("study", table(*lines), *flags)
    assert (run.exit_code, run.stdout) == (status, "")
    assert words in run.stderr


def test_bad_rows_fail_alone_with_their_lines():
    nifti(Path("a.nii"))
    nifti(Path("b.nii"), 1)
    Path("junk.nii").write_text("junk")
    lines = ["scan,arm,note", "lost.nii,z,", "", 'a.nii,y,"two\nlines"', "junk.nii,y,", ",y,"]
    run, found = study(table(*lines, "a.nii,q,1,2", "b.nii,z,"), "--by", "arm", "--csv", "o.csv")
    assert run.exit_code == 1
    assert [(row["line"], row["status"]) for row in found["rows"]] == [
        (line, "measured" if line in (4, 9) else "failed") for line in (2, 4, 6, 7, 8, 9)
    ]
    assert re.findall(r"error: study.csv, line (\d)", run.stderr) == ["2", "6", "7", "8"]
    assert [(one["reference"], one["level"]) for one in found["comparisons"]] == [("z", "y")]
    assert len(written("o.csv")) == 6


def test_levels_that_are_nearly_alike_or_missing_are_told():
    nifti(Path("a.nii"))
    lines = (f"a.nii,{arm}" for arm in ("Zo\u00eb", "Zoe\u0308", "ZO\u00cb", "NA"))
    _, found = study(table("scan,arm", *lines), "--by", "arm")
    assert [(one["level"], one["n"]) for one in found["comparisons"]] == [("ZO\u00cb", 2)]
    assert {"levels-alike", "no-level"} <= {notice["code"] for notice in found["notices"]}


def test_a_users_columns_are_kept_and_stay_text():
    nifti(Path("a.nii"))
    lines = (",scan,SNR,table_snr,=x,shift,shift", "id7,a.nii,high,b,=1+1,-1.50,c")
    run = cli("study", table(*lines), "--csv", "o.csv")
    (row,) = written("o.csv")
    assert list(row.items())[:7] == [
        *(("column_1", "id7"), ("scan", "a.nii"), ("table_SNR", "high")),
        *(("table_table_snr", "b"), ("'=x", "'=1+1"), ("shift", "-1.50"), ("table_shift", "c")),
    ]
    assert float(row["snr"]) == pytest.approx(30, rel=0.15)
    assert "'SNR' is 'table_SNR'" in run.stderr


@pytest.mark.parametrize("target", ["study.csv", "rois.csv", "a.json", "series/im1.dcm"])
def test_an_input_is_never_replaced(target):
    nifti(Path("a.nii"), sidecar={"EchoTime": 0.01})
    dicom(Path("series"))
    run = cli("study", table("scan,roi", "a.nii,rois.csv", "series,"), "--csv", target, "--force")
    assert (run.exit_code, "measured" in run.stderr) == (1, False)
    assert "this is an input" in run.stderr


def test_a_row_has_the_verdict_and_the_warnings_on_its_files():
    nifti(Path("a.nii"))
    Path("rois.csv").write_text(f"{ROIS}stray,signal,rect,all,1,1,5,5,other\n")
    run, found = study(table("scan,roi,denoised", "a.nii,rois.csv,a.nii"))
    assert found["rows"][0]["verdict"] == "unchanged"
    assert "roi-stray" in found["rows"][0]["warnings"]
    assert "warning: line 2" in run.stderr


def test_the_report_has_a_vector_plot_and_no_folder():
    lines = ["scan,arm", "Jane_Doe/lost.nii,<b>$x^$"]
    for seed in range(4):
        dicom(Path(f"Jane_Doe{seed}"), seed)
        lines.append(f"Jane_Doe{seed},{'<b>$x^$' if seed % 2 else 'plain'}")
    cli("study", table(*lines), "--by", "arm", "--report", "r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    svg, pdf = map(base64.b64decode, re.findall(r'href="data:[^"]*;base64,([^"]*)"', page))
    assert b"&lt;b&gt;$x^$" in svg
    assert pdf.startswith(b"%PDF")
    assert "Jane_Doe" not in page + svg.decode()
    assert "<b>$" not in page
    assert "Line 2 was not measured" in page
    assert "Welch" in page


@pytest.mark.parametrize(
    ("tags", "private", "seconds"),
    [
        ({}, None, None),
        ({"AcquisitionDuration": 90.5}, None, 90.5),
        ({"AcquisitionDuration": 188717.0, "Manufacturer": "UIH"}, None, None),
        ({}, (0x19, "GEMS_ACQU_01", 0x5A, "FL", 64e6), 64),
        ({}, (0x51, "SIEMENS MR HEADER", 0x0A, "LO", "TA 04:15"), 255),
        ({}, (0x51, "SIEMENS MR HEADER", 0x0A, "LO", "TA 00.01"), None),
    ],
)
def test_the_scan_time_is_read_and_never_guessed(tags, private, seconds):
    for path in dicom(Path("series"), **tags):
        if private:
            dataset = pydicom.dcmread(path)
            dataset.private_block(*private[:2], create=True).add_new(*private[2:])
            dataset.save_as(path)
    assert stated_seconds(mri_lra.read("series")[0]) == seconds
