import pytest

from benchmarks.dicom_peers import Archive, Node

RULES = """
[[rule]]
description = "*too strong*"
options = { sigma = 80 }
[[rule]]
description = "*[gentle]*"
sender = "scan?er"
options = { strength = 0.5 }
[[rule]]
description = "*gentle*"
action = "skip"
[[rule]]
protocol = "weekly qa"
action = "qa"
history = "qa/history.sqlite"
"""


@pytest.fixture(scope="module")
def archive():
    archive = Archive().start()
    yield archive
    archive.stop()


@pytest.fixture(scope="module")
def node(archive, tmp_path_factory):
    """One node for a module's tests, each of which sends studies of its own."""
    listen = "incomplete_seconds = 0.3\nmax_instance_megabytes = 1"
    node = Node(tmp_path_factory.mktemp("node"), archive.table, listen, rest=RULES, quiet=0.4)
    yield node.start()
    assert node.stop() == 0
    assert "Traceback" not in node.log.read_text()


@pytest.fixture
def started():
    """Start nodes and archives, which are ended with the test."""
    peers = []
    yield lambda peer: peers.append(peer) or peer.start()
    for peer in peers:
        peer.kill() if isinstance(peer, Node) else peer.stop()
