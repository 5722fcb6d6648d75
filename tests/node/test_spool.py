"""Intake, cleaning and the journal, without a network."""

import os
import sqlite3
import stat
import time
from contextlib import closing
from pathlib import Path

import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid
from pynetdicom.dsutils import encode

from benchmarks.dicom_peers import series
from mri_lra.errors import InputError, OutputError
from mri_lra.io import discover
from mri_lra.io.dicom.completeness import sign_of_missing_images, sign_of_mixed_images
from mri_lra.io.dicom.received import read_received
from mri_lra.io.image_type import names_a_localiser
from mri_lra.node import drop_series, node_status, release_series
from mri_lra.node.cleaning import clean_up
from mri_lra.node.intake import Arrival, Intake
from mri_lra.node.journal import Entry, State
from mri_lra.node.spool import Spool
from tests.io import builders as make


@pytest.fixture
def spool(tmp_path):
    return Spool(tmp_path / "spool")


@pytest.fixture
def journal(spool):
    with spool.claimed() as journal:
        yield journal


def receive(spool, journal, images, **changes):
    for image in images:
        content = memoryview(encode(image, False, True))
        received = read_received(content, uid.ExplicitVRLittleEndian)
        arrival = Arrival.of(received, image.SOPInstanceUID, "SCANNER", "call")
        Intake(spool, journal).store(arrival, [content])
    if changes:
        journal.update(journal.latest(arrival.entry.source), **changes)
    return journal.latest(arrival.entry.source)


def test_an_image_and_its_folder_are_flushed_before_the_journal_has_it(spool, journal, monkeypatch):
    flushed, fsync = [], os.fsync

    def watched(descriptor):
        fsync(descriptor)
        flushed.append((os.fstat(descriptor).st_ino, len(journal.entries("1"))))

    monkeypatch.setattr(os, "fsync", watched)
    (file,) = spool.files_of(receive(spool, journal, series(slices=1)).source)
    assert flushed == [(path.stat().st_ino, 0) for path in (file, spool.images, file.parent)]
    assert journal.query("PRAGMA synchronous") == [(2,)]
    assert stat.S_IMODE(file.stat().st_mode) == 0o600


@pytest.mark.parametrize("full", [False, True])
def test_only_finished_series_are_cleaned_up(full, spool, journal, monkeypatch):
    entries = {state: receive(spool, journal, series(), state=state) for state in State}
    waiting = receive(spool, journal, images := series(), state=State.WAITING)
    phase = series(study=images[0].StudyInstanceUID)
    phase = receive(spool, journal, phase, state=State.SKIPPED)
    clean_up(spool, journal, keep_days=1, quiet_seconds=0)
    assert all(spool.files_of(entry.source) for entry in entries.values())
    monkeypatch.setattr(spool, "shortfall", lambda: 1 if full else -(10**12))
    clean_up(spool, journal, keep_days=int(full), quiet_seconds=0)
    gone = {state for state, entry in entries.items() if not spool.files_of(entry.source)}
    assert gone == {State.SENT, State.MEASURED, State.SKIPPED}
    assert spool.files_of(waiting.source) and spool.files_of(phase.source)
    assert not list(spool.scratch.iterdir())


def test_a_series_is_remembered_after_its_files_have_gone(spool, journal):
    images = series(slices=4)
    first = receive(spool, journal, images[:3], state=State.SENT, offered=True)
    clean_up(spool, journal, keep_days=0, quiet_seconds=0)
    again = receive(spool, journal, images[:3])
    assert (again.id, again.state) == (first.id, State.SENT)
    second = receive(spool, journal, images[3:])
    assert (second.replaces, second.images, len(spool.files_of(first.source))) == (first.id, 4, 4)


def test_late_images_join_a_result_that_has_not_been_offered(spool, journal):
    images = series()
    first = receive(spool, journal, images[:2], state=State.SENDING, results=2, work="a")
    late = receive(spool, journal, images[2:])
    assert (late.id, late.state, late.work, late.images) == (first.id, State.RECEIVING, None, 3)


