"""The line that every output carries to say what was done to it."""

from __future__ import annotations

import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mri_lra._version import __version__

PROVENANCE_KEY = "mri_lra"
SCHEMA_VERSION = 1
_DENOISED = "Denoised by mri-lra"
_WRITTEN = "Written by mri-lra"
_LINE_CHARACTERS = r"A-Za-z0-9_ .,:=+()?-"


@dataclass(frozen=True)
class Provenance:
    """The settings of a run.

    `denoised` is False for a conversion that changed no voxel. That passes on `inherited`, the
    line of the run that denoised its input, if there was one. `copied` has a mark for each
    sidecar that was written with the output, by which a later run knows it from a user's own.
    `flat` asks for the line alone in a JSON sidecar.
    """

    settings: Mapping[str, Any]
    denoised: bool = True
    inherited: str = ""
    copied: tuple[str, ...] = ()
    flat: bool = False

    @property
    def line(self) -> str:
        """One line of ASCII, which any header can hold."""
        done = self._done()
        return " ".join([done, *(mark for mark in self.copied if mark not in done)])

    def _done(self) -> str:
        if not self.denoised:
            cause = "strength" if self.settings.get("strength") == 0 else "sigma"
            unchanged = f": {cause}=0" if self.settings else ""
            return self.inherited or f"{_WRITTEN} {__version__}{unchanged}"
        settings = " ".join(f"{name}={_short(value)}" for name, value in self.settings.items())
        return re.sub(f"[^{_LINE_CHARACTERS}]", "?", f"{_DENOISED} {__version__}: {settings}")

    def after(self, earlier: object) -> str:
        """The line, appended to what a header already said."""
        return f"{earlier}; {self.line}" if earlier else self.line

    def as_json(self) -> dict[str, Any]:
        return {
            "schema_version": SCHEMA_VERSION,
            "version": __version__,
            "description": self.line,
            "settings": dict(self.settings),
        }


def denoising_line(text: object) -> str:
    """The last line in a header's text that tells of denoising; empty if there is none."""
    return ["", *re.findall(f"{_DENOISED}[{_LINE_CHARACTERS}]*", str(text))][-1].rstrip()


def sidecar_mark(suffix: str, content: bytes) -> str:
    return f"{suffix.lstrip('.')}={zlib.crc32(content):08x}"


def _short(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value).replace(" ", "")


def has_own_line(text: object) -> bool:
    """Whether a header's text says that this package wrote the file, denoised or not."""
    return _DENOISED in str(text) or _WRITTEN in str(text)
