"""Compare each scan with the others of its protocol."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import log
from statistics import median
from typing import Literal, TypeVar

from mri_lra.cohort.results import ScanResult
from mri_lra.core.arrays import robust_sd
from mri_lra.core.notice import Notice
from mri_lra.grouping.protocols import nearly_same
from mri_lra.quality.snr.methods import METHOD_WORDS

FEWEST_COMPARED = 4
MOST_DEVIATIONS = 3.5
# Without a floor, a few scans that happen to agree closely would make any other an outlier.
_LEAST_SPREAD = 0.05
_LEAST_SNR = 0.01  # a scan with no signal above the noise is the one that most needs a flag
_USUAL_FRACTION = 0.6  # Chosen: of a protocol's scans, for a trait to be expected of the rest.

Trait = TypeVar("Trait")


def with_outliers(scans: Sequence[ScanResult]) -> tuple[ScanResult, ...]:
    """Flag the scans whose SNR, or whose size or SNR method, is unlike their protocol's.

    What spoils a scan often changes its voxel size or its SNR method as well, so neither may put
    it in a group of its own.
    """
    compared = _with_strays_adopted(scans)
    places = defaultdict(list)
    for place, scan in enumerate(compared):
        if scan.protocol is not None:
            places[scan.protocol].append(place)
    for members in places.values():
        peers = [compared[place] for place in members]
        for place, scan in zip(members, _among_peers(peers), strict=True):
            compared[place] = scan
    return tuple(compared)


def _with_strays_adopted(scans: Sequence[ScanResult]) -> list[ScanResult]:
    """A protocol that is too small to be tested joins a larger one that is nearly the same."""
    counts = Counter(scan.protocol for scan in scans if scan.protocol)
    ranked = sorted(counts, key=lambda label: (-counts[label], label))
    hosts = [label for label in ranked if counts[label] >= FEWEST_COMPARED - 1]

    def adopted(scan: ScanResult) -> ScanResult:
        own = scan.protocol
        if not own or counts[own] >= FEWEST_COMPARED:
            return scan
        host = next((h for h in hosts if counts[h] > counts[own] and nearly_same(own, h)), None)
        if host is None:
            return scan
        text = f"Its own protocol is “{own}”, unlike that of the scans it is compared with."
        notice = Notice.warning("other-protocol", text)
        return replace(scan, protocol=host, concerns=(*scan.concerns, notice))

    return list(map(adopted, scans))


def _among_peers(peers: Sequence[ScanResult]) -> Iterator[ScanResult]:
    # Methods differ a little among themselves, so each one's scans are a sharper test.
    everyone = _Spread(peers)
    by_method = {
        method: _Spread([scan for scan in peers if scan.snr_method == method])
        for method in {scan.snr_method for scan in peers}
    }
    method = _usual([scan.snr_method for scan in peers])
    sizes = {name: _usual([getattr(s, name) for s in peers]) for name in ("slices", "volumes")}
    for scan in peers:
        texts = [
            f"It has {count} {name}, where most of its protocol have {usual}."
            for name, usual in sizes.items()
            if (count := getattr(scan, name)) and usual and count < usual
        ]
        concerns = [Notice.warning("fewer-images", text) for text in texts]
        if method and scan.snr_method and scan.snr_method != method:
            text = (
                f"Its SNR is by {METHOD_WORDS[scan.snr_method]}, where most of its protocol allow "
                f"{METHOD_WORDS[method]}. Motion can cause that."
            )
            concerns.append(Notice.warning("other-snr-method", text))
        outlier = everyone.side_of(scan) or by_method[scan.snr_method].side_of(scan)
        yield replace(scan, outlier=outlier, concerns=(*scan.concerns, *concerns))


def _usual(traits: Sequence[Trait]) -> Trait | None:
    trait, count = Counter(traits).most_common(1)[0]
    return trait if count > _USUAL_FRACTION * len(traits) else None


class _Spread:
    """The median and the robust SD of some scans' log SNR."""

    def __init__(self, scans: Sequence[ScanResult]) -> None:
        levels = [log(max(scan.snr, _LEAST_SNR)) for scan in scans if scan.snr is not None]
        self._centre, self._reach = 0.0, float("inf")
        if len(levels) >= FEWEST_COMPARED:
            self._centre = median(levels)
            spread = robust_sd([level - self._centre for level in levels])
            self._reach = MOST_DEVIATIONS * max(spread, _LEAST_SPREAD)

    def side_of(self, scan: ScanResult) -> Literal["low", "high"] | None:
        if scan.snr is None:
            return None
        departure = log(max(scan.snr, _LEAST_SNR)) - self._centre
        return None if abs(departure) <= self._reach else "low" if departure < 0 else "high"
