"""What a report says about a scan. It never names a folder, since folders often name patients."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, cast

import numpy as np

from mri_lra.core.formatting import figure, value_text
from mri_lra.core.scan import Scan
from mri_lra.noise.model import NoiseModel

Facts = list[tuple[str, str]]

# Only these keys are shown, since a sidecar may hold anything. Values: factor and unit.
_PARAMETERS: dict[str, tuple[float, str]] = {
    **dict.fromkeys(("SeriesDescription", "SeriesNumber", "ProtocolName"), (1, "")),
    **dict.fromkeys(("Manufacturer", "ManufacturersModelName", "ReceiveCoilName"), (1, "")),
    "MagneticFieldStrength": (1, "T"),
    **dict.fromkeys(("ScanningSequence", "SequenceName", "MRAcquisitionType"), (1, "")),
    **dict.fromkeys(("RepetitionTime", "EchoTime", "InversionTime"), (1000, "ms")),
    "RepetitionTimeExcitation": (1000, "ms"),
    "FlipAngle": (1, "°"),
    "PixelBandwidth": (1, "Hz"),
    **dict.fromkeys(("NumberOfAverages", "EchoTrainLength", "PartialFourier"), (1, "")),
    **dict.fromkeys(("ParallelAcquisitionTechnique", "ParallelReductionFactorInPlane"), (1, "")),
    **dict.fromkeys(("ParallelReductionFactorOutOfPlane", "MultibandAccelerationFactor"), (1, "")),
    **dict.fromkeys(("PhaseEncodingDirection", "PhaseEncodingAxis", "ImageType"), (1, "")),
}
_LABELS = {"ManufacturersModelName": "Model", "MRAcquisitionType": "Acquisition type"}
_NAMED = 3


def acquisition_facts(scan: Scan) -> Facts:
    facts = [
        ("Matrix", " × ".join(map(str, scan.data.shape))),
        ("Voxel spacing", " × ".join(f"{step:.3g}" for step in scan.spacing) + " mm"),
        ("Component", scan.kind.value),
    ]
    if scan.slice_thickness:
        facts.append(("Slice thickness", f"{scan.slice_thickness:.3g} mm"))
    for key, (factor, unit) in _PARAMETERS.items():
        if (value := scan.acquisition.get(key)) not in (None, "", [], ()):
            scaled = value if factor == 1 else np.multiply(cast(Any, value), factor).tolist()
            label = _LABELS.get(key) or re.sub(r"(?<=[a-z])(?=[A-Z])", " ", key).capitalize()
            facts.append((label, f"{value_text(scaled)} {unit}".replace(" °", "°").strip()))
    return facts


def noise_facts(model: NoiseModel) -> Facts:
    facts = [("Model σ", figure(model.sigma))]
    if model.level_error and model.sigma:
        factor = 1 + model.level_error
        ends = f"{figure(model.sigma / factor)}–{figure(model.sigma * factor)}"
        facts.append(("Its 95% interval", ends))
    facts.append(("Distribution", model.distribution))
    if model.distribution != "gaussian":
        facts.append(("Effective channels", f"{model.coils:.3g}"))
    return [*facts, ("Neighbour correlation", ", ".join(f"{c:.2f}" for c in model.correlation))]


def public_name(scan: Scan) -> str:
    """The name of a volume's file, or else of the stack: DICOM files' names say nothing."""
    source = scan.source
    if source is None or source.format == "dicom":
        return scan.name
    return next((path.name for path in source.paths if path.name.startswith(scan.name)), scan.name)


def common_name(names: Sequence[str]) -> str:
    """One name for several stacks, such as ``5_gre (8 stacks)`` for ``5_gre_e1`` and its like."""
    names = list(dict.fromkeys(names))
    words = zip(*(name.split("_") for name in names), strict=False)
    stem = "_".join(each[0] for each in takewhile(lambda each: len(set(each)) == 1, words))
    if len(names) > 1 and stem:
        return f"{stem} ({len(names)} stacks)"
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more
