"""The JSON, bval and bvec files that travel beside a volume."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.core.acquisition import LIST_KEYS, NUMBER_KEYS, TEXT_KEYS
from mri_lra.core.notice import Notice
from mri_lra.core.provenance import PROVENANCE_KEY, Provenance
from mri_lra.io.files import limits
from mri_lra.io.files.faults import parsing
from mri_lra.io.files.names import beside
from mri_lra.io.files.text import decoded, read_bounded

SUFFIXES = (".json", ".bval", ".bvec", ".bvals", ".bvecs")
_ROUNDING = {".bval": 1.0, ".bvec": 0.01}
_TYPE_KEYS = ("ImageType", "ImageTypeText", "ComplexImageComponent")
_KIND_ENTRY = re.compile(
    rf"""\b({"|".join(_TYPE_KEYS)}|Units)\W?\s*:\s*(?:\[([^][]*)\]|["']([^"']*)["'])"""
)


def find(volume: Path) -> list[Path]:
    return [path for suffix in SUFFIXES if (path := beside(volume, suffix)).is_file()]


def read(volume: Path) -> dict[str, bytes]:
    """The content of each sidecar of `volume`, by suffix."""
    with parsing(volume, "a sidecar"):
        return {path.suffix: read_file(path) for path in find(volume)}


def read_file(path: Path) -> bytes:
    content = read_bounded(path)
    if path.suffix == ".json":
        limits.require_nesting(path, decoded(content))
    return content


def fields(sidecars: Mapping[str, bytes]) -> dict[str, Any] | None:
    """The JSON sidecar's keys: empty if there is none, and None if it is not a JSON object."""
    try:
        parsed = json.loads(decoded(sidecars.get(".json", b"{}")), strict=False)
    except (ValueError, RecursionError):
        return None
    return parsed if isinstance(parsed, dict) else None


def salvaged(sidecars: Mapping[str, bytes]) -> dict[str, Any] | None:
    """The keys that say what an image holds, from a JSON sidecar that does not parse.

    None if they may be in a part that is lost.
    """
    text = decoded(sidecars[".json"])
    keys: dict[str, Any] = {}
    for key, listed, single in _KIND_ENTRY.findall(text):
        keys[key] = re.findall(r"\w[\w ]*", listed) if listed else single
    if "ImageType" in keys:
        return keys
    is_whole = limits.bracket_depths(text)[-1:] == [0]
    return keys if is_whole and "ImageType" not in text else None


def image_types(keys: Mapping[str, Any]) -> list[list[Any]]:
    """The DICOM terms for what the image holds, from each key in which converters put them."""
    values = filter(None, map(keys.get, _TYPE_KEYS))
    return [one if isinstance(one, list) else re.split(r"[\\,]", str(one)) for one in values]


def acquisition(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The acquisition parameters among a sidecar's keys, without blanks such as "n/a" or NaN.

    No other key is read, since it may name a patient, a date or a site.
    """
    found: dict[str, Any] = {}
    for key, value in keys.items():
        if key in TEXT_KEYS and value and isinstance(value, str | list):
            found[key] = value
        elif key in NUMBER_KEYS | LIST_KEYS:
            with suppress(TypeError, ValueError, OverflowError):
                several = key in LIST_KEYS and isinstance(value, list) and value
                found[key] = list(map(_number, value)) if several else _number(value)
    return found


def _number(value: Any) -> float:
    if not np.isfinite(number := float(value)):
        raise ValueError(number)
    return int(number) if number.is_integer() else number


def b_values(sidecars: Mapping[str, bytes]) -> dict[str, Any]:
    """The acquisition entry ``bvals``, if there is a readable table."""
    values = _numbers(sidecars, ".bval")
    return {"bvals": values} if values and np.isfinite(values).all() else {}


def same_gradients(first: Mapping[str, bytes], second: Mapping[str, bytes]) -> bool:
    """Whether two sets of sidecars hold one table, but for rounding."""
    for suffix, tolerance in _ROUNDING.items():
        ours, theirs = _numbers(first, suffix), _numbers(second, suffix)
        if len(ours) != len(theirs) or not np.allclose(ours, theirs, atol=tolerance):
            return False
    return True


def _numbers(sidecars: Mapping[str, bytes], suffix: str) -> list[float]:
    content = sidecars.get(suffix) or sidecars.get(f"{suffix}s", b"")
    try:
        return [float(word) for word in decoded(content).replace(",", " ").split()]
    except ValueError:
        return []


def doubts(sidecars: Mapping[str, bytes], volumes: int) -> Iterator[Notice]:
    """Say which sidecars do not fit a scan with this many volumes."""
    if fields(sidecars) is None:
        yield Notice.warning(
            "invalid-sidecar",
            "the JSON sidecar is not a valid JSON object; only its image type is read",
        )
    for suffix, content in sidecars.items():
        expected = volumes * (3 if suffix.startswith(".bvec") else 1)
        found = len(decoded(content).replace(",", " ").split())
        if suffix != ".json" and found != expected:
            yield (
                Notice.warning(
                    "sidecar-mismatch",
                    f"the {suffix} sidecar holds {found} numbers, but {volumes} volumes need "
                    f"{expected}; it is copied as it is",
                )
            )


def with_provenance(
    sidecars: Mapping[str, bytes], provenance: Provenance | None
) -> dict[str, bytes]:
    """The sidecars to write: verbatim, but for one more entry in the JSON."""
    keys = fields(sidecars)
    if provenance is None or keys is None or ".json" not in sidecars:
        return dict(sidecars)
    earlier = keys.get(PROVENANCE_KEY)
    runs = [
        run if isinstance(run, dict) else {"description": run}
        for run in (earlier if isinstance(earlier, list) else [])
    ]
    # A sidecar that is flat stays so when it is only converted.
    flat = provenance.flat or (bool(runs) and runs != earlier and not provenance.settings)
    runs.append(provenance.as_json())
    keys[PROVENANCE_KEY] = [str(run.get("description", "")) for run in runs] if flat else runs
    return {**sidecars, ".json": json_bytes(keys)}


def say_the_same(suffix: str, first: bytes, second: bytes) -> bool:
    """Whether two sidecars describe one scan, whatever was done to it."""
    keys = [fields({suffix: content}) if suffix == ".json" else None for content in (first, second)]
    if keys[0] is None or keys[1] is None:
        return first == second
    return keys[0] | {PROVENANCE_KEY: None} == keys[1] | {PROVENANCE_KEY: None}


def json_bytes(keys: Mapping[str, Any]) -> bytes:
    return (json.dumps(keys, indent=2, default=str) + "\n").encode()


def gradient_table(
    b_values: Sequence[float], directions: NDArray[np.float64], affine: NDArray[np.float64]
) -> dict[str, bytes]:
    """FSL's bval and bvec, from one RAS direction per volume.

    FSL's vectors follow the voxel axes, with x negated if the affine's determinant is positive.
    """
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    vectors = axes.T @ directions.T
    if np.linalg.det(axes) > 0:
        vectors[0] *= -1
    return {".bval": _rows([b_values]), ".bvec": _rows(np.round(vectors, 7) + 0.0)}


def _rows(table: Any) -> bytes:
    return "".join(" ".join(f"{value:g}" for value in row) + "\n" for row in table).encode()
