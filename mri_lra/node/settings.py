"""A node's settings. Each field is a key of its configuration file; docs/pacs.md explains them."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from mri_lra.node.journal import Entry

RULE_TESTS = ("description", "protocol", "station", "body_part", "sender")
# Chosen: with the usual minute of quiet, a series that looks incomplete gets five more.
_INCOMPLETE_QUIETS = 5


class Action(StrEnum):
    DENOISE = "denoise"
    SKIP = "skip"
    QA = "qa"


@dataclass(frozen=True, kw_only=True)
class Tls:
    """PEM files. `trusted` has the authorities whose certificates the other end may show."""

    certificate: Path | None = None
    private_key: Path | None = None
    trusted: Path | None = None


@dataclass(frozen=True, kw_only=True)
class Sender:
    """A calling AE title, and the network that it must call from, if any."""

    ae_title: str
    address: ipaddress.IPv4Network | ipaddress.IPv6Network | None = None

    def may_call_from(self, host: str) -> bool:
        found = ipaddress.ip_address(host)
        return self.address is None or (getattr(found, "ipv4_mapped", 0) or found) in self.address


@dataclass(frozen=True, kw_only=True)
class Listen(Tls):
    address: str = "127.0.0.1"
    port: int = 11112
    ae_title: str = "MRI_LRA"
    allow: tuple[Sender, ...] = ()
    quiet_seconds: float = 60
    incomplete_seconds: float | None = None
    idle_seconds: float = 60
    max_associations: int = 10
    max_instance_megabytes: float = 512

    @property
    def seconds_for_missing_images(self) -> float:
        given = self.incomplete_seconds
        return _INCOMPLETE_QUIETS * self.quiet_seconds if given is None else given


@dataclass(frozen=True, kw_only=True)
class Send(Tls):
    """A `folder`, or else an archive."""

    folder: Path | None = None
    address: str = ""
    port: int = 0
    ae_title: str = ""
    retry_seconds: float = 30
    idle_seconds: float = 120


@dataclass(frozen=True, kw_only=True)
class Rule:
    """`options` are the keywords for denoising, with those of ``[denoise]`` filled in."""

    description: str = "*"
    protocol: str = "*"
    station: str = "*"
    body_part: str = "*"
    sender: str = "*"
    action: Action = Action.DENOISE
    options: Mapping[str, Any] = field(default_factory=dict)
    history: Path | None = None
    limits: Path | None = None
    reports: Path | None = None

    @property
    def names_its_series(self) -> bool:
        """Such a rule knows better than the test for localisers."""
        return (self.description, self.protocol) != ("*", "*")

    def fits(self, entry: Entry) -> bool:
        # Protocols have brackets in their names, so only * and ? are wildcards.
        return all(
            fnmatchcase(
                getattr(entry, test).casefold(),
                re.sub(r"\[", "[[]", getattr(self, test).casefold()),
            )
            for test in RULE_TESTS
        )


@dataclass(frozen=True, kw_only=True)
class Settings:
    spool: Path
    send: Send
    listen: Listen = Listen()
    denoise: Mapping[str, Any] = field(default_factory=dict)
    rule: tuple[Rule, ...] = ()
    keep_days: float = 7
    hold_inspect: bool = False
    workers: int = 1
    work_minutes: float = 60
    reserve_megabytes: float | None = None
    scheduler: str | None = None

    def rule_for(self, entry: Entry) -> Rule:
        return next((rule for rule in self.rule if rule.fits(entry)), Rule(options=self.denoise))
