"""A run in words, for the methods section of a paper."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from mri_lra.errors import MriLraError
from mri_lra.methods.registry import find_method
from mri_lra.noise.model import Doubt, NoiseModel
from mri_lra.options import OPTIONS

_DISTRIBUTIONS = {"gaussian": "Gaussian", "rician": "Rician", "noncentral-chi": "non-central chi"}
_STABILISING = (
    "Foi A. Noise estimation and removal in MR imaging: the variance-stabilization approach. "
    "IEEE International Symposium on Biomedical Imaging (2011) 1809-1814."
)


def methods_paragraph(run: Mapping[str, Any], noise: NoiseModel) -> str:
    """`run` is a record's summary. The numbered references follow the paragraph, one a line."""
    if noise.sigma == 0 or run["strength"] == 0:
        return f"The images were left unchanged by mri-lra {run['version']}."
    references: list[str] = []
    text = " ".join(_sentences(run, noise, references))
    listing = "\n".join(f"[{number}] {work}" for number, work in enumerate(references, 1))
    return f"{text}\n\n{listing}".strip()


def _sentences(run: Mapping[str, Any], noise: NoiseModel, references: list[str]) -> Iterator[str]:
    def cite(work: str) -> str:
        references.extend([work] if work else [])
        return f" [{len(references)}]" if work else ""

    across = "in three dimensions" if run["mode"] == "volume" else "slice by slice"
    yield (
        f"The images were denoised {across} with mri-lra {run['version']}, using the "
        f"{run['method'].upper()} method{cite(_citation(run['method']))}."
    )
    if others := len(run["denoised_with"]):
        shared = "were denoised together" if run["volumes"] == "joint" else "shared a noise model"
        yield (
            f"They {shared} with {others} related stack{'s' * (others > 1)} of the "
            "same acquisition, such as other echoes."
        )
    elif run["volumes_reason"]:
        joint = run["volumes"] == "joint"
        yield f"The volumes were denoised {'jointly' if joint else 'one at a time'}."
    if run["noise_volumes"]:
        yield f"The last {run['noise_volumes']} held noise alone, and stayed unchanged."
    yield _about_noise(noise)
    if Doubt.ROUGH_LEVEL in noise.doubts:
        yield (
            "That estimate was rough, because anatomy was as fine as the noise, so it was lowered "
            "to the low end of its range."
        )
    if run["phase_used"]:
        yield "The magnitude was denoised together with its phase."
    elif noise.distribution != "gaussian":
        bias = "removed" if run["bias_corrected"] else "left in place"
        yield (
            f"Its variance was stabilised before denoising{cite(_STABILISING)}, and the upward "
            f"bias of the magnitude was {bias}."
        )
    if any(power is not None for power in noise.spectra):
        yield "The spatial correlation of the noise was allowed for by whitening."
    for name, value in run["options"].items():
        option = OPTIONS[name]
        if option.sentence and (value if option.kind is bool else value != option.default):
            percent = 100 * value if option.kind is float else None
            yield option.sentence.format(value=value, percent=percent)


def _about_noise(noise: NoiseModel) -> str:
    statistics = _DISTRIBUTIONS[noise.distribution]
    if noise.coils > 1:
        statistics += f" with {noise.coils:.3g} effective channels"
    source = "estimated from the images" if noise.level_error else "given"
    local_sigma = f"{noise.sigma:.0f}" if noise.sigma >= 1000 else f"{noise.sigma:.3g}"
    if noise.sigma_map.min() < noise.sigma_map.max():
        local_sigma = f"a map that averaged {local_sigma} in tissue"
    return f"The noise was modelled as {statistics}; its SD was {source} as {local_sigma}."


def _citation(method: str) -> str:
    try:
        return find_method(method).citation
    except MriLraError:  # the record may have outlived the plugin that made it
        return ""