def test_the_newest_copy_counts_until_the_result_has_been_offered(spool, journal):
    (image,) = series(slices=1)
    receive(spool, journal, [image], state=State.SENDING, results=1, work="a")
    image.PatientID = "CORRECTED"
    entry = receive(spool, journal, [image])
    (file,) = spool.files_of(entry.source)
    assert entry.state is State.RECEIVING and b"CORRECTED" in file.read_bytes()
    journal.update(entry, state=State.SENT, offered=True)
    image.PatientID = "TOO LATE"
    entry = receive(spool, journal, [image])
    assert entry.state is State.SENT and "came again" in entry.reason


def test_a_result_that_the_archive_holds_in_part_is_never_forgotten(spool, journal):
    images = series()
    first = receive(spool, journal, images, state=State.FAILED, offered=True, results=3, work="a")
    again = receive(spool, journal, images)
    assert (again.id, again.state, again.work) == (first.id, State.SENDING, "a")
    drop_series(spool.path, first.id)
    assert receive(spool, journal, images).replaces == first.id


def test_what_did_not_fit_is_a_shortfall_until_there_is_room(spool, journal, monkeypatch):
    monkeypatch.setattr(spool, "_room", lambda: 100)
    assert spool.has_room(50) and spool.shortfall() < 0
    assert not spool.has_room(160) and spool.shortfall() == 60
    monkeypatch.setattr(spool, "_room", lambda: 200)
    assert spool.shortfall() < 0


def test_two_exports_or_two_patients_in_one_series_are_noticed(tmp_path):
    def sign(images, name):
        return sign_of_mixed_images(*discover(make.save(images, tmp_path / name)).series)

    images = series()
    copies = series(study=images[0].StudyInstanceUID, SeriesInstanceUID=images[0].SeriesInstanceUID)
    assert sign(images, "plain") is None and sign(_volumes(), "volumes") is None
    assert "twice" in sign([*images, *copies], "twice")
    images[1].PatientID = "OTHER"
    assert "patients" in sign(images, "patients")


@pytest.mark.parametrize(
    "name", ["SAX TRIPLE IR FS", "Ax T1 3 PLUS C", "T2 C1-3 PLAIN", "stereotactic localisation"]
)
def test_ordinary_names_are_no_localisers(name):
    assert not names_a_localiser(name) and names_a_localiser(f"{name}_3-pl")


def test_different_images_under_one_uid_are_all_kept(spool, journal):
    entry = receive(spool, journal, series(SOPInstanceUID="1.2.3") * 2)
    assert len(spool.files_of(entry.source)) == 3


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 3), min_size=1, max_size=10))
def test_any_order_and_repetition_stores_each_image_once(tmp_path_factory, order):
    spool, images = Spool(tmp_path_factory.mktemp("spool")), series(slices=4, size=8)
    with spool.claimed() as journal:
        entry = receive(spool, journal, [images[index] for index in order])
        assert entry.images == len(spool.files_of(entry.source)) == len(set(order))


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(0, 500), st.binary(max_size=20))
def test_a_header_that_is_cut_or_spoilt_still_gives_an_arrival(cut, tail):
    content = encode(series(slices=1, size=8)[0], False, True)[:cut] + tail
    received = read_received(memoryview(content), uid.ExplicitVRLittleEndian)
    entry = Arrival.of(received, "1.2", "SCANNER", "call").entry
    assert len(entry.source) == 32 and "Zyxwv" not in entry.description


def test_a_folder_with_other_files_is_not_taken_for_a_spool(spool):
    (spool.path / "work").mkdir(parents=True)
    with pytest.raises(OutputError, match="other files"), spool.claimed():
        pass
    assert [path.name for path in spool.path.iterdir()] == ["work"]


