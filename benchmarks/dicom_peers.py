"""A node in a process of its own, with senders and an archive, all on loopback."""

from __future__ import annotations

import socket
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pynetdicom import AE, ALL_TRANSFER_SYNTAXES, evt

from mri_lra.node import node_status

LOOPBACK = "127.0.0.1"
PATIENT = {"PatientName": "Zyxwv^Utsrq", "PatientID": "QQ7654321", "PatientBirthDate": "19310729"}
BUSY = ("receiving", "waiting", "working", "sending")


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as probe:
        return probe.getsockname()[1]


def until(condition: Callable[[], Any], seconds: float = 180) -> Any:
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError("it never happened")
        time.sleep(0.05)
    return found


def series(
    description: str = "t1", slices: int = 3, size: int = 48, study: str = "", **tags: Any
) -> list[Dataset]:
    """The images of a disc with Rician noise, under new UIDs."""
    x, y = np.ogrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    noise = np.random.default_rng(slices).normal(0, 10, (2, slices, size, size))
    voxels = np.hypot(300 * (x**2 + y**2 < 0.45) + noise[0], noise[1])
    shared = {
        **PATIENT,
        "SOPClassUID": uid.MRImageStorage,
        "StudyInstanceUID": study or uid.generate_uid(),
        "SeriesInstanceUID": uid.generate_uid(),
        "Modality": "MR",
        "SeriesNumber": 3,
        "SeriesDescription": description,
        "ImageType": ["ORIGINAL", "PRIMARY", "M", "ND"],
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [4, 4],
        "SliceThickness": 4,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        **{"Rows": size, "Columns": size, "BitsAllocated": 16, "BitsStored": 12, "HighBit": 11},
        "PixelRepresentation": 0,
    }
    images = []
    for index, pixels in enumerate(voxels):
        image = Dataset()
        own = {"InstanceNumber": index + 1, "ImagePositionPatient": [0, 0, 4 * index]}
        image.update({**shared, **own, "SOPInstanceUID": uid.generate_uid(), **tags})
        image.add_new("PixelData", "OW", np.rint(pixels).astype("<u2").tobytes())
        image.file_meta = FileMetaDataset()
        image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        images.append(image)
    return images


def associate(port: int, images: Iterable[Dataset], title: str = "SCANNER", **options: Any) -> Any:
    entity = AE(title)
    entity.acse_timeout = entity.dimse_timeout = entity.network_timeout = 30
    for context in {(one.SOPClassUID, one.file_meta.TransferSyntaxUID) for one in images}:
        entity.add_requested_context(*context)
    handlers = [(evt.EVT_CONN_OPEN, _without_delay)]
    options = {"ae_title": "MRI_LRA", "evt_handlers": handlers, **options}
    return entity.associate(LOOPBACK, port, **options)


def _without_delay(event: Any) -> None:
    event.assoc.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def store(port: int, images: Sequence[Dataset], **options: Any) -> list[int]:
    """The status of each image that was answered before the association ended."""
    association, statuses = associate(port, images, **options), []
    try:
        for image in images:
            if (status := association.send_c_store(image).get("Status")) is None:
                break
            statuses.append(status)
    except RuntimeError:  # it has ended
        pass
    association.release()
    return statuses


class Archive:
    """It keeps every image that it is sent. `answer` gives the status for each."""

    def __init__(self, syntaxes: Sequence[str] = ALL_TRANSFER_SYNTAXES, tls: Any = None) -> None:
        self.port, self._syntaxes, self._tls = free_port(), list(syntaxes), tls
        self.classes = [uid.MRImageStorage, uid.EnhancedMRImageStorage]
        self.answer: Callable[[Any], int] = lambda event: 0
        self.images: list[Dataset] = []
        self._entity: AE | None = None

    @property
    def table(self) -> str:
        return f'address = "{LOOPBACK}"\nport = {self.port}\nae_title = "PACS"'

    def start(self) -> Archive:
        self._entity = AE("PACS")
        for sop_class in self.classes:
            self._entity.add_supported_context(sop_class, self._syntaxes)
        handlers: Any = [(evt.EVT_C_STORE, self._store), (evt.EVT_CONN_OPEN, _without_delay)]
        address = (LOOPBACK, self.port)
        self._entity.start_server(address, False, self._tls, evt_handlers=handlers)
        return self

    def stop(self) -> None:
        if self._entity:
            self._entity.shutdown()

    def _store(self, event: Any) -> int:
        image = event.dataset
        image.file_meta = event.file_meta
        status = self.answer(event)
        if status == 0 or status >> 12 == 0xB:
            self.images.append(image)
        return status

    def series_of(self, source: Sequence[Dataset]) -> list[list[Dataset]]:
        """The series that were derived from these images, each with its images once, in order."""
        sources, found = {one.SOPInstanceUID for one in source}, defaultdict(dict)
        for image in list(self.images):
            references = image.get("SourceImageSequence") or ()
            if any(item.ReferencedSOPInstanceUID in sources for item in references):
                found[image.SeriesInstanceUID][image.SOPInstanceUID] = image
        return [sorted(one.values(), key=lambda x: x.InstanceNumber) for one in found.values()]


class Node:
    """``mri-lra node run`` on a configuration whose tables are given as TOML text."""

    def __init__(
        self,
        folder: Path,
        send: str = 'folder = "results"',
        listen: str = "",
        top: str = "",
        rest: str = "",
        quiet: float = 0.5,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.port, self.spool = free_port(), folder / "spool"
        self.config, self.log = folder / "node.toml", folder / "node.log"
        self.config.write_text(
            f"{top}\n[listen]\nport = {self.port}\nquiet_seconds = {quiet}\n{listen}\n"
            f"[send]\nretry_seconds = 0.1\n{send}\n{rest}"
        )
        self.process: subprocess.Popen[bytes]

    def start(self) -> Node:
        def starts() -> int:
            return self.log.read_text().count("Listening")

        command = [sys.executable, "-m", "mri_lra", "node", "run", str(self.config)]
        with self.log.open("a") as log:
            before = starts()
            self.process = subprocess.Popen(command, stderr=log)
        until(lambda: starts() > before or self.process.poll() is not None)
        if self.process.poll() is not None:
            raise RuntimeError(self.log.read_text())
        return self

    def stop(self) -> int:
        self.process.terminate()
        return self.process.wait(60)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def listed(self, description: str | None = None) -> list[Any]:
        found = sorted(node_status(self.config).series, key=lambda one: one["id"])
        return [one for one in found if description in (None, one["description"])]

    def settled(self, description: str | None = None, seconds: float = 180) -> list[Any]:
        """The series with this description, once none of them is on its way any more."""

        def found() -> list[Any]:
            listed = self.listed(description)
            return [] if any(one["state"] in BUSY for one in listed) else listed

        return until(found, seconds)
