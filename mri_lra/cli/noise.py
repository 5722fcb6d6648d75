"""``mri-lra noise``"""

from __future__ import annotations

from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mri_lra.cli.common import InputArgument, flag, print_json, printable, tell, with_flags
from mri_lra.options import OPTIONS, NoiseOptions

if TYPE_CHECKING:
    from mri_lra.api.noise import NoiseSurvey


@with_flags(
    *(entry.name for entry in fields(NoiseOptions)),
    "series",
    "kind",
    "force",
    "threads",
    "config",
    volumes=replace(
        OPTIONS["volumes"],
        help="The echoes of a series share one model, unless this is separate.",
        group="Noise",
    ),
    map=flag("FILE", "Write sigma at each voxel as a NIfTI, NRRD, MHA or MGZ volume.", Path),
    save=flag("FILE", "Save the whole model, for `mri-lra denoise --noise FILE`.", Path),
)
def command(
    source: InputArgument,
    map: Path | None,
    save: Path | None,
    json: bool,
    quiet: bool,
    **keywords: Any,
) -> None:
    """Estimate the noise's level, statistics and correlation, as `denoise` would."""
    from mri_lra.api.noise import survey_noise

    survey = survey_noise(source, map, save, **keywords)
    if json:
        print_json(_as_json(survey))
    else:
        _print_words(survey)
    for path in () if quiet else survey.files:
        tell(f"Wrote {path}")


def _as_json(survey: NoiseSurvey) -> dict[str, Any]:
    stacks = [
        {
            "name": name,
            **model.summary(),
            "sigma_range": [float(model.sigma_map.min()), float(model.sigma_map.max())],
            "volume_scales": list(model.volume_scales),
            "notes": list(model.notes),
            "level_error": model.level_error,
            "doubts": list(model.doubts),
            "warnings": [doubt.message for doubt in model.doubts],
        }
        for name, model in survey.models
    ]
    return {"stacks": stacks, "skipped": [outcome.summary() for outcome in survey.skipped]}


def _print_words(survey: NoiseSurvey) -> None:
    from mri_lra.noise.describe import describe

    for name, model in survey.models:
        lines = [f"{topic + ':':13}{text}" for topic, text in describe(model).items()]
        print(printable("\n  ".join([name, *lines, *model.notes])))
    for outcome in survey.skipped:
        print(printable(f"{outcome.name}\n  Skipped: {outcome.reason}"))
