"""The method and noise flags, defined once for every command that denoises."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args, get_type_hints

import typer

from mri_lra.options import MOST_COILS, Correlation, Estimator, Mode, Preset, RankRule, Wiener

_METHOD, _NOISE = "Method", "Noise"


def _flag(name: str, panel: str, text: str, metavar: Any = None, **settings: Any) -> Any:
    """`metavar` may be a Literal type, whose choices are shown; the options check the value."""
    metavar = "|".join(get_args(metavar)) or metavar
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, **settings)


SeriesOption = Annotated[
    list[str] | None,
    _flag(
        "--series",
        "Files",
        "Only this series number, series UID, stack name or part of a description. May be "
        "repeated; `mri-lra info` lists them.",
        "SERIES",
    ),
]
KeepDtypeFlag = Annotated[
    bool,
    _flag(
        "--keep-dtype",
        "Files",
        "Write a volume in the input's stored type and scaling, not as float32. DICOM always does.",
    ),
]
NoiseOption = Annotated[
    str,
    _flag(
        "--noise",
        _NOISE,
        "The noise statistics (auto, gaussian or rician), or a model saved by `mri-lra noise`.",
        "NAME|FILE",
    ),
]
SigmaOption = Annotated[
    str | None,
    _flag(
        "--sigma",
        _NOISE,
        "The noise SD per real channel, or a volume that maps it. 0 changes no voxel. "
        "Default: estimated.",
        "VALUE|MAP",
    ),
]
CoilsOption = Annotated[
    float | None,
    _flag(
        "--coils",
        _NOISE,
        f"How many channels were summed in squares, 1 to {MOST_COILS}. Default: estimated.",
        "N",
    ),
]
EstimatorOption = Annotated[
    str,
    _flag(
        "--estimator",
        _NOISE,
        "How the level is found. mad is the papers' one wavelet level, valid for white noise only.",
        Estimator,
    ),
]
CorrelationOption = Annotated[
    str,
    _flag(
        "--correlation",
        _NOISE,
        "Estimate the noise's spatial correlation, or assume none.",
        Correlation,
    ),
]


def _keywords(
    method: Annotated[
        str, _flag("--method", _METHOD, "The method; `mri-lra methods` lists them.", "NAME")
    ] = "apcas",
    preset: Annotated[
        str, _flag("--preset", _METHOD, "fast gives up a little quality for time.", Preset)
    ] = "default",
    mode: Annotated[
        str,
        _flag(
            "--mode",
            _METHOD,
            "Slice by slice, or across slices. auto goes across only thin, contiguous slices.",
            Mode,
        ),
    ] = "auto",
    slice_axis: Annotated[
        int | None,
        _flag(
            "--slice-axis",
            _METHOD,
            "The axis (0, 1 or 2) along which slices are stacked. Default: from the geometry.",
            "N",
        ),
    ] = None,
    rank_rule: Annotated[
        str | None,
        _flag(
            "--rank-rule",
            _METHOD,
            "How APCAS picks a group's rank; permutation is the paper's.",
            RankRule,
        ),
    ] = None,
    wiener: Annotated[
        str | None,
        _flag("--wiener", _METHOD, "The basis of the second stage; dct is the paper's.", Wiener),
    ] = None,
    no_detail_guard: Annotated[
        bool,
        _flag(
            "--no-detail-guard", _METHOD, "Do not give back small structures found in the residual."
        ),
    ] = False,
    settings: Annotated[
        list[str] | None,
        _flag(
            "--set", _METHOD, "Change one of the method's settings. May be repeated.", "NAME=VALUE"
        ),
    ] = None,
    noise: NoiseOption = "auto",
    sigma: SigmaOption = None,
    coils: CoilsOption = None,
    estimator: EstimatorOption = "auto",
    correlation: CorrelationOption = "auto",
    no_bias_correction: Annotated[
        bool,
        _flag(
            "--no-bias-correction", _NOISE, "Leave the upward bias that noise gives dark magnitude."
        ),
    ] = False,
) -> dict[str, Any]:
    """The flags as the keywords of `mri_lra.denoise`."""
    return {
        "method": method,
        "preset": preset,
        "mode": mode,
        "slice_axis": slice_axis,
        "rank_rule": rank_rule,
        "wiener": wiener,
        "detail_guard": not no_detail_guard,
        "set": dict(map(_setting, settings or ())),
        "noise": noise,
        "sigma": sigma,
        "coils": coils,
        "estimator": estimator,
        "correlation": correlation,
        "bias_correction": not no_bias_correction,
    }


def _setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals):
        raise typer.BadParameter(f"{text!r} is not NAME=VALUE.", param_hint="--set")
    return name.strip(), value.strip()


def with_denoise_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these flags in place of its parameter `options`, which gets their keywords."""
    flags, own = _parameters(_keywords), _parameters(command)

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        options = _keywords(**{flag.name: arguments.pop(flag.name) for flag in flags})
        command(**arguments, options=options)

    merged = [p for one in own for p in (flags if one.name == "options" else [one])]
    wrapper.__signature__ = inspect.Signature(merged)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in merged}
    return wrapper


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    hints = get_type_hints(function, include_extras=True)
    return [
        parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=hints[name])
        for name, parameter in inspect.signature(function).parameters.items()
    ]
