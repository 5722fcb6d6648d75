"""What an image holds, from the words of DICOM, which sidecars repeat.

The standard's terms are those of PS3.3 C.8.3.1.1.1, C.8.13.1.1.1 and C.8.16.1, with the ones that
editions after 2018 replaced by QUANTITY. dcm2niix cuts terms apart at their underscores, so they
are sought in the joined text and not value by value.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from mri_lra.core.outcome import KIND_REASONS, Reason
from mri_lra.core.scan import Kind


class Meaning(NamedTuple):
    """What the voxels hold, why that forbids denoising if it does, and the term that says so."""

    kind: Kind
    reason: Reason | None = None
    term: str = ""


def _any_of(terms: str, before: str = "", after: str = "") -> re.Pattern[str]:
    return re.compile(rf"{before}_({'|'.join(terms.split())}){after}(?=_)")


# Value 3 says what a scan was acquired for, so its magnitude images have these words there too.
_PAST_VALUE_3 = "(?<!_PRIMARY)(?<!_SECONDARY)(?<!_M)"
_DIXON_PHASE = _any_of("IN_PHASE OUT_PHASE OPP_PHASE OUT_OF_PHASE")
_PHASE = _any_of("P PHASE VELOCITY_MAP")
_PARTS = {Kind.REAL: _any_of("R REAL CR"), Kind.IMAGINARY: _any_of("I IMAGINARY")}
_MAPS = (
    # The standard's.
    _any_of(
        """(?:[A-Z0-9]+_STAR_|[A-Z0-9]+_)?[A-Z0-9]*MAP ADC ATTNTD DIFFUSION_ANISO DIVISION
        FAT_FRACTION MTT MULTIPLICATION NEI QUANTITY RCBF RCBV RHO R_COEFFICIENT SCM STD_DEVIATION
        TCS TEMPERATURE TTP T_TEST WATER_FRACTION Z_SCORE""",
        before="(?!_PRIMARY|_SECONDARY)",
    ),
    _any_of("VELOCITY", before=_PAST_VALUE_3),
    # The vendors', and dcm2niix's name for a field map.
    _any_of(
        """AREACURV BREVENH CBF CBV COLFA EADC EXP FA FAT_FRAC FF FIELDMAPHZ MAXENH MAXRELENH MTR
        RELCBF RELCBV RELENH RELMTT TENSOR UNI WASHIN WASHOUT"""
    ),
    # Philips names the quantity in value 4 and the sequence in value 5.
    _any_of(
        "B0 B1 DELAY R1 R2 R2_STAR T0 T1 T2 T2_STAR",
        before=_PAST_VALUE_3,
        after="_(?:FFE|SE|IR|PCA|DERIVED|UNSPECIFIED)",
    ),
)
_DIFFERENCES = (
    _any_of("SUB SUBTRACT SUBTRACTION PERFUSION_ASL"),
    _any_of("PERFUSION", before=_PAST_VALUE_3),
)
# Siemens marks its perfusion differences as tests too, so this term comes after those.
_TEST = _any_of("TTEST")
_NOISE = _any_of("NOISE")
# Still pictures of the anatomy, but their noise is no longer that of one magnitude image.
_COMBINED = _any_of(
    "ADDITION MAXIMUM MEAN MINIMUM MAX_IP MIN_IP MIP MNIP PROJECTION MPR RESAMPLED DIFFUSION_ISO"
)
_PLANNING = re.compile(
    r"locali[sz]er|scout|survey|fast pilot|\b(3|three|tri).?pl(ane|\b)|calibration", re.IGNORECASE
)
_PHASE_UNITS = {"rad", "mrad", "milliradials"}
_MAP_UNITS = {
    *("hz", "ms", "s", "1/s", "/s", "ppm", "[ppm]", "cm/s", "cm/sec", "mm/s", "m/s", "kpa"),
    *("mm2/s", "mm^2/s", "um2/s", "10^-3mm^2/s", "10^-6mm^2/s", "ml/100g/min", "ml/[100]g/min"),
}
_MAP_WORDS = re.compile(
    r"(?<![a-z])([de]?adc|fa|apparent.diffusion|fractional.aniso\w*|(t1|t2|r2|b0|b1)\W?.?map)(?![a-z])",
    re.IGNORECASE,
)
# How Siemens' B1 mapping starts a map's comment. Operators type comments too, so no more is sought.
_MAP_COMMENT = re.compile(r"\s*flip[ _]angle[ _]map\s*([,;(]|$)", re.IGNORECASE)


def words(values: Iterable[object]) -> list[str]:
    return [str(value).strip().upper().replace(" ", "_") for value in values]


def classify(
    image_type: Iterable[object],
    units: Iterable[str] = (),
    description: str = "",
    comment: str = "",
) -> Meaning:
    """Classify by ImageType, the values' unit, the comment and, if derived, the description."""
    tokens = words(image_type)
    text = _DIXON_PHASE.sub("", _joined(tokens))
    units = {unit.lower().replace(" ", "") for unit in units}
    if _PHASE.search(text) or units & _PHASE_UNITS:
        return Meaning(Kind.PHASE, KIND_REASONS[Kind.PHASE])
    for patterns, reason in (
        (_MAPS, Reason.MAP),
        (_DIFFERENCES, Reason.DIFFERENCE),
        ((_TEST,), Reason.MAP),
    ):
        if found := next(filter(None, (pattern.search(text) for pattern in patterns)), None):
            return Meaning(Kind.MAP, reason, found[1])
    # Some vendors name a computed map only in its description.
    described = "DERIVED" in tokens and "M" not in tokens and _MAP_WORDS.search(description)
    if described or units & _MAP_UNITS or _MAP_COMMENT.match(comment):
        return Meaning(Kind.MAP, Reason.MAP)
    kind = next((kind for kind, part in _PARTS.items() if part.search(text)), Kind.MAGNITUDE)
    return Meaning(kind, Reason.NOISE_ONLY, "NOISE") if _NOISE.search(text) else Meaning(kind)


def combination(image_type: Iterable[object]) -> str:
    """The term by which an image says that it was made from several, such as MAX_IP, if any."""
    return found[1] if (found := _COMBINED.search(_joined(words(image_type)))) else ""


def _joined(tokens: list[str]) -> str:
    return f"_{'_'.join(tokens)}_"


def names_a_localiser(text: str) -> bool:
    """Whether a description or image type is that of a planning or calibration scan."""
    return bool(_PLANNING.search(text.replace("_", " ")))
