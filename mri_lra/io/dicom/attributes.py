"""One frame's attributes, wherever the file keeps them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import isfinite
from typing import Any, NamedTuple

from pydicom.datadict import keyword_dict
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from pydicom.errors import BytesLengthException
from pydicom.tag import Tag
from pydicom.values import convert_value

# These describe other images.
_REFERENCES = {"ReferencedImageSequence", "DerivationImageSequence"}
_NESTED = ("DiffusionGradientDirectionSequence", "DiffusionBMatrixSequence")


class Private(NamedTuple):
    """A private element: found through its creator, and decoded as `vr` if the file gives none."""

    group: int
    creator: str
    offset: int
    vr: str


class Attributes:
    """Looks in per-frame groups, shared groups, the top level, and last in vendors' own copies."""

    def __init__(self, public: Sequence[Dataset], vendor: Sequence[Dataset] = ()) -> None:
        self._datasets = [*public, *vendor]
        self._vendor = vendor

    def values(self, key: str | Private, *, vendor_copy: bool = False) -> list[Any]:
        """The values of the first element that has any. An unreadable element has none."""
        for dataset in self._vendor if vendor_copy else self._datasets:
            try:
                value = (
                    _private(dataset, key) if isinstance(key, Private) else _public(dataset, key)
                )
            except (ValueError, OverflowError, BytesLengthException):
                continue
            if value is None or (isinstance(value, str | bytes) and not value):
                continue
            many = isinstance(value, Sequence) and not isinstance(value, str | bytes)
            if found := list(value) if many else [value]:
                return found
        return []

    def first(self, key: str | Private) -> Any:
        return next(iter(self.values(key)), None)

    def within(self, key: str | Private) -> Attributes:
        """The attributes of a sequence's first item."""
        return Attributes([item for item in self.values(key)[:1] if isinstance(item, Dataset)])

    def numbers(self, key: str | Private, count: int | None = None) -> tuple[float, ...] | None:
        """Finite numbers, `count` of them if that is given, or else None."""
        try:
            numbers = tuple(float(value) for value in self.values(key))
        except (TypeError, ValueError):
            return None
        usable = numbers and all(map(isfinite, numbers)) and count in (None, len(numbers))
        return numbers if usable else None

    def number(self, *keys: str | Private) -> float | None:
        """The first number that any of `keys` gives."""
        return next((numbers[0] for key in keys if (numbers := self.numbers(key))), None)

    def text(self, *keys: str | Private) -> str:
        texts = ("\\".join(str(value).strip() for value in self.values(key)) for key in keys)
        # A damaged length makes a value swallow the next elements, the patient's name among them.
        return next(filter(None, texts), "").partition("\0")[0]


def frame_attributes(dataset: Dataset, indices: Sequence[int]) -> Iterator[Attributes]:
    """The attributes of each of the frames `indices`."""
    per_frame = dataset.get("PerFrameFunctionalGroupsSequence")
    shared, shared_vendor = _macros(
        (dataset.get("SharedFunctionalGroupsSequence") or [Dataset()])[0]
    )
    # A classic file has this sequence at its top level.
    mapping = Attributes([dataset]).within("RealWorldValueMappingSequence")._datasets
    for index in indices:
        own, own_vendor = _macros(per_frame[index]) if per_frame else ([], [])
        yield Attributes([*own, *shared, dataset, *mapping], [*own_vendor, *shared_vendor])


def _macros(group: Dataset) -> tuple[list[Dataset], list[Dataset]]:
    """The items of a functional group's public sequences, and of its private ones."""
    public: list[Dataset] = []
    vendor: list[Dataset] = []
    for element in group:
        if element.VR == "SQ" and element.value and element.keyword not in _REFERENCES:
            item = element.value[0]
            (vendor if element.tag.is_private else public).append(item)
            public += [inner[0] for keyword in _NESTED if (inner := _public(item, keyword))]
    return public, vendor


def _public(dataset: Dataset, keyword: str) -> Any:
    tag = keyword_dict[keyword]
    return dataset[tag].value if tag in dataset.keys() else None  # noqa: SIM118 - much faster


def _private(dataset: Dataset, key: Private) -> Any:
    tags = dataset.keys()
    for block in range(0x10, 0x20):
        tag, creator = key.group << 16 | block << 8 | key.offset, key.group << 16 | block
        if tag not in tags:
            continue
        # Some anonymisers drop the creator and leave its elements.
        if creator in tags and str(dataset[creator].value).strip().lower() != key.creator.lower():
            continue
        value = dataset[tag].value
        if isinstance(value, bytes) and key.vr != "OB":
            raw = RawDataElement(Tag(tag), key.vr, len(value), value, 0, True, True)
            return convert_value(key.vr, raw)
        return value
    return None
