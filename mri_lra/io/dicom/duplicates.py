"""Tell copies of a file from different images that an anonymiser gave the same UID."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable

from mri_lra.core.notice import Notice
from mri_lra.errors import InputError
from mri_lra.io.dicom.frames import Instance
from mri_lra.io.dicom.load import read_instance

_DOUBT = Notice.warning(
    "order-guessed",
    "some different images share their UID, number and position, so their order is a guess",
)


class Originals:
    """The objects seen so far. Pixels are read only where the headers cannot tell two apart."""

    def __init__(self) -> None:
        self.instances: list[Instance] = []
        self._first: dict[Hashable, Instance] = {}
        self._by_pixels: dict[Hashable, dict[Hashable, Instance]] = {}

    def add(self, instance: Instance) -> Instance:
        """Keep `instance` and return it, or else return the object that it is a copy of."""
        identity = _identity(instance)
        original = self._first.setdefault(identity, instance)
        if original is not instance and instance.frames:
            if identity not in self._by_pixels:
                self._by_pixels[identity] = {_pixels(original): original}
            original = self._by_pixels[identity].setdefault(_pixels(instance), instance)
            for frame in instance.frames:
                frame.doubts += (_DOUBT,)
        if original is instance:
            self.instances.append(instance)
        return original


def _identity(instance: Instance) -> Hashable:
    if not instance.uid or instance.damage:
        return instance
    slices = [
        (f.tile.position, f.echo, f.kind, f.volume_key, f.coil, f.ge_raw_number)
        for f in instance.frames[:1]
    ]
    series = (instance.study_uid, instance.series_uid, instance.series_number)
    return instance.uid, series, instance.number, *slices


def _pixels(instance: Instance) -> Hashable:
    """A digest of the decoded pixels, which copies share whatever their transfer syntax."""
    try:
        return hashlib.sha256(read_instance(instance)[1].tobytes()).digest()
    except InputError:  # loading the stack will say what is wrong with it
        return instance
