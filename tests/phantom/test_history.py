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
        future = FIXTURE.read_text(encoding="utf-8") + "PRAGMA user_version = 3;"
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


def test_version_2_opens_with_its_stability_figures(tmp_path):
    execute(tmp_path / "qa.sqlite", FIXTURE.with_name("history_v2.sql").read_text(encoding="utf-8"))
    (scan,) = figures("--history", tmp_path / "qa.sqlite", status=3)["scans"]
    assert scan["stability"]["sfnr"] == pytest.approx(175.4, abs=0.1)
    assert scan["stability"]["spikes"] == [{"volume": 120, "slice": 1}]


def execute(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)
        rows = database.execute("SELECT key, record FROM readings").fetchall()
        return database.execute("PRAGMA user_version").fetchone()[0], rows


def test_version_1_is_migrated_only_to_be_added_to_and_then_whole_or_not_at_all(tmp_path):
    history, (good, bad) = History(tmp_path / "qa.sqlite"), entries(2)
    _, rows = execute(history.path, FIXTURE.read_text(encoding="utf-8"))
    before, old = history.path.read_bytes(), history.readings()
    assert history.add([(reading, b"") for reading in old]) == set()
    figures("--history", history.path, "--report", tmp_path / "qa.html")
    with pytest.raises(InputError):
        history.add([good, (bad[0], None)])
    assert history.path.read_bytes() == before
    history.add([good])
    version, later = execute(history.path, "SELECT sfnr FROM readings; SELECT * FROM unmeasured")
    assert (version, later[:2], history.readings()) == (2, rows, [*old, good[0]])


@pytest.mark.parametrize("version", [1, 2])
def test_a_history_restored_from_a_dump_and_given_a_column_goes_on(tmp_path, version):
    history, copy = History(tmp_path / "qa.sqlite"), History(tmp_path / "copy.sqlite")
    execute(history.path, FIXTURE.read_text(encoding="utf-8"))
    history.add(entries(version - 1))
    with closing(sqlite3.connect(history.path)) as database:
        dump = "\n".join(database.iterdump())
    execute(copy.path, f"{dump} ALTER TABLE readings ADD signed_by; ALTER TABLE pictures ADD x")
    assert copy.readings() == history.readings()
    copy.add(entries(3))
    assert len(copy.readings()) == 5


@pytest.mark.parametrize(
    ("record", "words"),
    [
        ("json_set(record, '$.date', '13/01/2025')", "date is '13/01/2025'"),
        ("json_set(record, '$.date', '20250113')", "date is '20250113'"),
        ("json_set(record, '$.time', '07:30+01:00')", "time is"),
        ("json_set(record, '$.snr', '175,2')", "snr is '175,2'"),
        ("json_set(record, '$.snr', 1e300)", "snr is"),
        ("json_set(record, '$.settings', 3)", "settings is 3"),
        ("json_remove(record, '$.fingerprint')", "lacks a field"),
        ("substr(record, 1, 50)", "not JSON"),
    ],
)
def test_an_edited_record_gives_one_error_that_names_its_row(tmp_path, record, words):
    edit = f"UPDATE readings SET record = {record} WHERE rowid = 2"
    execute(tmp_path / "qa.sqlite", FIXTURE.read_text(encoding="utf-8") + edit)
    result = run("--history", tmp_path / "qa.sqlite")
    assert result.exit_code == 1
    assert all(one in " ".join(result.stderr.split()) for one in ("rowid 2", words))


def test_no_report_replaces_the_history(tmp_path):
    folder, path = write_week(tmp_path / "week", 0), tmp_path / "qa.sqlite"
    assert run(folder, "--history", path, "--csv", path, "--force").exit_code == 2
    assert not path.exists()
