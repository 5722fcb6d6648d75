"""Where results go. Delivering the same files again gives the same series, never a second one."""

from __future__ import annotations

import shutil
import socket
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pydicom
from pydicom.dataset import Dataset
from pydicom.filereader import read_file_meta_info
from pydicom.uid import UID, ExplicitVRLittleEndian, ImplicitVRLittleEndian
from pynetdicom import evt
from pynetdicom.status import STATUS_SUCCESS, STATUS_WARNING, code_to_category

from mri_lra.errors import InputError
from mri_lra.io.dicom.write import in_little_endian
from mri_lra.io.files.faults import parsing
from mri_lra.node.journal import Entry
from mri_lra.node.listener import application, make_responsive
from mri_lra.node.settings import Send
from mri_lra.node.spool import flush
from mri_lra.node.tls import client_context

_PLAIN = (ExplicitVRLittleEndian, ImplicitVRLittleEndian)
_ALREADY_STORED = 0x0111
_OUT_OF_RESOURCES = (*range(0xA700, 0xA800), 0x0213)
_Context = tuple[UID, UID]  # a SOP class and a transfer syntax


class SetbackError(Exception):
    """The destination cannot be reached, or has no room. That passes."""


class RefusalError(Exception):
    """The result was not taken. Another try cannot help if that is `lasting`."""

    def __init__(self, cause: str, lasting: bool) -> None:
        super().__init__(cause)
        self.lasting = lasting


@dataclass(frozen=True)
class Delivery:
    output: str | None = None
    warning: str | None = None


class Folder:
    """A folder for each study, in which each series appears whole or not at all."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __str__(self) -> str:
        return str(self.path)

    def hang_up(self) -> None:
        """A copy ends by itself."""

    def deliver(self, entry: Entry, files: Sequence[Path], wanted: Callable[[], bool]) -> Delivery:
        assert entry.work
        name = f"series-{entry.id}-{entry.work[:8]}"
        final = self.path / f"study-{entry.study[:12]}" / name
        partial = self.path / f".{name}.partial"
        try:
            if not final.exists():
                shutil.rmtree(partial, ignore_errors=True)
                partial.mkdir(parents=True)
                for number, file in enumerate(sorted(files, key=_image_number), 1):
                    if not wanted():
                        raise SetbackError
                    flush([Path(shutil.copyfile(file, partial / f"{number:05}.dcm"))])
                flush([partial])
                final.parent.mkdir(exist_ok=True)
                partial.rename(final)
            flush([final.parent, self.path])
        except OSError as error:
            raise SetbackError(f"{self.path} cannot be written ({error.strerror}).") from None
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        return Delivery(output=str(final))


def _image_number(file: Path) -> tuple[int, int]:
    """The spool's names are in no order, and a viewer that goes by names needs one."""
    keywords = ["SeriesNumber", "InstanceNumber"]
    with suppress(InputError), parsing(file, "the DICOM header"):
        dataset = pydicom.dcmread(file, stop_before_pixels=True, specific_tags=keywords)
        return int(dataset.get("SeriesNumber") or 0), int(dataset.get("InstanceNumber") or 0)
    return 0, 0


