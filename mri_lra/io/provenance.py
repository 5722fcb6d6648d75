"""The line that every output carries to say what was done to it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mri_lra._version import __version__

KEY = "mri_lra"
SCHEMA_VERSION = 1
_DENOISED = "Denoised by mri-lra"


@dataclass(frozen=True)
class Provenance:
    """The settings of a run. `denoised` is False for a conversion that changed no voxel."""

    settings: Mapping[str, Any]
    denoised: bool = True

    @property
    def line(self) -> str:
        """One line of ASCII, which any header can hold."""
        opening = _DENOISED if self.denoised else "Written by mri-lra"
        settings = " ".join(f"{name}={_short(value)}" for name, value in self.settings.items())
        line = f"{opening} {__version__}: {settings}"
        return "".join(c if " " <= c <= "~" and c != "\\" else "?" for c in line)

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


def says_denoised(text: object) -> bool:
    """Whether a header's text holds the line of a run that changed voxels."""
    return _DENOISED in str(text)


def _short(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value).replace(" ", "")
