"""Send folders through a node with dcmtk, into Orthanc, and compare with ``mri-lra denoise``.

    python -m tests.node.real_peers FOLDER... [--syntax NAME...]

Orthanc listens on every address, so this runs in a network namespace that has only loopback.
Where the system gives no namespace, a pynetdicom archive stands in for Orthanc.
"""

import argparse
import http.client
import io
import itertools
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
import warnings
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path

import pydicom
from pydicom import uid

import mri_lra
from benchmarks.dicom_peers import BUSY, LOOPBACK, Archive, Node, free_port, until
from mri_lra.io import discover
from mri_lra.node import release_series
from tests.io import oracles

NEW_EACH_TIME = {
    *("SOPInstanceUID", "SeriesInstanceUID", "SeriesNumber"),
    *("InstanceCreationDate", "InstanceCreationTime", "ContributionDateTime"),
}
# The program that makes each syntax. dcmtk has none for JPEG 2000, which some folders come in.
SYNTAXES = {
    "stored": None,
    "implicit": ("dcmconv", "+ti"),
    "explicit": ("dcmconv", "+te"),
    "big": ("dcmconv", "+tb"),
    "deflated": ("dcmconv", "+td"),
    "rle": ("dcmcrle",),
    "jpeg": ("dcmcjpeg", "+e1"),
    "jpeg-ls": ("dcmcjpls",),
}
PROPOSALS = {
    uid.ImplicitVRLittleEndian: "-xi",
    uid.ExplicitVRLittleEndian: "-xe",
    uid.ExplicitVRBigEndian: "-xb",
    uid.DeflatedExplicitVRLittleEndian: "-xd",
    uid.RLELossless: "-xr",
    uid.JPEGLosslessSV1: "-xs",
    uid.JPEGLSLossless: "-xt",
    uid.JPEG2000Lossless: "-xv",
    uid.JPEG2000: "-xw",
}
UNSHARE = ["unshare", "--map-root-user", "--net"]
SET_FLAGS, UP = 0x8914, 1


def dcmtk(program, *arguments):
    """pynetdicom installs programs of the same names, so the search skips the environment."""
    command = [shutil.which(program, path=os.defpath), *map(str, arguments)]
    environment = {**os.environ, "TCP_NODELAY": "1"}
    return subprocess.run(command, capture_output=True, env=environment).returncode == 0


class Orthanc:
    def __init__(self, folder):
        self._folder, self._http, port = folder, free_port(), free_port()
        self.table = f'address = "{LOOPBACK}"\nport = {port}\nae_title = "ORTHANC"'
        settings = {"StorageDirectory": str(folder), "HttpPort": self._http, "DicomPort": port}
        self._fetched = {}
        folder.mkdir()
        (folder / "orthanc.json").write_text(json.dumps(settings))

    def start(self):
        command = [oracles.tool("Orthanc"), self._folder / "orthanc.json"]
        self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL)

        def answers():
            with suppress(ConnectionError):
                return self._ask("/system")

        until(answers)
        return self

    def stop(self):
        self._process.kill()
        self._process.wait()

    def _ask(self, path):
        connection = http.client.HTTPConnection(LOOPBACK, self._http, timeout=60)
        connection.request("GET", path)
        with connection.getresponse() as response:
            return response.read()

    @property
    def images(self):
        names = json.loads(self._ask("/instances"))
        for name in set(names) - self._fetched.keys():
            self._fetched[name] = pydicom.dcmread(io.BytesIO(self._ask(f"/instances/{name}/file")))
        return list(self._fetched.values())


def converted(source, folder, syntax):
    """Copies in the syntax, by the one that each has. A file that dcmtk cannot convert stays."""
    folder.mkdir()
    files = defaultdict(list)
    for number, path in enumerate(sorted(filter(Path.is_file, source.rglob("*")))):
        if "SOPInstanceUID" not in pydicom.dcmread(path, force=True, stop_before_pixels=True):
            continue
        copy = folder / f"{number}.dcm"
        if not (SYNTAXES[syntax] and dcmtk(*SYNTAXES[syntax], path, copy)):
            shutil.copyfile(path, copy)
        files[pydicom.filereader.read_file_meta_info(copy).TransferSyntaxUID].append(copy)
    return files


