"""One measurement, as the history stores it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from mri_lra.grouping.protocols import Setting
from mri_lra.io.occasion import GainUnit
from mri_lra.phantom.measures import GAIN_IN_DECIBELS, MEASURES, Family, Measure, Scale
from mri_lra.phantom.stability.record import Stability

BY_SPECTRUM = "spectrum"
# DICOM's term for echo-planar imaging, and the vendors' names for its sequences.
_ECHO_PLANAR = re.compile(r"\bEP\b|(?i:\b(ep(fid|se|2d|i|_b)|[fs]eepi))")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """One measurement: a scan with its repeat, in one region of one coil element.

    This is what the history stores, so a field may be added with a default, but never changed.

    Attributes
    ----------
    fingerprint, repeat_fingerprint
        Digests of the pixels, the time and the scanner, which a second export leaves the same.
    date, time
        In ISO form, by the scanner's clock. Without a date, a reading joins no trend.
    date_problem
        Why there is no date, or why it may not be the true one.
    series, repeat_series, noise_series
        Each scan's series number and description.
    settings
        The acquisition parameters that must agree for two readings to be compared.
    phantom
        ``flood``, ``acr``, ``bottles`` or ``other``.
    region, element
        The bottle or the user's ROI, and the uncombined coil element; empty if there is but one.
    own_rois
        Whether the user gave the signal ROI.
    parts
        How many readings the scan gave, over all regions and elements.
    slice
        The zero-based slice that was measured.
    snr, ci_low, ci_high, method
        The SNR by the most trusted method that applies, with its 95% interval.
    snr_scatter
        The relative SD that the ROI's finite size alone gives the SNR from week to week.
    snr_doubt
        Why the SNR is too uncertain to pass.
    snr_comparable
        Whether a doubtful SNR may still join a baseline, as it would otherwise never be judged.
    noise_estimator, map_snr
        ``spectrum`` if a single scan's noise was read from its liquid's spectrum. `map_snr` is
        then the SNR by the noise model, which is what a version 1 history holds.
    diameter
        Of a circle with the phantom's area, in millimetres.
    roi_means
        The mean of each ROI that uniformity and ghosting are computed from.
    artefacts
        The size of each gross artefact that was sought, by the name of its measure.
    air_level, air_scatter
        The mean and SD of the air that no ghost reaches, in percent of the signal.
    stability
        The figures of a time series.
    uniformity, ghosting
        The ACR's percent integral uniformity and percent signal ghosting.
    ghost_amplitude
        The ghost in percent of the signal, without the noise floor that lowers `ghosting`.
    centre_frequency
        In MHz.
    element_share
        The element's SNR in percent of the median element's, given for the region it sees best.
    missing
        For each figure that could not be measured, the reason.
    notes
        What else a reader should know.
    made_by
        The release of mri-lra that measured it.
    """

    fingerprint: str
    repeat_fingerprint: str = ""
    date: str | None = None
    time: str | None = None
    date_problem: str = ""
    site: str = ""
    station: str = ""
    serial: str = ""
    manufacturer: str = ""
    model: str = ""
    field_strength: float | None = None
    software: str = ""
    coil: str = ""
    protocol: str = ""
    series: str = ""
    repeat_series: str = ""
    noise_series: str = ""
    settings: Mapping[str, Setting] = field(default_factory=dict, repr=False)
    phantom: str = "flood"
    region: str = ""
    element: str = ""
    own_rois: bool = False
    parts: int = 1
    slice: int = 0
    method: str = ""
    snr: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    snr_scatter: float = 0.0
    snr_doubt: str = ""
    normalised_snr: float | None = None
    signal: float | None = None
    sigma: float | None = None
    uniformity: float | None = None
    ghosting: float | None = None
    ghost_amplitude: float | None = None
    centre_frequency: float | None = None
    transmit_gain: float | None = None
    transmit_gain_unit: str = ""
    element_share: float | None = None
    missing: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    made_by: str = ""
    snr_comparable: bool = False
    noise_estimator: str = ""
    map_snr: float | None = None
    diameter: float | None = None
    roi_means: Mapping[str, float] = field(default_factory=dict, repr=False)
    artefacts: Mapping[str, float] = field(default_factory=dict, repr=False)
    stability: Stability | None = None
    air_level: float | None = None
    air_scatter: float | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        """An earlier release's pickle lacks the fields that have no default on the class."""
        vars(self).update({"roi_means": {}, "artefacts": {}, **state})

    @property
    def subject_key(self) -> tuple[str, str, str, bool]:
        """What was measured, by whichever method."""
        return self.fingerprint, self.element, self.region, self.own_rois

    @property
    def key(self) -> str:
        """Two readings with one key are the same measurement. A run may arrive in part first."""
        length = [self.stability.volumes] if self.stability else []
        return "|".join(map(str, (*self.subject_key, self.method, *length)))

    @property
    def echo_planar(self) -> bool:
        """A time series counts, whatever its header says."""
        names = (str(self.settings.get(name, "")) for name in ("sequence", "sequence name"))
        return bool(self.stability or _ECHO_PLANAR.search(" ".join(names)))

    @property
    def when(self) -> datetime | None:
        return datetime.fromisoformat(f"{self.date}T{self.time or '00:00'}") if self.date else None

    @property
    def scanner(self) -> str:
        return self.station or self.serial or self.model or "unknown scanner"

    @property
    def part(self) -> str:
        """The element and the region in words; empty for a whole phantom."""
        return ", ".join(filter(None, (self.element and f"element {self.element}", self.region)))

    def value(self, measure: Measure) -> float | None:
        rule = MEASURES[measure]
        if rule.family is Family.ARTEFACT:
            return self.artefacts.get(measure)
        if measure is Measure.SPIKES:
            return len(self.stability.spikes) if self.stability else None
        holder = self.stability if rule.family is Family.STABILITY else self
        found: float | None = getattr(holder, rule.attribute or measure, None)
        return found


def scale_of(measure: Measure, reading: Reading) -> Scale:
    in_decibels = reading.transmit_gain_unit == GainUnit.TENTH_DECIBEL
    is_gain = measure is Measure.TRANSMIT_GAIN
    return GAIN_IN_DECIBELS if is_gain and in_decibels else MEASURES[measure].scale
