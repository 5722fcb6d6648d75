"""Nodes that are killed, starved or called by the wrong peers."""

import socket
import ssl
import struct
import subprocess
import sys

import psutil
import pydicom
import pytest
import trustme

from benchmarks.dicom_peers import (
    LOOPBACK,
    Archive,
    Node,
    associate,
    free_port,
    series,
    store,
    until,
)
from mri_lra.node import node_status
from tests.cohort.scans import cli


def test_a_killed_node_keeps_what_it_acknowledged_and_never_sends_two_halves(started, tmp_path):
    archive, images = started(Archive()), series(slices=4)
    node = Node(tmp_path, archive.table)
    assert store(started(node).port, images) == [0] * 4
    node.kill()
    status = cli("node", "status", node.config)
    assert status.exit_code == 1 and "not running" in status.stdout

    node.start()
    until(lambda: node.listed()[0]["state"] == "working")
    children = psutil.Process(node.process.pid)
    children = until(children.children)
    node.kill()
    until(lambda: not any(map(_is_alive, children)))

    def kill_halfway(event):
        if len(archive.images) == 2 and node.process.poll() is None:
            node.kill()
        return 0

    archive.answer = kill_halfway
    node.start().process.wait()
    until(lambda: len(archive.images) == 3)
    assert node.start().settled()[0]["state"] == "sent"
    assert [len(one) for one in archive.series_of(images)] == [4] and len(archive.images) == 7
    assert cli("node", "status", node.config).exit_code == 0
    until(lambda: len(list(node.spool.glob("work/*"))) == 1)


def _is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_sigterm_puts_the_work_back_and_a_hang_fails_only_its_series(started, tmp_path):
    node = started(Node(tmp_path, top="work_minutes = 0.002"))
    store(node.port, series())
    assert "work_minutes" in node.settled()[0]["reason"] and node.process.poll() is None
    assert node.stop() == 0

    node = started(Node(tmp_path))
    store(node.port, series("second"))
    until(lambda: node.listed("second")[0]["state"] == "working")
    waiting = associate(node.port, series())
    assert node.stop() == 0 and until(lambda: not waiting.is_established)
    assert node.listed("second")[0]["state"] == "waiting"
    assert "Stopped</b>" in (node.spool / "status.html").read_text()


def test_a_full_disk_is_refused_before_it_fills(started, tmp_path):
    node = started(Node(tmp_path, top="reserve_megabytes = 1_000_000_000"))
    assert store(node.port, series()) == [0xA700] * 3
    status = node_status(node.config)
    assert not status.series and "nearly full" in status.problems[0]


def test_only_listed_senders_get_in_and_bad_ones_hold_nobody_up(started, tmp_path):
    allow = 'allow = ["SCANNER", {ae_title = "ELSEWHERE", address = "127.0.0.2"}]'
    node = started(Node(tmp_path, listen=f"{allow}\nmax_associations = 2", quiet=60))
    images = series()
    for wrong in ({"title": "STRANGER"}, {"title": "ELSEWHERE"}, {"ae_title": "OTHER"}):
        assert associate(node.port, images, **wrong).is_rejected
    silent = [socket.create_connection((LOOPBACK, node.port)) for _ in range(20)]
    for opening in (b"GET / HTTP/1.1\r\n\r\n", struct.pack(">BBL", 1, 0, 2**32 - 1)):
        with socket.create_connection((LOOPBACK, node.port), 30) as connection:
            connection.sendall(opening)
            while connection.recv(100):  # until the node hangs up
                pass
    assert store(node.port, images) == [0] * 3
    held = [until(lambda: _accepted(node.port, images)) for _ in range(2)]
    assert associate(node.port, images).is_rejected
    for peer in held:
        peer.release()
    for connection in silent:
        connection.close()
    assert [one["images"] for one in node.listed()] == [3]
    assert "STRANGER" in node.log.read_text() and "Traceback" not in node.log.read_text()
    until(lambda: node_status(node.config).warnings)


def _accepted(port, images):
    association = associate(port, images)
    return association.is_established and association


def test_idle_and_stalled_peers_are_dropped(started, tmp_path):
    node = started(Node(tmp_path, listen="idle_seconds = 0.5\nmax_associations = 2"))
    idle, stalled = (associate(node.port, series()) for _ in range(2))
    stalled.dul.socket.send(struct.pack(">BBL", 4, 0, 1000) + bytes(10))
    until(lambda: not (idle.is_established or stalled.is_established), 20)
    until(lambda: _accepted(node.port, series())).release()


def test_tls_with_client_certificates_on_both_ends(started, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "authority.crt")
    own = authority.issue_cert(LOOPBACK)
    own.cert_chain_pems[0].write_to_path(tmp_path / "node.crt")
    own.private_key_pem.write_to_path(tmp_path / "node.key")
    files = 'certificate = "node.crt"\nprivate_key = "node.key"\ntrusted = "authority.crt"'

    def context(protocol, signer):
        context = ssl.SSLContext(protocol)
        context.verify_mode = ssl.CERT_REQUIRED
        authority.configure_trust(context)
        if signer:
            signer.issue_cert(LOOPBACK).configure_cert(context)
        return context

    impostor = Archive(tls=context(ssl.PROTOCOL_TLS_SERVER, trustme.CA()))
    archive = Archive(tls=context(ssl.PROTOCOL_TLS_SERVER, authority))
    archive.port, images = started(impostor).port, series()
    node = started(Node(tmp_path, f"{archive.table}\n{files}", files))
    with socket.create_connection((LOOPBACK, node.port)) as stalled:
        stalled.sendall(b"\x16")
        assert store(node.port, images) == []
        for signer, expected in ((None, []), (trustme.CA(), []), (authority, [0] * 3)):
            tls = context(ssl.PROTOCOL_TLS_CLIENT, signer), LOOPBACK
            assert store(node.port, images, tls_args=tls) == expected
    until(lambda: "certificate" in (node.listed()[0]["reason"] or ""))
    impostor.stop()
    started(archive)
    assert node.settled()[0]["state"] == "sent"
    assert archive.series_of(images) and not impostor.images


def test_it_denoises_on_dask_and_waits_for_workers(started, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": LOOPBACK, "protocol": "tcp", "dashboard_address": None, "processes": False}
    with distributed.LocalCluster(n_workers=0, scheduler_port=free_port(), **options) as cluster:
        node = started(Node(tmp_path, top=f'scheduler = "{cluster.scheduler_address}"'))
        store(node.port, images := series())
        until(lambda: "no workers" in (node.listed()[0]["reason"] or ""))
        cluster.scale(1)
        assert node.settled()[0]["state"] == "sent"
    results = [pydicom.dcmread(path) for path in sorted(tmp_path.glob("results/*/*/*"))]
    references = [one.SourceImageSequence[0].ReferencedSOPInstanceUID for one in results]
    assert references == [one.SOPInstanceUID for one in images]


def test_status_needs_neither_the_denoiser_nor_pynetdicom():
    code = "import sys, mri_lra.cli, mri_lra.node.status; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "mri_lra.node.status" in modules and not {"numba", "pynetdicom"} & set(modules.split())
