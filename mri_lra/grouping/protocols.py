"""The labels that scans share only if their SNR should be alike."""

from __future__ import annotations

import re
import unicodedata

from mri_lra.core.scan import Kind, Scan

_CONTRAST = re.compile(
    r"(?<![a-z])(flair|mp2?rage|t2star|t[12]w?(?!\d)|pdw?|dwi|dti|bold|swi|stir)(?![a-z])",
    re.IGNORECASE,
)


def protocol_label(scan: Scan, given: str | None, trait: str) -> str:
    """`given` replaces the header's name, and `trait` tells the stacks of one series apart."""
    facts = scan.acquisition
    name = given or facts.get("SeriesDescription") or facts.get("ProtocolName")
    echo, tesla = facts.get("EchoNumber"), facts.get("MagneticFieldStrength")
    trait = trait or (f"e{echo}" if isinstance(echo, int) and echo > 1 and not given else "")
    parts = (
        _tidy(name or "") or " ".join(_CONTRAST.findall(scan.name)).upper() or "unnamed",
        trait or ("" if scan.kind == Kind.MAGNITUDE else str(scan.kind)),
        f"{_nominal(tesla):g} T" if isinstance(tesla, int | float) and 0 < tesla < 100 else "",
        "×".join(f"{step:.2g}" for step in scan.spacing) + " mm",
    )
    return ", ".join(filter(None, parts))


def nearly_same(label: str, other: str) -> bool:
    """Whether two labels differ only in case, or in one voxel size, as when a slice is missing."""
    (name, _, size), (other_name, _, other_size) = (
        text.casefold().removesuffix(" mm").rpartition(", ") for text in (label, other)
    )
    steps, other_steps = size.split("×"), other_size.split("×")
    alike = sum(a == b for a, b in zip(steps, other_steps, strict=False))
    return name == other_name and alike >= 2


def _tidy(name: object) -> str:
    """Names that look the same must not split a protocol in two."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def _nominal(tesla: float) -> float:
    """Some 3 T scanners state their true field, 2.89 T."""
    return round(tesla * 2) / 2 if tesla >= 1 else round(tesla, 2)
