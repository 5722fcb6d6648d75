"""Why a file or stack was not processed, and the one rule for what may be."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

from mri_lra.core.notice import Notice
from mri_lra.core.scan import Kind


class Reason(StrEnum):
    """Code branches on these members. Their values are the words that users see."""

    PHASE = "phase image"
    MAP = "quantitative map"
    FIELD_MAP = "field map"
    LABELS = "mask or label image"
    VECTORS = "field of vectors or tensors"
    DIFFERENCE = "difference image"
    NOISE_ONLY = "noise-only scan"
    ISOTROPIC = "isotropic image computed from the diffusion directions"
    MARKED = "marked by the caller"
    ALREADY_DENOISED = "already denoised by mri-lra"
    NOT_MR = "not an MR image"
    NOT_WEIGHTED = "not a weighted MR image"
    OTHER_DATATYPE = "not in anat, dwi, func or perf"
    NOT_BIDS = "not a BIDS name"
    BIDSIGNORED = "listed in .bidsignore"
    EMPTY = "empty"
    NOT_DICOM = "not DICOM"
    DICOMDIR = "DICOMDIR index"
    DUPLICATE = "duplicate"
    UNREADABLE = "cannot be read"
    NOT_A_FILE = "not a regular file, or a broken link"
    OTHER_BATCH = "output of another batch"
    FAILED = "failed; nothing was written"


@dataclass(frozen=True)
class Outcome:
    """A file, stack or series that gave no result. `detail` replaces the usual words for `why`."""

    name: str
    why: Reason
    detail: str = ""

    @property
    def reason(self) -> str:
        return self.detail or self.why.value

    @property
    def failed(self) -> bool:
        return self.why is Reason.FAILED

    def summary(self, key: str = "name") -> dict[str, str]:
        """As JSON values, with the name under `key`."""
        return {key: self.name, "reason": str(self.reason)}

    @property
    def public_reason(self) -> str:
        """The reason for a report. A failure's is given only if its file can be left out of it."""
        notice = Notice.of(self.reason)
        if not self.failed:
            return notice
        return notice.about("") if notice.subject else "the command's own message gives the reason."


class Labelled(Protocol):
    """A Scan, or a stack that has not been loaded yet."""

    @property
    def name(self) -> str: ...
    @property
    def kind(self) -> Kind: ...
    @property
    def skip_reason(self) -> str | None: ...


KIND_REASONS = {Kind.PHASE: Reason.PHASE, Kind.MAP: Reason.MAP}


def refusal(stack: Labelled, measuring: bool = False) -> Outcome | None:
    """Why `stack` holds no MR noise to remove or measure, or None if it may be processed.

    A noise-only scan may not be denoised, but it is there for `measuring` the noise.
    """
    given = stack.skip_reason or KIND_REASONS.get(stack.kind)
    if measuring and given is Reason.NOISE_ONLY:
        return None
    if isinstance(given, Reason):
        return Outcome(stack.name, given)
    return Outcome(stack.name, Reason.MARKED, given) if given else None