class Archive:
    """A receiver of C-STORE. Each series has an association of its own."""

    def __init__(self, settings: Send, own_title: str) -> None:
        self._settings, self._own_title = settings, own_title
        self._tls = client_context(settings)
        self._connection: socket.socket | None = None

    def __str__(self) -> str:
        return f"{self._settings.ae_title} at {self._settings.address}:{self._settings.port}"

    def hang_up(self) -> None:
        with suppress(OSError):
            if self._connection:
                self._connection.shutdown(socket.SHUT_RDWR)

    def deliver(self, entry: Entry, files: Sequence[Path], wanted: Callable[[], bool]) -> Delivery:
        try:
            kinds = {file: _context_of(file) for file in sorted(files, key=_image_number)}
            association = self._associate(set(kinds.values()))
            try:
                accepted = self._accepted(association, set(kinds.values()))
                # Whatever cannot be converted must show before the archive has half a series.
                for file in (file for file, kind in kinds.items() if _is_foreign(kind, accepted)):
                    _loaded(file, convert=True)
                statuses: list[int] = []
                for file, kind in kinds.items():
                    if not wanted():
                        raise SetbackError
                    dataset = _loaded(file, _is_foreign(kind, accepted))
                    statuses.append(self._store(association, dataset, len(statuses)))
            finally:
                association.release()
        except InputError as error:
            cause = f"an image cannot be encoded for {self}: {str(error).partition(': ')[2]}"
            raise RefusalError(cause, lasting=True) from None
        warned = [code for code in statuses if code_to_category(code) == STATUS_WARNING]
        text = f"The archive stored {len(warned)} of its images with the warning"
        return Delivery(warning=f"{text} 0x{warned[0]:04X}." if warned else None)

    def _associate(self, kinds: Collection[_Context]) -> Any:
        settings = self._settings
        entity = application(self._own_title, settings.idle_seconds)
        # One syntax in each context, so that the archive's own preference cannot cost us a better.
        proposed = {(kind, syntax) for kind, own in kinds for syntax in (own, *_PLAIN)}
        try:
            for sop_class, syntax in sorted(proposed):
                entity.add_requested_context(sop_class, syntax)
        except ValueError:
            raise RefusalError("its SOP classes are not valid.", lasting=True) from None
        try:
            return entity.associate(
                settings.address,
                settings.port,
                ae_title=settings.ae_title,
                tls_args=(self._tls, settings.address) if self._tls else None,
                evt_handlers=[(evt.EVT_CONN_OPEN, self._on_connection)],
            )
        except (OSError, UnicodeError):
            raise SetbackError(f"{self} cannot be found. Check [send] address.") from None

    def _on_connection(self, event: Any) -> None:
        self._connection = event.assoc.dul.socket.socket
        make_responsive(event.assoc.dul.socket.socket, self._settings.idle_seconds)

    def _accepted(self, association: Any, kinds: Collection[_Context]) -> set[_Context]:
        if association.is_rejected:
            why = association.acceptor.primitive.reason_str
            raise SetbackError(f"{self} rejects {self._own_title} ({why}). Ask its administrator.")
        if not (association.is_established or association.rejected_contexts):
            tls = ", or one end does not trust the other's certificate" if self._tls else ""
            raise SetbackError(f"{self} does not answer{tls}.")
        contexts = association.accepted_contexts
        accepted = {(one.abstract_syntax, one.transfer_syntax[0]) for one in contexts}
        for sop_class, own in kinds:
            if not any((sop_class, syntax) in accepted for syntax in (own, *_PLAIN)):
                cause = f"{self} does not accept {sop_class.name}. Have that enabled, and retry."
                raise RefusalError(cause, lasting=True)
        return accepted

    def _store(self, association: Any, dataset: Dataset, stored: int) -> int:
        try:
            with parsing("the result", "the DICOM file"):
                code = association.send_c_store(dataset).get("Status")
        except InputError:
            if association.is_established:
                raise
            code = None
        if code is None:
            raise SetbackError(f"{self} broke off after {stored} images.")
        if code in _OUT_OF_RESOURCES:
            raise SetbackError(f"{self} is out of resources (0x{code:04X}).")
        if code != _ALREADY_STORED and code_to_category(code) not in (
            STATUS_SUCCESS,
            STATUS_WARNING,
        ):
            # The archive's own comment is left out, since it may quote the header.
            cause = f"{self} took {stored} images, and refused the next with status 0x{code:04X}."
            raise RefusalError(f"{cause} See its log, and retry.", lasting=False)
        return int(code)


def _context_of(file: Path) -> _Context:
    with parsing("the result", "the DICOM file"):
        meta = read_file_meta_info(file)
        return meta.MediaStorageSOPClassUID, meta.TransferSyntaxUID


def _is_foreign(kind: _Context, accepted: Collection[_Context]) -> bool:
    """Whether it needs more than pynetdicom's change between explicit and implicit types."""
    return kind not in accepted and kind[1] not in _PLAIN


def _loaded(file: Path, convert: bool) -> Dataset:
    with parsing("the result", "the DICOM file"):
        dataset = pydicom.dcmread(file)
    return in_little_endian("the result", dataset) if convert else dataset
