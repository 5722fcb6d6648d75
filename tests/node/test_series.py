"""What becomes of each kind of series, on a running node."""

import copy
import json
import re
import stat
from pathlib import Path

import numpy as np
import psutil
import pydicom
import pytest
from pydicom import uid
from pynetdicom import AE
from pynetdicom.sop_class import Verification

import mri_lra
from benchmarks.dicom_peers import PATIENT, associate, series, store, until
from mri_lra.node import drop_series, node_status, release_series, retry_series
from tests.cohort.scans import cli
from tests.io import builders as make
from tests.io import oracles
from tests.node.real_peers import NEW_EACH_TIME


def passed(node, images):
    """Send a series, and return its entry once it has come to rest."""
    assert store(node.port, images) == [0] * len(images)
    return node.settled(images[0].SeriesDescription)[-1]


def denoised(images, folder, **options):
    mri_lra.denoise_file(make.save(copy.deepcopy(images), folder / "in"), folder / "out", **options)
    return make.load(folder / "out")


def differences(ours, theirs):
    pairs = zip(ours, theirs, strict=True)
    return set().union(*(oracles.changed_elements(*pair) for pair in pairs)) - NEW_EACH_TIME


def test_a_result_is_that_of_denoise_and_says_that_it_is_for_research(node, archive, tmp_path):
    entry = passed(node, images := series("plain"))
    assert (entry["state"], entry["images"], entry["advice"]) == ("sent", 3, "use")
    (result,) = archive.series_of(images)
    assert differences(result, denoised(images, tmp_path)) == set()
    assert result[0].PixelData != images[0].PixelData and result[0].SeriesNumber == 1003
    assert "research use only" in result[0].ContributingEquipmentSequence[0].ContributionDescription


def test_the_first_rule_that_fits_decides(node, archive, tmp_path):
    passed(node, images := series("t2 [Gentle]"))
    (result,) = archive.series_of(images)
    assert differences(result, denoised(images, tmp_path, strength=0.5)) == set()
    assert passed(node, series("[gentle] survey"))["state"] == "sent"
    entry = passed(node, series("gentle", ImagesInAcquisition=4))
    assert (entry["state"], entry["reason"]) == ("skipped", "rule 3 says so")
    release_series(node.config, entry["id"])
    assert "incomplete" in node.settled("gentle")[0]["reason"]


def test_the_phase_is_found_in_its_own_series(node, archive, tmp_path):
    noise = np.random.default_rng(0).normal(0, 40, (2, 3, 48, 48))
    disc = np.hypot(*np.indices((48, 48)) - 23.5) < 16
    signal = 120 * disc + noise[0] + 1j * noise[1]
    magnitude = series("swi")
    phase = series("swi_ph", study=magnitude[0].StudyInstanceUID, SeriesNumber=4)
    for one, other, plane in zip(magnitude, phase, signal, strict=True):
        one.PixelData = np.rint(abs(plane)).astype("<u2").tobytes()
        other.PixelData = ((np.angle(plane) / np.pi + 1) * 2047.5).astype("<u2").tobytes()
        other.ImageType = ["ORIGINAL", "PRIMARY", "P", "ND"]
    store(node.port, [*magnitude, *phase[:2]])
    (entry,) = node.settled("swi")
    assert entry["state"] == "held" and "phase lacks images" in entry["reason"]
    store(node.port, phase[2:])
    retry_series(node.config, entry["id"])
    assert node.settled("swi")[0]["state"] == "sent"
    assert node.settled("swi_ph")[0]["reason"] == "phase image"
    (result,) = archive.series_of(magnitude)
    assert differences(result, denoised([*magnitude, *phase], tmp_path / "both")) == set()
    assert "PixelData" in differences(result, denoised(magnitude, tmp_path / "alone"))


def test_late_images_make_a_new_whole_series(node, archive):
    images = series("late", slices=4)
    passed(node, images[:2])
    passed(node, images[2:])
    first, second = node.listed("late")
    assert (first["replaced_by"], second["replaces"]) == (second["id"], first["id"])
    results = archive.series_of(images)
    assert [(len(one), one[0].SeriesNumber) for one in results] == [(2, 1003), (4, 2003)]


def test_a_study_that_is_sent_twice_or_routed_back_gives_nothing_new(node, archive):
    passed(node, images := series("twice"))
    (result,) = archive.series_of(images)
    for image in images:
        image.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    before = len(archive.images)
    assert store(node.port, [*images, *result]) == [0] * 6
    passed(node, series("after twice", study=images[0].StudyInstanceUID, SeriesNumber=9))
    assert len(archive.images) == before + 3
    assert [one["state"] for one in node.listed("twice")] == ["sent"]
    (returned,) = node.listed("twice_LRA")
    assert (returned["state"], returned["images"]) == ("skipped", 3)


