"""The account of one denoising run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra._version import __version__
from mri_lra.core.formatting import with_labels
from mri_lra.core.notebook import card, dataframe, facts_table
from mri_lra.core.notice import Notice, keep_as_view
from mri_lra.denoising.paragraph import methods_paragraph
from mri_lra.noise.model import NoiseModel, noise_columns, noise_text
from mri_lra.options import OPTIONS


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """What was done to one stack.

    Attributes
    ----------
    name
        The stack's name.
    method, settings
        The method, and every setting that it ran with.
    mode, mode_reason
        ``"slice"`` or ``"volume"``, and why.
    volumes, volumes_reason
        ``"joint"`` or ``"separate"``: how the volumes of a series were denoised, and why. The
        reason is empty if the stack has one volume.
    noise_volumes
        How many volumes at the end held noise alone, and were left unchanged.
    phase_used
        Whether a magnitude was denoised with its phase, or a real part with its imaginary part.
    denoised_with
        The names of the related stacks, such as other echoes, that shared its noise model.
    slice_axis
        The axis along which the slices were taken to be stacked.
    noise
        The noise model that was used.
    bias_corrected
        Whether the upward bias of magnitude noise was removed.
    details_restored
        How many small structures the detail guard gave back; None if it was off.
    detail_places
        Where those structures are: one row of indices ``(x, y, slice, volume)`` for each.
    strength
        The fraction of the removed noise that was taken out.
    warnings, notices
        What deserves a look, as plain text and with its codes.
    options
        The values of the options that no other attribute accounts for, and the strength.
    seconds, stage_seconds
        The time taken, without reading and writing: in all, and by stage.
    output
        Where the result was written, if it was.
    verdict, advice, advice_reason, advice_action
        What became of its detail; ``"use"``, ``"inspect"`` or ``"discard"``; why; and what to do.
        They are None unless a check or a report was asked for.
    """

    name: str
    method: str
    settings: Mapping[str, Any]
    mode: str
    mode_reason: str
    slice_axis: int
    noise: NoiseModel
    bias_corrected: bool
    details_restored: int | None
    warnings: tuple[str, ...]
    seconds: float
    stage_seconds: Mapping[str, float]
    output: Path | None = None
    strength: float = 1.0
    detail_places: NDArray[np.intp] = field(
        default_factory=lambda: np.empty((0, 4), np.intp), repr=False
    )
    volumes: str = "separate"
    volumes_reason: str = ""
    noise_volumes: int = 0
    phase_used: bool = False
    denoised_with: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    verdict: str | None = None
    advice: str | None = None
    advice_reason: str | None = None
    advice_action: str | None = None
    notices: tuple[Notice, ...] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        keep_as_view(self, "warnings")

    @property
    def methods_paragraph(self) -> str:
        """What was done, with the version and citations, in words fit for a paper."""
        return methods_paragraph(self.summary(), self.noise)

    def summary(self) -> dict[str, Any]:
        """The record as JSON values."""
        return {
            "name": self.name,
            "version": __version__,
            "method": self.method,
            "settings": dict(self.settings),
            "mode": self.mode,
            "mode_reason": self.mode_reason,
            "volumes": self.volumes,
            "volumes_reason": self.volumes_reason,
            "noise_volumes": self.noise_volumes,
            "phase_used": self.phase_used,
            "denoised_with": list(self.denoised_with),
            "slice_axis": self.slice_axis,
            "noise": self.noise.summary(),
            "bias_corrected": self.bias_corrected,
            "details_restored": self.details_restored,
            "strength": self.strength,
            "options": dict(self.options),
            "doubts": list(self.noise.doubts),
            "warnings": list(self.warnings),
            "notices": [notice.summary() for notice in self.notices],
            "seconds": round(self.seconds, 3),
            "output": None if self.output is None else str(self.output),
            "verdict": self.verdict,
            "advice": self.advice,
            "advice_reason": self.advice_reason,
            "advice_action": self.advice_action,
        }

    def to_dataframe(self) -> Any:
        """The record as a pandas DataFrame of one row, with a column for each noise figure."""
        row = {key: v for key, v in self.summary().items() if not isinstance(v, dict | list)}
        row["denoised_with"] = " ".join(self.denoised_with)
        row |= self.options
        return dataframe([row | noise_columns(self.noise) | {"warnings": "; ".join(self.warnings)}])

    def __repr__(self) -> str:
        count = len(self.warnings)
        warnings = f", {count} warning{'s' * (count > 1)}" if count else ""
        done = f"{self.method}, {self.mode} mode, {noise_text(self.noise)}"
        return f"<Record {self.name!r}: {done}{warnings}>"

    def _repr_html_(self) -> str:
        facts = {
            "Advice": self.advice and f"{self.advice}. {self.advice_reason} {self.advice_action}",
            "Method": self.method,
            "Mode": f"{self.mode} ({self.mode_reason})" if self.mode_reason else self.mode,
            "Volumes": self.volumes_reason and f"{self.volumes} ({self.volumes_reason})",
            "Denoised with": ", ".join((*self.denoised_with, *["the phase"] * self.phase_used)),
            "Noise": noise_text(self.noise),
            "Noise floor": "removed" if self.bias_corrected else "",
            **dict(with_labels(self.options)),
            "Details restored": self.details_restored,
            "Time": f"{self.seconds:.1f} s",
        }
        return card(f"Record of {self.name}", facts_table(facts), remarks=self.warnings)


def provenance_settings(record: Record, masked: bool) -> dict[str, Any]:
    """What each output says about the run that made it."""
    return {
        "method": record.method,
        "mode": record.mode,
        **({"volumes": record.volumes} if record.volumes_reason else {}),
        **({"phase": True} if record.phase_used else {}),
        "slice_axis": int(record.slice_axis),
        "sigma": float(record.noise.sigma),
        "noise": record.noise.distribution,
        "coils": float(record.noise.coils),
        "bias_correction": bool(record.bias_corrected),
        **record.options,
        "mask": masked,
        **record.settings,
    }


def setting_facts(record: Record) -> list[tuple[str, str]]:
    """The same for a report, which lists the noise model apart."""
    settings = provenance_settings(record, False)
    for name in ("slice_axis", "sigma", "noise", "coils", "mask"):
        del settings[name]
    restored = (
        {} if record.details_restored is None else {"details_restored": record.details_restored}
    )
    return with_labels(settings | restored)


def summary_lines(record: Record) -> dict[str, str]:
    """The few lines that the terminal has room for, by topic."""
    reason = f" ({record.mode_reason})" if record.mode_reason else ""
    series = [f"{record.volumes} ({record.volumes_reason})"] if record.volumes_reason else []
    if others := record.denoised_with:
        shared = "with" if record.volumes == "joint" else "under one noise model with"
        series.append(f"{shared} {f'{len(others)} related stacks' if others[1:] else others[0]}")
    if record.phase_used:
        series.append("with the phase")
    if record.noise_volumes:
        series.append(f"{record.noise_volumes} of noise alone left unchanged")
    changed = {name: v for name, v in record.options.items() if v != OPTIONS[name].default}
    lines = {
        "advice": record.advice,
        "why": record.advice_reason,
        "next": record.advice_action,
        "method": f"{record.method}, {record.mode} mode{reason}",
        "volumes": ", ".join(series),
        "options": ", ".join(f"{label.lower()} {text}" for label, text in with_labels(changed)),
        "noise": noise_text(record.noise),
        "time": f"{record.seconds:.1f} s",
        "wrote": str(record.output or ""),
    }
    return {topic: text for topic, text in lines.items() if text}
