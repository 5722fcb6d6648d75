"""Sending, without a listener or a worker: results are put into a spool by hand."""

import threading
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from pydicom import uid

from benchmarks.dicom_peers import LOOPBACK, Archive, series, until
from mri_lra.node import retry_series
from mri_lra.node.journal import Entry, State
from mri_lra.node.sending import Courier, after_setback
from mri_lra.node.settings import Send, Settings
from mri_lra.node.spool import RESULT_FOLDER, Spool, new_name
from tests.io import builders as make


@pytest.fixture
def sending(tmp_path):
    """Offer images to a destination. It gives a function that returns their entry."""
    spool = Spool(tmp_path / "spool")

    @contextmanager
    def sending(images, archive=None, **send):
        place = {"address": LOOPBACK, "port": archive.port, "ae_title": "PACS"} if archive else {}
        settings = Settings(spool=spool.path, send=Send(retry_seconds=0.02, **place | send))
        work, stop = new_name(), threading.Event()
        with spool.claimed() as journal:
            make.save(images, spool.work / work / RESULT_FOLDER)
            for file in (spool.work / work / RESULT_FOLDER).iterdir():
                file.rename(file.with_suffix(".dcm"))
            entry = Entry(source="a", study="b", state=State.SENDING, work=work)
            number = journal.add(replace(entry, results=len(images)))
            courier = Courier(settings, spool, journal)
            thread = threading.Thread(target=courier.run, args=(stop,))
            thread.start()
            try:
                yield lambda: journal.entry("id = ?", number)
            finally:
                stop.set()
                thread.join()

    return sending


def ended(entry):
    return until(lambda: entry().state is not State.SENDING and entry())


def uids(images):
    return [image.SOPInstanceUID for image in images]


def test_it_keeps_trying_while_the_archive_is_down(sending, started):
    archive, images = Archive(), series()
    with sending(images, archive) as entry:
        until(lambda: entry().setbacks > 3)
        assert entry().state is State.SENDING and "does not answer" in entry().reason
        assert not entry().offered
        started(archive)
        assert (ended(entry).state, entry().reason) == (State.SENT, None)
    assert archive.images == images


def test_the_wait_grows_and_has_a_bound():
    entry = Entry(source="a", study="b")
    dues = [after_setback(replace(entry, setbacks=n), Send())["due_at"] for n in (0, 1, 5, 10**6)]
    assert np.diff(dues) == pytest.approx([30, 900, 0], abs=20)


@pytest.mark.parametrize("fault", ["abort", "no room"])
def test_a_send_that_breaks_off_is_repeated_under_the_same_uids(fault, sending, started):
    archive, images, calls = started(Archive()), series(), []

    def answer(event):
        calls.append(event)
        if len(calls) == 2 and fault == "abort":
            event.assoc.abort()
        return 0xA700 if len(calls) == 2 else 0

    archive.answer = answer
    with sending(images, archive) as entry:
        assert ended(entry).state is State.SENT
    assert uids(archive.images) == uids([images[0], *images])


def test_an_archive_that_hangs_is_given_up_and_tried_again(sending, started):
    archive, go_on = started(Archive()), threading.Event()
    archive.answer = lambda event: 0 if go_on.wait(30) else 0xC000
    with sending(series(), archive, idle_seconds=0.3) as entry:
        until(lambda: entry().setbacks)
        go_on.set()
        assert ended(entry).state is State.SENT


def test_a_refused_class_fails_before_anything_is_sent(sending, started, tmp_path):
    archive = started(Archive())
    images = [*series(), *series(slices=1, SOPClassUID=uid.RawDataStorage)]
    with sending(images, archive) as entry:
        assert ended(entry).state is State.FAILED and "Raw Data Storage" in entry().reason
    assert not archive.images


def test_errors_fail_it_and_a_retry_sends_the_same_images(sending, started, tmp_path):
    archive, images = started(Archive()), series()
    archive.answer = lambda event: 0xC000 if archive.images else 0
    with sending(images, archive) as entry:
        assert ended(entry).state is State.FAILED and "0xC000" in entry().reason
        archive.answer = lambda event: 0
        assert retry_series(tmp_path / "spool", entry().id) == "sending"
        assert ended(entry).state is State.SENT
    assert uids(archive.images) == uids([images[0], *images])


def test_a_warning_counts_as_stored_and_is_noted(sending, started):
    archive = started(Archive())
    archive.answer = lambda event: 0xB000
    with sending(series(), archive) as entry:
        assert ended(entry).state is State.SENT and "0xB000" in entry().reason
    assert len(archive.images) == 3


def test_every_encoding_is_converted_for_an_archive_that_takes_only_implicit(sending, started):
    archive, images = started(Archive([uid.ImplicitVRLittleEndian])), series()
    pixels = [image.pixel_array.copy() for image in images]
    images[1].compress(uid.RLELossless, generate_instance_uid=False)
    images[2].PixelData = pixels[2].astype(">u2").tobytes()
    images[2].file_meta.TransferSyntaxUID = uid.ExplicitVRBigEndian
    with sending(images, archive) as entry:
        assert ended(entry).state is State.SENT
    assert uids(archive.images) == uids(images)
    np.testing.assert_array_equal([image.pixel_array for image in archive.images], pixels)


def test_a_folder_gets_each_series_once_and_whole(sending, tmp_path):
    images, folder = series(), tmp_path / "results"
    folder.write_text("in the way")
    with sending(images[::-1], folder=folder) as entry:
        until(lambda: entry().setbacks)
        folder.unlink()
        assert ended(entry).state is State.SENT
        output = entry().output
        retry_series(tmp_path / "spool", entry().id)
        assert ended(entry).state is State.SENT
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    assert {str(file.parent) for file in files} == {output}
    assert uids(map(pydicom.dcmread, files)) == uids(images)
