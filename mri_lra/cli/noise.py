"""``mri-lra noise``"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mri_lra.cli.common import (
    ForceFlag,
    JsonFlag,
    QuietFlag,
    ThreadsOption,
    print_json,
    printable,
    running,
    tell,
)
from mri_lra.cli.denoise_flags import (
    CoilsOption,
    CorrelationOption,
    EstimatorOption,
    NoiseOption,
    SeriesOption,
    SigmaOption,
)

if TYPE_CHECKING:
    from mri_lra.api.noise import NoiseSurvey


def _file(flag: str, text: str) -> Any:
    return typer.Option(flag, metavar="FILE", help=text, rich_help_panel="Files")


def command(
    source: Annotated[
        str,
        typer.Argument(
            metavar="INPUT", help="A NIfTI, NRRD or MHA file, or DICOM as a file, folder or zip."
        ),
    ],
    map_path: Annotated[
        Path | None, _file("--map", "Write sigma at each voxel as a NIfTI, NRRD or MHA volume.")
    ] = None,
    save: Annotated[
        Path | None, _file("--save", "Save the whole model, for `mri-lra denoise --noise FILE`.")
    ] = None,
    series: SeriesOption = None,
    noise: NoiseOption = "auto",
    sigma: SigmaOption = None,
    coils: CoilsOption = None,
    estimator: EstimatorOption = "auto",
    correlation: CorrelationOption = "auto",
    json: JsonFlag = False,
    quiet: QuietFlag = False,
    force: ForceFlag = False,
    threads: ThreadsOption = None,
) -> None:
    """Estimate the noise's level, statistics and correlation, as `denoise` would."""
    keywords = {"noise": noise, "sigma": sigma, "coils": coils, "estimator": estimator}
    keywords |= {"correlation": correlation, "threads": threads}
    with running(quiet):
        from mri_lra.api.noise import survey_noise

        survey = survey_noise(
            source, keywords, series=series, map_path=map_path, model_path=save, force=force
        )
    if json:
        print_json(_as_json(survey))
    else:
        _print_words(survey)
    for path in () if quiet else survey.written:
        tell(f"Wrote {path}")


def _as_json(survey: NoiseSurvey) -> dict[str, Any]:
    stacks = [
        {
            "name": name,
            **model.summary(),
            "sigma_range": [float(model.sigma_map.min()), float(model.sigma_map.max())],
            "volume_scales": list(model.volume_scales),
            "notes": list(model.notes),
        }
        for name, model in survey.models.items()
    ]
    skipped = [{"name": name, "reason": reason} for name, reason in survey.skipped.items()]
    return {"stacks": stacks, "skipped": skipped}


def _print_words(survey: NoiseSurvey) -> None:
    from mri_lra.noise.describe import describe

    for name, model in survey.models.items():
        lines = [f"{topic + ':':13}{text}" for topic, text in describe(model).items()]
        print(printable("\n  ".join([name, *lines, *model.notes])))
    for name, reason in survey.skipped.items():
        print(printable(f"{name}\n  Skipped: {reason}"))
