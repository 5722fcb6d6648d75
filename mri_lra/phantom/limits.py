"""The limits: the usual ones, and the rules by which a site changes them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from fnmatch import fnmatchcase

from mri_lra.phantom.measures import MEASURES, Limit, Measure
from mri_lra.phantom.recognise import Subject
from mri_lra.phantom.records import Reading

# Published: the ACR's limits, as tabulated in J Appl Clin Med Phys 23(8):e13730.
_UNIFORMITY = 87.5
_UNIFORMITY_3T = 82.0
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
                limit = replace(limit, **changes)
        return limit


def _usual(measure: Measure, reading: Reading, scatter: float) -> Limit:
    limit = MEASURES[measure].usual
    if limit.warn and limit.fail and limit.drift and (wider := 3 * scatter / limit.warn) > 1:
        warn, fail, drift = (round(wider * x, 1) for x in (limit.warn, limit.fail, limit.drift))
        limit = replace(limit, warn=warn, fail=fail, drift=drift)
    # Bottles lie in coils that are not meant to be uniform.
    if measure is Measure.UNIFORMITY and reading.phantom != Subject.BOTTLES:
        tesla = reading.field_strength or (reading.centre_frequency or 0) / _MHZ_PER_TESLA
        if tesla < _BEYOND_3T:  # where it is not known, the lower limit applies
            return replace(limit, minimum=_UNIFORMITY if 0 < tesla < _FROM_3T else _UNIFORMITY_3T)
    return limit