def faults_of(source, syntax, node, archive, folder):
    seen = {one["id"] for one in node.listed()}
    before = {image.SOPInstanceUID for image in archive.images}
    for own, files in converted(source, folder / "in", syntax).items():
        if not dcmtk("storescu", "-R", PROPOSALS[own], LOOPBACK, node.port, *files):
            yield f"storescu failed for {own.name}"
    held = [one for one in node.settled() if one["state"] == "held"]
    for entry in held:
        release_series(node.config, entry["id"])
    entries = [one for one in node.settled() if one["id"] not in seen]
    skipped = {one["reason"] for one in entries if one["state"] == "skipped"}
    states = dict(Counter(one["state"] for one in entries))
    print(source.name, syntax, states, *(one["reason"] for one in held), *skipped, sep=" | ")
    yield from (str(one) for one in entries if one["state"] in (*BUSY, "held", "failed"))

    mri_lra.denoise_file(folder / "in", folder / "out")
    planning = {f"{one['description']}_LRA" for one in entries if "localiser" in str(one["reason"])}
    expected = {path: pydicom.dcmread(path) for path in (folder / "out").iterdir()}
    expected = {k: one for k, one in expected.items() if one.SeriesDescription not in planning}
    count = len(expected)
    arrived = [image for image in archive.images if image.SOPInstanceUID not in before]
    for number, image in enumerate(arrived):
        # Comparing parses its elements, and pydicom would then write them with its own padding.
        errors = _validated(image, folder) if number < 2 else set()
        alike = [k for k, one in expected.items() if one.get("PixelData") == image.get("PixelData")]
        changes = {k: oracles.changed_elements(expected[k], image) - NEW_EACH_TIME for k in alike}
        twin = min(changes, key=lambda path: len(changes[path]), default=None)
        if twin is None or changes[twin]:
            yield f"series {image.SeriesNumber} differs in {changes.get(twin, 'its pixels')}"
        elif errors:
            old = _validated(pydicom.dcmread(folder / "in" / twin.name), folder)
            if new := errors - old:
                yield f"dciodvfy: {new}"
        expected.pop(twin, None)
    if len(arrived) != count:
        yield f"{len(arrived)} of {count} images arrived"


def _validated(image, folder):
    if image.file_meta.TransferSyntaxUID.is_deflated:  # which dciodvfy cannot read
        image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    image.save_as(folder / "validated.dcm")
    return oracles.validator_errors(folder / "validated.dcm")


def _batches(sources):
    """Excerpts of one series go to different nodes, or one would be late images of the other."""
    batches = [([], set()) for _ in sources]
    for source in sources:
        uids = {one.uid for one in discover(source).series}
        batch, taken = next(pair for pair in batches if not pair[1] & uids)
        batch.append(source)
        taken |= uids
    return [batch for batch, _ in batches if batch]


def run(sources, syntaxes, isolated):
    faults = []
    for syntax, batch in itertools.product(syntaxes, _batches(sources)):
        with ExitStack() as ending:
            folder = Path(ending.enter_context(tempfile.TemporaryDirectory()))
            archive = (Orthanc(folder / "orthanc") if isolated else Archive()).start()
            ending.callback(archive.stop)
            node = Node(folder, archive.table, "incomplete_seconds = 0", quiet=1).start()
            ending.callback(node.stop)
            assert dcmtk("echoscu", LOOPBACK, node.port)
            for source in batch:
                (work := folder / source.name).mkdir()
                found = dict.fromkeys(faults_of(source, syntax, node, archive, work))
                faults += [f"FAULT {source.name} {syntax}: {fault}" for fault in found]
    print(*faults, f"{len(faults)} faults, with {type(archive).__name__}", sep="\n")
    return not faults


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--syntax", nargs="+", choices=SYNTAXES, default=list(SYNTAXES))
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.isolated:
        import fcntl

        with socket.socket() as handle:
            fcntl.ioctl(handle, SET_FLAGS, struct.pack("16sH22x", b"lo", UP))
    elif shutil.which("unshare") and not subprocess.run([*UNSHARE, "true"]).returncode:
        os.execvp("unshare", [*UNSHARE, *sys.orig_argv, "--isolated"])
    warnings.simplefilter("ignore")
    sys.exit(not run(given.folders, given.syntax, given.isolated))


if __name__ == "__main__":
    main()
