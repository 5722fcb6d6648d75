"""Every output says the same, and what was not judged or not measured is no pass."""

import sqlite3
from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

import mri_lra
from tests.phantom.faults import pdf_pages, shown_words
from tests.phantom.simulation import MONDAY, Flood, figures, noisy, run, write_series, write_week
from tests.phantom.test_command import tool
from tests.report.conftest import browser, page  # noqa: F401


@pytest.fixture
def history(tmp_path):
    """One sound week."""
    tool("pdftotext")
    figures(write_week(tmp_path / "first", 0), "--history", tmp_path / "qa.sqlite")
    return "--history", tmp_path / "qa.sqlite"


def write_noise(folder, week, **attributes):
    empty = noisy(np.zeros((96, 96)), 20, np.random.default_rng(0))
    write_series(folder, empty, MONDAY + timedelta(weeks=week), **attributes)
    return folder


def test_each_printed_page_names_its_own_scanner(tmp_path, page):  # noqa: F811
    tool("pdftotext")
    names = {"ALPHA": 100, "BRAVO": 70, "CHARLIE": None}
    for name, snr in names.items():
        scanner, folder = {"StationName": name, "DeviceSerialNumber": name}, tmp_path / "in" / name
        write_week(folder, 0, **scanner)
        write_week(folder, 1, snr, **scanner) if snr else write_noise(folder, 1, **scanner)
    for suffix in ("html", "pdf"):
        assert run(tmp_path / "in", "--report", tmp_path / f"qa.{suffix}").exit_code == 3
    page.set_viewport_size({"width": 900, "height": 900})
    page.goto((tmp_path / "qa.html").as_uri())
    assert page.locator("th.reason").first.bounding_box()["width"] > 200
    page.pdf(path=tmp_path / "printed.pdf", format="A4")
    for pages in (pdf_pages(tmp_path / "printed.pdf")[1:], pdf_pages(tmp_path / "qa.pdf")):
        sheets = []
        for text in pages:
            (name,) = (name for name in names if name in text)
            head = text.partition("The whole run: fail")[0]
            if "Signature" in text:
                (word,) = (w for w in ("PASS", "FAIL", "NOT JUDGED", "NOT MEASURED") if w in head)
                sheets.append((name, word))
        latest = [("ALPHA", "PASS"), ("BRAVO", "FAIL"), ("CHARLIE", "NOT MEASURED")]
        assert sorted(sheets) == sorted([*latest, *((name, "NOT JUDGED") for name in names)])


def test_a_collapse_under_a_new_coil_name_is_no_pass(tmp_path, history):
    folder = write_week(tmp_path / "in", 1, snr=38, ReceiveCoilName="Head_20")
    assert set(shown_words(folder, *history).values()) == {"warn"}
    check = figures(folder, *history)["scans"][0]["checks"][0]
    assert (check["judged"], check["previous_line"]) == (False, pytest.approx(100, rel=0.03))
    assert f"the previous line had {check['previous_line']:.1f}" in check["reason"]


def test_a_week_of_noise_replaces_the_last_report_and_stays_in_the_history(tmp_path, history):
    report, folder = tmp_path / "qa.pdf", write_noise(tmp_path / "in", 1)
    figures(*history, "--report", report)
    with pytest.raises(mri_lra.InputError, match="no phantom scan was measured"):
        mri_lra.phantom_qa(folder, history=history[1], report=report, force=True)
    (text,) = pdf_pages(report)
    assert all(words in text for words in ("NOT MEASURED", "MR1", "2025-01-13", "only noise"))
    result = figures(*history, status=1)
    assert (result["verdict"], result["status"]) == ("warn", "not measured")
    figures(write_week(tmp_path / "next", 2), *history)
    result = figures(*history)
    assert (result["status"], result["tally"]["old_not_measured"]) == ("pass", 1)


def test_an_export_that_never_came_leaves_no_old_report_but_replaces_none_unasked(
    tmp_path, history
):
    report = tmp_path / "qa.pdf"
    figures(*history, "--report", report)
    for force, word in (((), "NOT JUDGED"), (("--force",), "NOT MEASURED")):
        assert run(tmp_path / "absent.zip", *history, "--report", report, *force).exit_code == 1
        assert word in pdf_pages(report)[0]


@pytest.mark.parametrize("length", [0, 100, -5000])
def test_a_cut_repeat_is_named_until_it_is_exported_again(tmp_path, history, length):
    folder = write_week(tmp_path / "in", 1)
    file = next(folder.glob("*_2__0.dcm"))
    file.write_bytes(file.read_bytes()[:length])
    result = figures(folder, *history, status=1)
    assert (result["status"], result["scans"][0]["verdict"]) == ("not measured", "warn")
    assert "gave no reading" in result["scans"][0]["checks"][0]["reason"]
    if length < 0:  # its header tells what it was
        assert figures(*history, status=1)["unmeasured"][0]["date"] == "2025-01-13"
    write_week(folder, 1)
    assert figures(folder, *history)["status"] == figures(*history)["status"] == "pass"


def test_a_repeat_that_is_spoilt_past_recognition_is_named(tmp_path):
    folder, flood = write_week(tmp_path, 0, repeats=1), Flood(96)
    image = flood.image() * (1 + 0.4 * np.cos(flood.axes()[0] / 3))
    write_series(folder, noisy(image, 20, np.random.default_rng(0)), number=2)
    (item,) = figures(folder, status=1)["unmeasured"]
    assert "repeats a QA scan" in item["reason"]


def test_a_repeat_of_noise_is_named_and_warns(tmp_path, history):
    folder = write_noise(write_week(tmp_path / "in", 1, repeats=1), 1, number=2)
    (scan,) = figures(folder, *history)["scans"]
    assert (scan["verdict"], "Series 2 QA has this" in str(scan["notes"])) == ("warn", True)


def test_a_noise_scan_that_arrives_ahead_of_its_phantom_scan_is_not_left_unmeasured(
    tmp_path, history
):
    folder = write_noise(tmp_path / "in", 1, number=2)
    assert run(folder, *history).exit_code == 1
    assert figures(write_week(folder, 1, repeats=1), *history)["unmeasured"] == []


def test_what_may_be_a_person_is_not_measured_and_has_no_date(tmp_path, history, sample_data):
    head = mri_lra.read(sample_data / "head_noisy.nii.gz")[0].data[::2, 16:-16:2, 5]
    write_series(tmp_path / "in", head, MONDAY + timedelta(days=2))
    assert run(tmp_path / "in", *history).exit_code == 1
    (item,) = figures(*history, status=1)["unmeasured"]
    assert (item["date"], item["after"]) == (None, "2025-01-06")
    with closing(sqlite3.connect(history[1])) as database:
        assert "2025-01-08" not in "".join(database.iterdump())


def test_old_failures_are_counted_apart_and_old_passes_vouch_for_nothing(tmp_path, history):
    figures(write_week(tmp_path / "in", 1, snr=80), *history, status=3)
    stale = figures(tmp_path / "first", *history)
    assert (stale["status"], stale["tally"]["failed_since"]) == ("not judged", 1)
    figures(write_week(tmp_path / "in", 2), *history)
    assert set(shown_words(tmp_path / "in", *history).values()) == {"pass"}
    text = run(tmp_path / "in", *history).stdout
    assert "0 failed, 1 passed. Older, and not in the verdict: 1 failed." in text
    assert "FAIL (OLD)" in pdf_pages(tmp_path / "in.pdf")[0]