def test_a_series_with_a_gap_is_held_until_the_rest_comes(node, archive):
    images = series("gap", slices=4)
    entry = passed(node, [images[0], *images[2:]])
    assert entry["state"] == "held" and "incomplete" in entry["reason"]
    assert not archive.series_of(images) and not node_status(node.config).ok
    assert passed(node, images[1:2])["id"] == entry["id"]
    assert [len(one) for one in archive.series_of(images)] == [4]


def test_a_short_series_is_held_until_it_is_released(node, archive):
    entry = passed(node, images := series("short", ImagesInAcquisition=5))
    assert entry["state"] == "held" and "3 of the 5" in entry["reason"]
    assert cli("node", "release", node.config, entry["id"]).exit_code == 0
    (entry,) = node.settled("short")
    assert (
        entry["state"] == "sent" and "3 of the 5" in entry["reason"] and archive.series_of(images)
    )


def test_what_is_no_scan_is_accepted_and_skipped_with_a_reason(node, archive):
    study = uid.generate_uid()
    kinds = {
        "AAHead_Scout": ({}, "localiser"),
        "adc": ({"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "ADC"]}, "map"),
        "ct": ({"SOPClassUID": uid.CTImageStorage}, "CT Image"),
        "report": ({"SOPClassUID": uid.EnhancedSRStorage}, "SR"),
        "private": ({"SOPClassUID": "1.3.12.2.1107.5.9.1"}, "private"),
        "three ways": ({}, "localiser"),
    }
    sent = {name: series(name, study=study, **tags) for name, (tags, _) in kinds.items()}
    sent["three ways"][1].ImageOrientationPatient = [0, 1, 0, 0, 0, -1]
    sent["three ways"][2].ImageOrientationPatient = [1, 0, 0, 0, 0, -1]
    images = [image for one in sent.values() for image in one]
    assert store(node.port, images) == [0] * len(images)
    for name, (_, why) in kinds.items():
        (entry,) = node.settled(name)
        assert entry["state"] == "skipped" and why in entry["reason"]
    assert not archive.series_of(images)


def test_a_damaged_series_fails_alone_and_is_mended_by_sending_it_again(node, archive):
    good = series("beside damage")
    bad = series("damaged", study=good[0].StudyInstanceUID, SeriesNumber=7)
    spoilt = copy.deepcopy(bad)
    spoilt[1].PixelData = spoilt[1].PixelData[:100]
    store(node.port, [*spoilt, *good])
    (entry,) = node.settled("damaged")
    assert entry["state"] == "failed" and str(node.spool) not in entry["reason"]
    assert node.settled("beside damage")[0]["state"] == "sent" and not archive.series_of(bad)
    assert passed(node, bad)["state"] == "sent"


def test_a_worker_that_crashes_fails_its_series_alone(node, archive):
    passed(node, series("before crash"))
    children = psutil.Process(node.process.pid).children()
    (worker,) = (one for one in children if "spawn_main" in " ".join(one.cmdline()))
    worker.suspend()
    store(node.port, images := series("crash"))
    until(lambda: node.listed("crash")[0]["state"] == "working")
    worker.kill()
    (entry,) = node.settled("crash")
    assert entry["state"] == "failed" and "worker died" in entry["reason"]
    retry_series(node.config, entry["id"])
    assert node.settled("crash")[0]["state"] == "sent" and len(archive.series_of(images)) == 1


def test_a_result_to_discard_is_held_with_its_report(node, archive):
    images = series("too strong", size=96)
    for image in images:  # stripes that a wrong sigma wipes out
        pixels = image.pixel_array
        image.PixelData = (
            (pixels + 60 * (pixels > 200) * (np.arange(96) // 3 % 2)).astype("<u2").tobytes()
        )
    entry = passed(node, images)
    assert (entry["state"], entry["advice"]) == ("held", "discard")
    assert not archive.series_of(images)
    report, page = Path(entry["report"]), node.spool / "status.html"
    until(lambda: f'href="{report.relative_to(node.spool)}"' in page.read_text())
    (back,) = re.findall(r'<a href="([^"]+)">←', report.read_text())
    assert (report.parent / back).resolve() == page
    drop_series(node.config, entry["id"])
    assert node.listed("too strong")[0]["state"] == "skipped" and not report.exists()
    assert passed(node, images)["state"] == "held"
    release_series(node.config, entry["id"])
    assert node.settled("too strong")[0]["state"] == "sent" and archive.series_of(images)


def test_a_phantom_joins_the_history_and_gets_its_pdf(node, archive):
    tags = {"ProtocolName": "Weekly QA", "StudyDate": "20260302", "SeriesDate": "20260302"}
    images = series("flood", slices=1, size=128, PixelSpacing=[2, 2], StationName="MR1", **tags)
    entry = passed(node, images)
    assert (entry["state"], entry["verdict"]) == ("measured", "not judged")
    assert not archive.series_of(images)
    assert Path(entry["report"]).read_bytes().startswith(b"%PDF")
    (scan,) = mri_lra.phantom_qa(history=node.config.parent / "qa/history.sqlite").scans
    assert scan.date == "2026-03-02" and scan.snr == pytest.approx(30, rel=0.1)


@pytest.mark.filterwarnings("ignore:.*VR UI")
def test_no_header_text_becomes_a_path_or_markup(node, archive):
    before = set(node.config.parent.iterdir())
    tags = {"SeriesInstanceUID": "../../evil", "StudyInstanceUID": "../evil"}
    images = series("../<script>evil", **tags)
    images[0].SOPInstanceUID = "../../../evil"
    assert passed(node, images)["state"] == "sent"
    assert set(node.config.parent.iterdir()) == before and not list(node.spool.rglob("*evil*"))
    until(lambda: "&lt;script&gt;evil" in (node.spool / "status.html").read_text())


def test_the_spool_is_private_and_nothing_names_the_patient(node):
    entry = passed(node, series("private data"))
    assert stat.S_IMODE(node.spool.stat().st_mode) == 0o700
    until(lambda: "private data" in (node.spool / "status.html").read_text())
    listed = cli("node", "status", node.config, "--json").stdout
    assert json.loads(listed)["running"]
    files = (node.log, Path(entry["report"]), *node.spool.glob("[sj]*.*"))
    texts = [listed, cli("node", "status", node.config).stdout]
    texts += [file.read_text("latin-1") for file in files]
    assert not any(word in text for text in texts for word in (*PATIENT.values(), "Zyxwv"))


@pytest.mark.parametrize("how", ["cut off", "oversized"])
def test_a_series_that_lost_an_image_on_the_way_is_held(how, node, archive):
    images = series(how)
    last = copy.deepcopy(images[2])
    last.PixelData = bytes(3_000_000 if how == "oversized" else 900_000)
    association = associate(node.port, images)
    assert [association.send_c_store(image).Status for image in images[:2]] == [0, 0]
    association.acceptor.primitive.maximum_length_received = 16_384
    if how == "cut off":
        connection, sent = association.dul.socket, []
        send = connection.send
        connection.send = lambda data: (
            sent.append(send(data)) if len(sent) < 9 else connection.close()
        )
    assert "Status" not in association.send_c_store(last)
    (entry,) = node.settled(how)
    assert entry["state"] == "held" and "broke off" in entry["reason"]
    assert passed(node, images[2:])["state"] == "sent"
    assert [len(one) for one in archive.series_of(images)] == [3]


def test_a_series_whose_sender_aborts_is_held_until_it_is_heard_of_again(node, archive):
    images = series("aborted")
    association = associate(node.port, images)
    assert [association.send_c_store(image).Status for image in images] == [0] * 3
    association.abort()
    assert node.settled("aborted")[0]["state"] == "held"
    assert passed(node, images[:1])["state"] == "sent"


def test_echoes_on_an_open_association_do_not_hold_a_study_up(node):
    images = series("kept open")
    entity = AE()
    for sop_class in (uid.MRImageStorage, Verification):
        entity.add_requested_context(sop_class)
    association = entity.associate("127.0.0.1", node.port)
    for image in images:
        association.send_c_store(image)
    until(lambda: association.send_c_echo() and node.listed("kept open")[0]["state"] == "sent")
    association.release()


def test_the_parts_of_a_run_are_one_series(node, archive):
    study, run = uid.generate_uid(), []
    for part in range(3):
        tags = {"SeriesNumber": 18_001 + part, "AcquisitionNumber": part + 1}
        run += series("bold", 2, study=study, SoftwareVersions="syngo MR XA30", **tags)
    assert passed(node, run)["images"] == 6 and len(node.listed("bold")) == 1
    assert sorted(one[0].SeriesNumber for one in archive.series_of(run)) == [19_001, 19_002, 19_003]


def test_a_second_node_on_the_spool_is_refused(node):
    result = cli("node", "run", node.config)
    assert result.exit_code == 1 and "another node" in result.stderr
    assert passed(node, series("still served"))["state"] == "sent"


def test_of_several_transfer_syntaxes_it_takes_one_that_loses_nothing(node):
    entity = AE()
    offered = [uid.JPEGBaseline8Bit, uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian]
    entity.add_requested_context(uid.MRImageStorage, offered)
    association = entity.associate("127.0.0.1", node.port)
    assert association.accepted_contexts[0].transfer_syntax == [uid.ExplicitVRLittleEndian]
    association.release()


def test_a_stored_image_is_what_was_sent(node):
    (image,) = series("stored", slices=1, SOPClassUID=uid.CTImageStorage)
    before = set(node.spool.glob("images/*/*"))
    assert store(node.port, [image]) == [0]
    (file,) = set(node.spool.glob("images/*/*")) - before
    assert pydicom.dcmread(file) == image
