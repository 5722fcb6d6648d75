"""The table of QA's measures: how each is named, printed, limited and compared with a baseline.

To add one, list it here, give `Reading` a field of its name, and set that in `measure.py`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from math import inf, log10

_TENTHS_PER_DECADE = 200  # derived: ten times the amplitude is 20 dB


class Measure(StrEnum):
    """The figures that have limits. Each is an attribute of a Reading and a table of limits."""

    SNR = "snr"
    UNIFORMITY = "uniformity"
    GHOSTING = "ghosting"
    FREQUENCY = "centre_frequency"
    TRANSMIT_GAIN = "transmit_gain"
    ELEMENT_SHARE = "element_share"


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
    warn_minimum
        A value below this warns.
    warn, fail
        How far a value may lie from the baseline, in the measure's unit of change.
    drift
        How far the median of the latest values may lie from it.
    baseline
        A fixed baseline, in place of the mean of the first measurements.
    """

    minimum: float | None = None
    maximum: float | None = None
    warn_minimum: float | None = None
    warn: float | None = None
    fail: float | None = None
    drift: float | None = None
    baseline: float | None = None


Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class MeasureRule:
    """`settable` has the range of each limit that a site sets. Each table has the `main` ones."""

    scale: Scale
    usual: Limit
    settable: Ranges
    main: bool = False


def _keys(names: str, low: float, high: float) -> dict[str, tuple[float, float]]:
    return dict.fromkeys(names.split(), (low, high))


# The ranges' lower ends turn away fractions that were meant as percent.
_RELATIVE = _keys("minimum maximum baseline", 1, inf) | _keys("warn fail drift", 1, 100)
# Chosen, but for the ACR's limit on ghosting (J Appl Clin Med Phys 23(8):e13730). The limits for
# SNR catch a 10% step at once, and seldom alarm at a weekly scatter of 2%.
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
        Limit(maximum=2.5, warn=1, drift=0.5),
        {"maximum": (0.1, 100), "baseline": (0, 100)} | _keys("warn fail drift", 0.01, 100),
        main=True,
    ),
    Measure.FREQUENCY: MeasureRule(
        Scale("Centre frequency", " MHz", 6, Change.PPM),
        Limit(warn=2.5),
        _keys("minimum maximum", 0.01, 1000) | _keys("warn fail", 0.01, 1e5),
    ),
    Measure.TRANSMIT_GAIN: MeasureRule(
        Scale("Transmit gain", " V", 1, Change.PERCENT), Limit(warn=10, drift=7), _RELATIVE
    ),
    Measure.ELEMENT_SHARE: MeasureRule(
        Scale("Share of median element", "%", 0, Change.POINTS, -1),
        Limit(minimum=30, warn_minimum=65),
        _keys("minimum warn_minimum", 1, 100),
    ),
}
MAIN_MEASURES = [measure for measure, rule in MEASURES.items() if rule.main]
GAIN_IN_DECIBELS = Scale("Transmit gain (0.1 dB)", "", 0, Change.PERCENT_OF_AMPLITUDE)
