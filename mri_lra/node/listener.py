"""The receiving end: C-ECHO and C-STORE, within limits on who calls, how much and for how long."""

from __future__ import annotations

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pydicom.uid import UID
from pynetdicom import AE, _config, evt
from pynetdicom.dimse_messages import C_STORE_RQ
from pynetdicom.dsutils import encode_file_meta
from pynetdicom.pdu_primitives import A_RELEASE
from pynetdicom.sop_class import Verification  # type: ignore[attr-defined]
from pynetdicom.transport import RequestHandler, ThreadedAssociationServer

from mri_lra.errors import MriLraError
from mri_lra.io.dicom.files import LOSSY_SYNTAXES
from mri_lra.io.dicom.received import read_received
from mri_lra.io.dicom.write import IMPLEMENTATION_NAME, IMPLEMENTATION_UID
from mri_lra.node.intake import Arrival, Intake
from mri_lra.node.settings import Listen
from mri_lra.node.spool import Spool, new_name
from mri_lra.node.tls import server_context

_SUCCESS = 0x0000
_OUT_OF_RESOURCES = 0xA700
# Published (PS3.8 9.3.4): the result, the source and the reason of a rejection.
_UNKNOWN_CALLER = (1, 1, 3)
_UNKNOWN_CALLED = (1, 1, 7)
_TOO_BUSY = (2, 3, 2)
_PREAMBLE = bytes(128) + b"DICM"
_PDU_BYTES = 2**20  # chosen: large ones spare the work on each
_GREETING_SECONDS = 10  # chosen: for the TLS handshake, and again for the association's request
_MOST_GREETINGS = 200  # chosen: connections that have not yet said anything


def application(title: str, idle_seconds: float) -> AE:
    entity = AE(title)
    entity.implementation_class_uid = IMPLEMENTATION_UID
    entity.implementation_version_name = IMPLEMENTATION_NAME
    entity.network_timeout = entity.dimse_timeout = idle_seconds
    entity.acse_timeout = entity.connection_timeout = min(idle_seconds, _GREETING_SECONDS)
    return entity


def make_responsive(connection: socket.socket, idle_seconds: float) -> None:
    """pynetdicom's sockets would wait for ever on a peer that has stopped, and delay answers."""
    connection.settimeout(idle_seconds)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


class Listener:
    """`refused` is told, in words, of each caller or image that is turned away."""

    def __init__(
        self, settings: Listen, spool: Spool, intake: Intake, refused: Callable[[str], None]
    ) -> None:
        self.settings, self.spool, self.intake, self.refused = settings, spool, intake, refused
        self.tls = server_context(settings)
        self.transfers: set[_Transfer] = set()
        self.greetings = threading.BoundedSemaphore(_MOST_GREETINGS)

    def busy_studies(self, since: float) -> set[str]:
        """The studies whose next image may be on its way, as a large one is for a while."""
        return {one.study for one in tuple(self.transfers) if one.active_at > since}

    def open_transfers(self) -> int:
        """An association can die without telling, and must not keep its place for ever."""
        self.transfers -= {one for one in tuple(self.transfers) if not one.is_alive()}
        return len(self.transfers)

    @contextmanager
    def serving(self) -> Iterator[None]:
        with _any_storage_class():
            server = self._bound()
            threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
            try:
                yield
            finally:
                server.shutdown()
                for transfer in tuple(self.transfers):
                    transfer.hang_up()

    def _bound(self) -> _Server:
        settings = self.settings
        entity = application(settings.ae_title, settings.idle_seconds)
        entity.maximum_pdu_size = _PDU_BYTES
        entity.maximum_associations = _MOST_GREETINGS  # `_Transfer` counts the accepted ones
        entity.add_supported_context(Verification)
        try:
            server: Any = entity.make_server(
                (settings.address, settings.port),
                evt_handlers=[(evt.EVT_CONN_OPEN, lambda event: _Transfer(self, event.assoc))],
                server_class=_Server,
                request_handler=_Greeting,
            )
        except (OSError, UnicodeError) as error:
            raise MriLraError(
                f"[listen]: address {settings.address} and port {settings.port} cannot be used "
                f"({getattr(error, 'strerror', 'no valid name')}). Stop whatever uses that port, "
                "or change either key."
            ) from None
        server.listener = self
        entity._servers.append(server)  # as `start_server` does, which takes no server class
        return server


