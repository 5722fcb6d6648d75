"""The table of QA's measures: how each is named, printed, limited and compared with a baseline.

To add one, list it here, and give `Reading` or `Stability` a field of its name. An artefact needs
no field: `screen.py` puts it among the reading's `artefacts`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from math import inf, log10

_TENTHS_PER_DECADE = 200  # derived: ten times the amplitude is 20 dB


class Measure(StrEnum):
    """The figures that have limits. Each is a table of limits; `Reading.value` gives it."""

    SNR = "snr"
    UNIFORMITY = "uniformity"
    GHOSTING = "ghosting"
    FREQUENCY = "centre_frequency"
    TRANSMIT_GAIN = "transmit_gain"
    SFNR = "sfnr"
    STABILITY_SNR = "stability_snr"
    FLUCTUATION = "fluctuation"
    SIGNAL_DRIFT = "signal_drift"
    RDC = "rdc"
    NYQUIST_GHOST = "nyquist_ghost"
    SPIKES = "spikes"
    STRIPES = "stripes"
    ZIPPER = "zipper"
    GHOST_PEAK = "ghost_peak"
    VOID = "void"
    OUTLINE = "missing_outline"
    TEXTURE = "texture"
    ODD_SLICES = "odd_slices"
    ELEMENT_SHARE = "element_share"


class Family(Enum):
    """Where a figure comes from."""

    IMAGE = auto()
    HEADER = auto()
    STABILITY = auto()
    ARTEFACT = auto()


class Source(StrEnum):
    """Where a limit comes from."""

    ACR_LARGE = "ACR large"
    ACR_MEDIUM = "ACR medium"
    SITE = "site file"
    DEFAULT = "default"
    BASELINE = "default from baseline"


class Change(Enum):
    PERCENT = auto()
    POINTS = auto()
    PPM = auto()
    PERCENT_OF_AMPLITUDE = auto()  # of a figure in tenths of a decibel


@dataclass(frozen=True)
class Scale:
    """`bad` is the direction in which a change is a fault: −1, +1, or 0 for both."""

    title: str
    unit: str
    decimals: int
    kind: Change
    bad: int = 0

    def text(self, value: float | None) -> str:
        return "–" if value is None else f"{value:.{self.decimals}f}{self.unit}"

    def change(self, value: float, reference: float) -> float:
        if self.kind is Change.POINTS:
            return value - reference
        if self.kind is Change.PERCENT_OF_AMPLITUDE:
            return 100 * (10 ** min((value - reference) / _TENTHS_PER_DECADE, 9) - 1)
        if reference == 0:
            return inf if value else 0
        return self._parts * (value / reference - 1)

    def moved(self, reference: float, change: float) -> float:
        """The value that lies so far from the reference."""
        if self.kind is Change.POINTS:
            return reference + change
        if self.kind is Change.PERCENT_OF_AMPLITUDE:
            return reference + _TENTHS_PER_DECADE * log10(max(1 + change / 100, 0.01))
        return reference * (1 + change / self._parts)

    def change_text(self, change: float, spec: str = "") -> str:
        spec = spec or f".{self.decimals if self.kind is Change.POINTS else 1}f"
        units = {Change.POINTS: " points", Change.PPM: " ppm"}
        return f"{abs(change):{spec}}{units.get(self.kind, '%')}"

    @property
    def _parts(self) -> float:
        return 1e6 if self.kind is Change.PPM else 100


@dataclass(frozen=True, kw_only=True)
class Limit:
    """The limits on one figure. None is no limit.

    Attributes
    ----------
    minimum, maximum
        A value beyond these fails. They are in the figure's own unit.
    warn_minimum, warn_maximum
        A value beyond these warns.
    warn, fail
        How far a value may lie from the baseline, in the measure's unit of change.
    drift
        How far the median of the latest values may lie from it.
    baseline
        A fixed baseline, in place of the mean of the first measurements.
    sources
        Where each of the above comes from, by its name, unless it is a default.
    """

    minimum: float | None = None
    maximum: float | None = None
    warn_minimum: float | None = None
    warn_maximum: float | None = None
    warn: float | None = None
    fail: float | None = None
    drift: float | None = None
    baseline: float | None = None
    sources: Mapping[str, Source] = field(default_factory=dict, compare=False)


Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class MeasureRule:
    """`settable` has the range of each limit that a site sets. Each table has the `main` ones.

    `attribute` names the figure's field, if the measure's own name does not.
    """

    scale: Scale
    usual: Limit
    settable: Ranges
    main: bool = False
    family: Family = Family.IMAGE
    attribute: str = ""

    @property
    def has_baseline(self) -> bool:
        return "warn" in self.settable


def _keys(names: str, low: float, high: float) -> dict[str, tuple[float, float]]:
    return dict.fromkeys(names.split(), (low, high))


# The ranges' lower ends turn away fractions that were meant as percent.
_RELATIVE = _keys("minimum maximum baseline", 1, inf) | _keys("warn fail drift", 1, 100)
_LEVELS = _keys("maximum warn_maximum", 0.01, 100)
_RISING = _LEVELS | {"baseline": (0, 100)} | _keys("warn fail drift", 0.01, 100)
_COUNT = _keys("maximum warn_maximum", 0, 1e6)


def _ratio(title: str, usual: Limit, attribute: str = "") -> MeasureRule:
    scale = Scale(title, "", 1, Change.PERCENT, -1)
    return MeasureRule(scale, usual, _RELATIVE, family=Family.STABILITY, attribute=attribute)


def _instability(title: str, decimals: int, usual: Limit, attribute: str = "") -> MeasureRule:
    scale = Scale(title, "%", decimals, Change.POINTS, +1)
    return MeasureRule(scale, usual, _RISING, family=Family.STABILITY, attribute=attribute)


def _artefact(title: str, warn: float, fail: float | None) -> MeasureRule:
    scale, usual = Scale(title, "%", 1, Change.POINTS, +1), Limit(warn_maximum=warn, maximum=fail)
    return MeasureRule(scale, usual, _LEVELS, family=Family.ARTEFACT)


# All are chosen; `limits.py` has the ACR's. The limits for SNR catch a 10% step at once, and seldom
# alarm at a weekly scatter of 2%. Those of the static SNR and the radius of decorrelation are about
# 3.5 times what chance gives them in 200 volumes. The artefacts' fail no sound real scan of
# benchmarks/qa_faults.py. What a bubble or a bottle's neck can cause only warns.
MEASURES = {
    Measure.SNR: MeasureRule(
        Scale("SNR", "", 1, Change.PERCENT, -1),
        Limit(warn=6, fail=8, drift=4),
        _RELATIVE,
        main=True,
    ),
    Measure.UNIFORMITY: MeasureRule(
        Scale("Uniformity", "%", 1, Change.POINTS, -1),
        Limit(warn=4, drift=3),
        _keys("minimum baseline", 2, 100) | _keys("warn fail drift", 0.1, 100),
        main=True,
    ),
    Measure.GHOSTING: MeasureRule(
        Scale("Ghosting", "%", 2, Change.POINTS, +1),
        Limit(maximum=5, warn_maximum=2.5, warn=1, drift=0.5),
        _RISING | {"maximum": (0.1, 100)},
        main=True,
    ),
    Measure.FREQUENCY: MeasureRule(
        Scale("Centre frequency", " MHz", 6, Change.PPM),
        Limit(warn=2.5),
        _keys("minimum maximum", 0.01, 1000) | _keys("warn fail", 0.01, 1e5),
        family=Family.HEADER,
    ),
    Measure.TRANSMIT_GAIN: MeasureRule(
        Scale("Transmit gain", " V", 1, Change.PERCENT),
        Limit(warn=10, drift=7),
        _RELATIVE,
        family=Family.HEADER,
    ),
    Measure.SFNR: _ratio("SFNR", Limit(warn=6, fail=8, drift=4)),
    Measure.STABILITY_SNR: _ratio("Static SNR", Limit(warn=15, fail=25, drift=10), "snr"),
    Measure.FLUCTUATION: _instability("Fluctuation", 3, Limit(warn_maximum=0.15, maximum=0.5)),
    Measure.SIGNAL_DRIFT: _instability("Drift", 2, Limit(warn_maximum=0.7, maximum=2), "drift"),
    Measure.RDC: _ratio("Radius of decorrelation", Limit(warn=30, drift=20)),
    Measure.NYQUIST_GHOST: _instability(
        "Nyquist ghost", 2, Limit(warn_maximum=5, maximum=10, warn=1, drift=0.5)
    ),
    Measure.SPIKES: MeasureRule(
        Scale("Spikes", "", 0, Change.POINTS, +1), Limit(maximum=0), _COUNT, family=Family.STABILITY
    ),
    Measure.STRIPES: _artefact("Stripes", 1.5, 3),
    Measure.ZIPPER: _artefact("Zipper", 2, 4),
    Measure.GHOST_PEAK: _artefact("Brightest ghost", 3, 5),
    Measure.VOID: _artefact("Signal void", 1, 10),
    Measure.OUTLINE: _artefact("Missing outline", 10, None),
    Measure.TEXTURE: _artefact("Texture", 2, None),
    Measure.ODD_SLICES: MeasureRule(
        Scale("Odd slices", "", 0, Change.POINTS, +1),
        Limit(warn_maximum=0),
        _COUNT,
        family=Family.ARTEFACT,
    ),
    Measure.ELEMENT_SHARE: MeasureRule(
        Scale("Share of median element", "%", 0, Change.POINTS, -1),
        Limit(minimum=30, warn_minimum=65),
        _keys("minimum warn_minimum", 1, 100),
    ),
}
MAIN_MEASURES = [measure for measure, rule in MEASURES.items() if rule.main]
GAIN_IN_DECIBELS = Scale("Transmit gain (0.1 dB)", "", 0, Change.PERCENT_OF_AMPLITUDE)
