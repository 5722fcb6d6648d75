"""How each figure is named and printed, and how its change from a baseline is counted."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from math import inf, log10

from mri_lra.io.occasion import GainUnit
from mri_lra.phantom.records import Measure, Reading

_TENTHS_PER_DECADE = 200  # derived: ten times the amplitude is 20 dB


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


_SCALES = {
    Measure.SNR: Scale("SNR", "", 1, Change.PERCENT, -1),
    Measure.UNIFORMITY: Scale("Uniformity", "%", 1, Change.POINTS, -1),
    Measure.GHOSTING: Scale("Ghosting", "%", 2, Change.POINTS, +1),
    Measure.FREQUENCY: Scale("Centre frequency", " MHz", 6, Change.PPM),
    Measure.TRANSMIT_GAIN: Scale("Transmit gain", " V", 1, Change.PERCENT),
    Measure.ELEMENT_SHARE: Scale("Share of median element", "%", 0, Change.POINTS, -1),
}


def scale_of(measure: Measure, reading: Reading) -> Scale:
    if measure is Measure.TRANSMIT_GAIN and reading.transmit_gain_unit == GainUnit.TENTH_DECIBEL:
        return Scale("Transmit gain (0.1 dB)", "", 0, Change.PERCENT_OF_AMPLITUDE)
    return _SCALES[measure]