@contextmanager
def _any_storage_class() -> Iterator[None]:
    """Private classes are accepted only by a switch for the whole process."""
    before = _config.UNRESTRICTED_STORAGE_SERVICE, _config.LOG_HANDLER_LEVEL
    _config.UNRESTRICTED_STORAGE_SERVICE, _config.LOG_HANDLER_LEVEL = True, "none"
    try:
        yield
    finally:
        _config.UNRESTRICTED_STORAGE_SERVICE, _config.LOG_HANDLER_LEVEL = before


class _Server(ThreadedAssociationServer):
    daemon_threads = True
    request_queue_size = 128
    listener: Listener

    def verify_request(self, request: Any, client_address: Any) -> bool:
        host, allowed = client_address[0], self.listener.settings.allow
        if allowed and not any(sender.may_call_from(host) for sender in allowed):
            self.listener.refused(f"a call from {host}, which is not in allow")
            return False
        return self.listener.greetings.acquire(blocking=False)


class _Greeting(RequestHandler):
    """Wait for a caller's first words in its own thread, where its silence holds nobody up."""

    server: _Server

    def handle(self) -> None:
        listener = self.server.listener
        try:
            make_responsive(self.request, min(listener.settings.idle_seconds, _GREETING_SECONDS))
            if not self.request.recv(1, socket.MSG_PEEK):  # a check of the port
                self.request.close()
                return
            if listener.tls:
                self.request = listener.tls.wrap_socket(self.request, server_side=True)
        except OSError as error:
            self.request.close()
            cause = getattr(error, "reason", None) or "it said nothing"
            listener.refused(f"a call from {self.client_address[0]} ({cause})")
            return
        finally:
            listener.greetings.release()
        super().handle()