def test_a_version_1_journal_opens_and_knows_the_images_that_it_has_sent(spool, sample_data):
    spool.path.mkdir()
    script = (Path(__file__).parents[1] / "fixtures/node/journal_v1.sql").read_text("utf-8")
    with closing(sqlite3.connect(spool.path / "journal.sqlite")) as database:
        database.executescript(script)
    with spool.claimed() as journal:
        receive(spool, journal, [pydicom.dcmread(sample_data / "dicom/slice_06.dcm")])
    (entry,) = node_status(spool.path).series
    assert (entry["state"], entry["images"], entry["advice"]) == ("sent", 12, "use")


def test_a_newer_journal_is_refused(spool):
    with spool.claimed():
        pass
    with closing(sqlite3.connect(spool.path / "journal.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="version 2"):
        node_status(spool.path)


def test_status_tells_a_node_that_is_down_hangs_or_is_stuck(spool):
    with spool.claimed() as journal:
        journal.set_facts(alive_at=time.time())
        receive(spool, journal, series(), state=State.SENDING)
        assert node_status(spool.path).ok
        journal.set_facts(alive_at=time.time() - 1000)
        assert not node_status(spool.path).running
        journal.set_facts(alive_at=time.time())
        stuck = receive(spool, journal, series(), state=State.SENDING, setbacks=1)
        assert not node_status(spool.path).ok
        drop_series(spool.path, stuck.id)
        assert node_status(spool.path).ok
    assert not (node_status(spool.path).running or node_status(spool.path).ok)


def test_status_lists_every_unfinished_series_and_counts_the_rest(spool, journal):
    for state in (State.HELD, *[State.SENT] * 5):
        journal.add(Entry(source="a", study="b", state=state))
    status = node_status(spool.path, last=2)
    assert [one["id"] for one in status.series] == [1, 6, 5]
    assert (status.omitted, status.counts["sent"]) == (3, 5)


def test_a_command_that_does_not_fit_the_state_is_refused(spool, journal):
    entry = receive(spool, journal, series(), state=State.SENT)
    for command, number in ((release_series, entry.id), (drop_series, entry.id), (drop_series, 99)):
        with pytest.raises(InputError, match="node status"):
            command(spool.path, number)
    assert journal.latest(entry.source) == entry


def _without(images, *indices):
    return [image for index, image in enumerate(images) if index not in indices]


def _volumes(**tags):
    return make.classic(make.noisy((8, 8, 3, 3)), **tags)


def _echoes():
    return [
        image
        for echo in (1, 2)
        for image in make.classic(make.noisy((8, 8, 3)), EchoNumbers=echo, EchoTime=echo)
    ]


def _uneven(numbers):
    images = _without(series(slices=5), 2)
    for image, number in zip(images, numbers, strict=True):
        image.InstanceNumber = number
    return images


@pytest.mark.parametrize(
    ("images", "sign"),
    [
        (_volumes(NumberOfTemporalPositions=3, ImagesInAcquisition=3), None),
        (_echoes(), None),
        (_uneven([1, 2, 3, 4]), None),
        (series(slices=5)[2:], None),
        (series(ImagesInAcquisition=9, ImageType=["DERIVED", "PRIMARY", "M"]), None),
        (_uneven([0, 0, 0, 0]), "gaps between"),
        (_without(series(slices=5), 1, 3), "numbers skip 2"),
        (_without(_volumes(), 3, 4, 5), "numbers skip 3"),
        (_volumes()[:-1], "lack slices"),
        (_volumes(NumberOfTemporalPositions=4), "3 of the 4 time points"),
        (_echoes()[:-1], "echoes differ"),
    ],
)
def test_signs_of_missing_images(images, sign, tmp_path):
    (found,) = discover(make.save(images, tmp_path / "in")).series
    text = sign_of_missing_images(found)
    assert text is None if sign is None else sign in text
