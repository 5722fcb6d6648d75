"""TLS 1.2 or later for either end of the node."""

from __future__ import annotations

import ssl
from collections.abc import Iterator
from contextlib import contextmanager

from mri_lra.errors import OptionError
from mri_lra.node.settings import Tls


def server_context(files: Tls) -> ssl.SSLContext | None:
    """None for plain TCP. With `trusted`, a client must show a certificate."""
    if not (files.certificate or files.private_key or files.trusted):
        return None
    if not files.certificate:
        raise OptionError("certificate is missing. TLS needs the node's own, as a PEM file.")
    context = _context(ssl.PROTOCOL_TLS_SERVER, files)
    context.verify_mode = ssl.CERT_REQUIRED if files.trusted else ssl.CERT_NONE
    return context


def client_context(files: Tls) -> ssl.SSLContext | None:
    """None for plain TCP. The archive's certificate must name the address that is called."""
    if not (files.certificate or files.private_key or files.trusted):
        return None
    if not files.trusted:
        raise OptionError("trusted is missing. TLS needs the authority that signed the archive's.")
    if files.private_key and not files.certificate:
        raise OptionError("certificate is missing. Give the one that belongs to private_key.")
    return _context(ssl.PROTOCOL_TLS_CLIENT, files)


def _context(protocol: ssl._SSLMethod, files: Tls) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if files.certificate:
        with _loading("certificate or private_key", "a matching pair, with no password on the key"):
            # Without a password, OpenSSL would ask for one at a terminal that nobody watches.
            context.load_cert_chain(files.certificate, files.private_key, password="")
    if files.trusted:
        with _loading("trusted", "the certificates of authorities"):
            context.load_verify_locations(files.trusted)
    return context


@contextmanager
def _loading(keys: str, wanted: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "it is not valid" if isinstance(error, ssl.SSLError) else error.strerror
        raise OptionError(f"{keys} cannot be loaded ({cause}). Give {wanted}, in PEM.") from None