class _Transfer:
    """One association, from its request to its end."""

    def __init__(self, listener: Listener, association: Any) -> None:
        self._listener, self._association = listener, association
        self._connection: socket.socket = association.dul.socket.socket
        self._name, self._sender = new_name(), ""
        self._unanswered_bytes = 0
        self._storing = threading.Lock()
        self._last: tuple[Arrival, float] | None = None  # what was stored last, and when
        self.study, self.active_at = "", time.time()
        association.dul.socket.recv = self._receive
        association.dul.daemon = True
        association.bind(evt.EVT_REQUESTED, self._on_request)
        association.bind(evt.EVT_C_STORE, self._on_store)
        association.bind(evt.EVT_C_ECHO, self._on_echo)
        association.bind(evt.EVT_ACSE_RECV, self._on_control)
        for ending in (evt.EVT_CONN_CLOSE, evt.EVT_ABORTED, evt.EVT_RELEASED):
            association.bind(ending, self._on_end)

    def is_alive(self) -> bool:
        return bool(self._association.is_alive())

    def hang_up(self) -> None:
        """An image that is being stored is finished first."""
        with self._storing, suppress(OSError):
            self._last = None
            self._connection.shutdown(socket.SHUT_RDWR)

    def _receive(self, count: int) -> bytearray:
        """pynetdicom would read any length that a peer announces, and hold all of it in memory."""
        megabytes = self._listener.settings.max_instance_megabytes
        self._unanswered_bytes += count
        if count > 2 * _PDU_BYTES or (self._sender and self._unanswered_bytes > megabytes * 10**6):
            self._refuse(f"an object over max_instance_megabytes = {megabytes:g}, or a faulty PDU")
            raise ConnectionAbortedError
        content = bytearray(count)
        free = memoryview(content)
        while free and (size := self._connection.recv_into(free)):
            free = free[size:]
            if self._is_storing():  # an echo that keeps the line open is no news of the study
                self.active_at = time.time()
        return content[: count - len(free)] if free else content

    def _is_storing(self) -> bool:
        return isinstance(self._association.dimse.message, C_STORE_RQ)

    def _refuse(self, what: str) -> None:
        caller = " at ".join(filter(None, (self._sender, self._association.requestor.address)))
        self._listener.refused(f"from {caller}, {what}")

    def _on_request(self, _: evt.Event) -> None:
        listener, request = self._listener, self._association.requestor.primitive
        settings, host = listener.settings, self._association.requestor.address
        self._sender = request.calling_ae_title.strip()
        callers = [one.ae_title for one in settings.allow if one.may_call_from(host)]
        if settings.allow and self._sender not in callers:
            self._reject(_UNKNOWN_CALLER, "a call by an AE title that allow does not list for it")
        elif settings.allow and (called := request.called_ae_title.strip()) != settings.ae_title:
            self._reject(_UNKNOWN_CALLED, f"a call for {called}, which is not this node's ae_title")
        elif listener.open_transfers() >= settings.max_associations:
            self._reject(_TOO_BUSY, f"a call past max_associations = {settings.max_associations}")
        else:
            listener.transfers.add(self)
            self._unanswered_bytes = 0
            self._connection.settimeout(settings.idle_seconds)
            for context in request.presentation_context_definition_list:
                context.transfer_syntax.sort(key=_loss)  # the first is accepted

    def _reject(self, codes: tuple[int, int, int], why: str) -> None:
        self._refuse(why)
        self._association.acse.send_reject(*codes)
        self._association.kill()

    def _on_control(self, event: Any) -> None:
        if isinstance(event.primitive, A_RELEASE):  # the connection may close before the release
            self._last = None

    def _on_echo(self, _: evt.Event) -> int:
        self._unanswered_bytes = 0
        return _SUCCESS

    def _on_store(self, event: Any) -> int:
        self._unanswered_bytes = 0
        listener, content = self._listener, event.request.DataSet.getbuffer()
        uid = event.request.AffectedSOPInstanceUID
        arrival = self._arrival(content, event.context.transfer_syntax, uid)
        self.study = arrival.entry.study
        try:
            with self._storing:
                if not listener.spool.has_room(len(content)):
                    raise OSError(0, "the spool's disk is nearly full")
                meta = encode_file_meta(event.file_meta)
                listener.intake.store(arrival, (_PREAMBLE, meta, content))
                self._last = arrival, time.time()
        except (OSError, MriLraError) as error:
            self._refuse(f"an image: {getattr(error, 'strerror', error)}")
            self._expect(arrival)
            return _OUT_OF_RESOURCES
        return _SUCCESS

    def _on_end(self, _: evt.Event) -> None:
        last, self._last = self._last, None
        message, self._association.dimse.message = self._association.dimse.message, None
        if isinstance(message, C_STORE_RQ) and message.data_set:
            contexts = self._association.accepted_contexts
            uid = message.command_set.get("AffectedSOPInstanceUID", "")
            for context in (one for one in contexts if one.context_id == message.context_id):
                content = message.data_set.getbuffer()
                self._expect(self._arrival(content, context.transfer_syntax[0], uid))
        elif last and not self._has_idled(last[1]):
            with suppress(MriLraError):
                self._listener.intake.expect_more(*last)
        self._listener.transfers.discard(self)

    def _has_idled(self, since: float) -> bool:
        """Some senders keep their association open, and leave it to the receiver to end."""
        settings = self._listener.settings
        return time.time() - since >= min(settings.idle_seconds, settings.quiet_seconds)

    def _arrival(self, content: memoryview, syntax: UID, uid: str) -> Arrival:
        return Arrival.of(read_received(content, syntax), str(uid), self._sender, self._name)

    def _expect(self, arrival: Arrival) -> None:
        with suppress(MriLraError):  # the sender has been told of the failure in any case
            self._listener.intake.expect(arrival)


def _loss(syntax: UID) -> int:
    """How much a transfer syntax loses: nothing, the types of private elements, or pixels."""
    if not syntax.is_transfer_syntax or syntax in LOSSY_SYNTAXES:
        return 2
    return int(syntax.is_implicit_VR)
