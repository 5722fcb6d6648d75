"""The limits: the usual ones, and the rules by which a site changes them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from fnmatch import fnmatchcase
from math import inf
from typing import Any

from mri_lra.phantom.measures import MEASURES, Limit, Measure, Source
from mri_lra.phantom.reading import Reading
from mri_lra.phantom.recognise import Subject

# Published: the ACR's least uniformity below 3 T and at 3 T, and its most ghosting. The large
# phantom's are as tabulated in J Appl Clin Med Phys 23(8):e13730. The medium one's are as one
# program quotes the ACR's guidance of 2022, which was not read itself.
_ACR_UNIFORMITY = {Source.ACR_LARGE: (87.5, 82.0), Source.ACR_MEDIUM: (90.0, 85.0)}
_ACR_GHOSTING = 2.5
_MEDIUM_MM = (150.0, 177.5)  # derived: around the medium phantom's 165, short of the large's 190
_UNIFORMITY_LOSS = 10.0  # points; chosen, for a phantom that has no published minimum
_EPI_GHOSTS = (Measure.GHOSTING, Measure.GHOST_PEAK)  # they take the limits of the Nyquist ghost
# In tesla. Scanners that are sold as 3 T state from 2.89, and the ACR has no limit beyond them.
_FROM_3T, _BEYOND_3T = 2.5, 3.5
_MHZ_PER_TESLA = 42.577
BASELINE_COUNT = 8


# What a rule may select by, and the attributes of a reading that it is compared with.
SELECTORS = {
    "scanner": ("station", "serial", "model"),
    "site": ("site",),
    "coil": ("coil",),
    "protocol": ("protocol",),
    "phantom": ("phantom",),
    "method": ("method",),
    "region": ("region",),
    "element": ("element",),
}


@dataclass(frozen=True, kw_only=True)
class Scope:
    """The readings that a rule or a service applies to. `label` names it in messages."""

    label: str = ""
    patterns: Mapping[str, str] = field(default_factory=dict)
    since: datetime | None = None

    def selects(self, reading: Reading) -> bool:
        """Whether the reading fits all patterns, whatever its date."""
        return all(
            any(_fits(getattr(reading, name), pattern) for name in SELECTORS[selector])
            for selector, pattern in self.patterns.items()
        )

    def covers(self, reading: Reading) -> bool:
        in_time = self.since is None or (reading.when is not None and reading.when >= self.since)
        return in_time and self.selects(reading)


def _fits(text: str, pattern: str) -> bool:
    text, pattern = text.casefold(), pattern.casefold()
    # A coil's name is followed by its active elements, in brackets.
    return pattern in (text, text.partition(" (")[0]) or fnmatchcase(text, pattern)


@dataclass(frozen=True, kw_only=True)
class Rule:
    """Changes to the limits, by measure and then by the name of a Limit's attribute."""

    scope: Scope = Scope()
    changes: Mapping[Measure, Mapping[str, float | None]] = field(default_factory=dict)
    baseline_count: int | None = None


@dataclass(frozen=True, kw_only=True)
class Service:
    """An event after which the baseline starts afresh."""

    scope: Scope
    note: str = ""


@dataclass(frozen=True, kw_only=True)
class Limits:
    """A site's rules, of which the later overrule the earlier, and its services."""

    rules: tuple[Rule, ...] = ()
    services: tuple[Service, ...] = ()

    def last_service(self, reading: Reading) -> Service | None:
        past = (service for service in self.services if service.scope.covers(reading))
        return max(past, key=lambda service: service.scope.since or datetime.min, default=None)

    def baseline_count(self, reading: Reading) -> int:
        counts = (rule.baseline_count for rule in self.rules if rule.scope.covers(reading))
        return [BASELINE_COUNT, *filter(None, counts)][-1]

    def limit(self, measure: Measure, reading: Reading, scatter: float = 0) -> Limit:
        """The limit for a reading. The usual limits on change widen to three times `scatter`."""
        limit = _usual(measure, reading, scatter)
        service = self.last_service(reading)
        serviced = (service and service.scope.since) or datetime.min
        for rule in self.rules:
            if rule.scope.covers(reading):
                changes = dict(rule.changes.get(measure, {}))
                if (rule.scope.since or datetime.min) < serviced:
                    changes.pop("baseline", None)
                sources = {**limit.sources, **dict.fromkeys(changes, Source.SITE)}
                limit = replace(limit, sources=sources, **changes)
        # A site that allows more than the usual warning level has overruled that too.
        if limit.sources.get("maximum") is Source.SITE and "warn_maximum" not in limit.sources:
            limit = replace(limit, warn_maximum=None)
        # Nor may the usual fail undercut a site's own warning.
        for warn, fail in (("warn", "fail"), ("warn_maximum", "maximum")):
            if (
                warn in limit.sources
                and fail not in limit.sources
                and (getattr(limit, warn) or 0) > (getattr(limit, fail) or inf)
            ):
                unset: dict[str, Any] = {fail: None}
                limit = replace(limit, **unset)
        return limit


def _usual(measure: Measure, reading: Reading, scatter: float) -> Limit:
    limit = MEASURES[measure].usual
    if limit.warn and limit.fail and limit.drift and (wider := 3 * scatter / limit.warn) > 1:
        warn, fail, drift = (round(wider * x, 1) for x in (limit.warn, limit.fail, limit.drift))
        limit = replace(limit, warn=warn, fail=fail, drift=drift)
    # Bottles lie in coils that are not meant to be uniform.
    if measure is Measure.UNIFORMITY and reading.phantom not in (Subject.ACR, Subject.BOTTLES):
        return replace(limit, fail=_UNIFORMITY_LOSS)
    if reading.echo_planar:
        ghost = MEASURES[Measure.NYQUIST_GHOST].usual
        if measure in _EPI_GHOSTS:
            return replace(limit, maximum=ghost.maximum, warn_maximum=ghost.warn_maximum)
    elif reading.phantom == Subject.ACR:
        return _with_acr_level(limit, measure, reading)
    return limit


def _with_acr_level(limit: Limit, measure: Measure, reading: Reading) -> Limit:
    medium = _MEDIUM_MM[0] < (reading.diameter or 0) < _MEDIUM_MM[1]
    source = Source.ACR_MEDIUM if medium else Source.ACR_LARGE
    if measure is Measure.GHOSTING:
        return replace(limit, maximum=_ACR_GHOSTING, warn_maximum=None, sources={"maximum": source})
    tesla = reading.field_strength or (reading.centre_frequency or 0) / _MHZ_PER_TESLA
    if measure is Measure.UNIFORMITY and tesla < _BEYOND_3T:
        below_3t, at_3t = _ACR_UNIFORMITY[source]
        # Where the field is not known, the lower limit applies.
        minimum = below_3t if 0 < tesla < _FROM_3T else at_3t
        return replace(limit, minimum=minimum, sources={"minimum": source})
    return limit
