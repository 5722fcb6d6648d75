"""The history keeps everything, once."""

import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from mri_lra import InputError
from mri_lra.phantom.history import History
from tests.phantom.simulation import figures, run, weekly, write_week

FIXTURE = Path(__file__).parents[1] / "fixtures/phantom/history_v1.sql"


def entries(count):
    return [(reading, b"picture") for reading in weekly([100] * count)]


def test_old_images_are_not_needed_and_adding_twice_changes_nothing(tmp_path):
    history = tmp_path / "qa.sqlite"
    figures(write_week(tmp_path / "old", 0), "--history", history)
    shutil.rmtree(tmp_path / "old")
    first = figures(write_week(tmp_path / "new", 1, snr=86), "--history", history, status=3)
    before = history.read_bytes()
    again = write_week(tmp_path / "exported again", 1, snr=86)  # with other UIDs
    assert figures(again, "--history", history, status=3) == first
    assert history.read_bytes() == before
    assert [s["verdict"] for s in figures("--history", history, status=3)["scans"]] == [
        "pass",
        "fail",
    ]


@pytest.mark.parametrize("early", [1, 2])
def test_a_repeat_that_arrives_later_still_makes_one_measurement(tmp_path, early):
    history, folder = tmp_path / "qa.sqlite", write_week(tmp_path / "week", 0)
    for source in (next(folder.glob(f"*_{early}__0.dcm")), folder):
        figures(source, "--history", history)
    assert [scan["method"] for scan in figures("--history", history)["scans"]] == ["subtraction"]


def test_an_edited_roi_does_not_silently_give_the_old_figures(tmp_path):
    folder, roi, scans = write_week(tmp_path / "week", 0), tmp_path / "roi.csv", []
    for x in (20, 20, 50):
        roi.write_text(f"name,role,shape,slice,x,y,width,height\na,signal,ellipse,0,{x},35,24,24")
        scans += figures(folder, "--roi", roi, "--history", tmp_path / "qa.sqlite")["scans"]
    assert len({scan["snr"] for scan in scans}) == 1
    assert ["This run measured SNR" in str(scan["notes"]) for scan in scans] == [False, False, True]


def test_writers_at_once_lose_nothing(tmp_path):
    def add(part):
        return set().union(*(History(tmp_path / "qa.sqlite").add([entry]) for entry in part))

    every = entries(24)
    with ThreadPoolExecutor(3) as pool:
        added = list(pool.map(add, [every[:16], every[8:], every[::-2]]))
    assert sum(map(len, added)) == 24
    assert len(History(tmp_path / "qa.sqlite").readings()) == 24


def test_a_crash_in_mid_write_loses_nothing(tmp_path):
    history = History(tmp_path / "qa.sqlite")
    history.add(entries(3))
    crash = (
        "import os, sqlite3, sys; db = sqlite3.connect(sys.argv[1]);"
        "db.execute('PRAGMA cache_size = 1'); db.execute('DELETE FROM readings');"
        "db.execute('UPDATE pictures SET png = zeroblob(999999)'); os._exit(9)"
    )
    subprocess.run([sys.executable, "-c", crash, history.path], check=False)
    assert history.path.stat().st_size > 999999  # the half-done write has reached the file
    assert history.readings() == weekly([100] * 3)
    assert len(history.add(entries(4))) == 1


def test_a_visit_is_added_whole_or_not_at_all(tmp_path):
    history, (good, bad) = History(tmp_path / "qa.sqlite"), entries(2)
    with pytest.raises(InputError):
        history.add([good, (bad[0], None)])
    assert history.readings() == []


@pytest.mark.parametrize("script", [None, "CREATE TABLE readings (x)", "future"])
def test_another_file_is_refused_and_left_alone(tmp_path, script):
    path = tmp_path / "qa.sqlite"
    if script is None:
        path.write_text("date,snr\n" * 50)
    else:
        future = FIXTURE.read_text(encoding="utf-8") + "PRAGMA user_version = 2;"
        with closing(sqlite3.connect(path)) as database:
            database.executescript(future if script == "future" else script)
    before, result = path.read_bytes(), run(write_week(tmp_path / "week", 0), "--history", path)
    assert result.exit_code == 1
    assert ("Upgrade" if script == "future" else "not a QA history") in result.stderr
    assert path.read_bytes() == before


def test_version_1_opens_and_its_line_goes_on(tmp_path, sample_data):
    with closing(sqlite3.connect(tmp_path / "qa.sqlite")) as database:
        database.executescript(FIXTURE.read_text(encoding="utf-8"))
    figures(sample_data / "qa/first_weeks.zip", "--history", tmp_path / "qa.sqlite")
    scans = figures("--history", tmp_path / "qa.sqlite")["scans"]
    assert [scan["line"] for scan in scans] == [1] * 9  # the two stored weeks were recognised


def test_no_report_replaces_the_history(tmp_path):
    folder, path = write_week(tmp_path / "week", 0), tmp_path / "qa.sqlite"
    assert run(folder, "--history", path, "--csv", path, "--force").exit_code == 2
    assert not path.exists()
