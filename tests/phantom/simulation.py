"""Phantoms with known figures, and DICOM exports of them."""

import json
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pydicom
from pydicom.uid import generate_uid
from scipy import ndimage, signal, stats
from typer.testing import CliRunner

from mri_lra import Scan
from mri_lra.cli import app
from mri_lra.phantom.reading import Reading

TEMPLATE = Path(__file__).parents[2] / "sample_data/dicom/slice_01.dcm"
MONDAY = datetime(2025, 1, 6, 8)
FIELD_MM, LEVEL = 250.0, 2000.0


@dataclass
class Flood:
    """A cylinder. `turn` is its rotation in the slice and `tilt` out of it, in degrees."""

    side: int = 128
    radius: float = 95
    centre: tuple = (0, 0)
    slope: float = 0.06
    dome: float = 0.05
    ghost: float = 0
    turn: float = 0
    tilt: float = 0
    square: bool = False
    bubble: tuple | None = None  # x, y and radius, from the centre
    air_gap: float = 0  # at the top

    @property
    def pixel(self):
        return FIELD_MM / self.side

    def axes(self):
        x, y = (np.indices((self.side,) * 2) - (self.side - 1) / 2) * self.pixel
        x, y, angle = x - self.centre[0], y - self.centre[1], np.radians(self.turn)
        return x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)

    def distance(self):
        x, y = self.axes()
        return np.hypot(x * np.cos(np.radians(self.tilt)), y)

    def shading(self):
        x, y = (axis / self.radius for axis in self.axes())
        return LEVEL * (1 + self.slope * x - self.dome * (x * x + y * y))

    def image(self):
        x, y = self.axes()
        depth = self.radius - (np.maximum(abs(x), abs(y)) if self.square else self.distance())
        depth = np.minimum(depth, y + self.radius - self.air_gap)
        # The ghost lies half a field of view away. It has no bubble and lies only in the air, so
        # that it has one figure.
        ghost = self.ghost / 100 * self.mean() * np.roll(depth > 0, self.side // 2, axis=0)
        if self.bubble:
            u, v, size = self.bubble
            depth = np.minimum(depth, np.hypot(x - u, y - v) - size)
        image = self.shading() * np.clip(depth / self.pixel + 0.5, 0, 1)
        return np.where(image > 0, image, ghost)

    def roi(self):
        """The radius of 200 cm², or of 75% of a smaller phantom."""
        return min(np.sqrt(20_000 * np.cos(np.radians(self.tilt)) / np.pi), self.radius * 0.75**0.5)

    def mean(self):
        return self.shading()[self.distance() < self.roi()].mean()

    def uniformity(self):
        """A 1 cm² circle's mean is the shading at its centre, which stays 5.64 mm inside."""
        values = self.shading()[self.distance() <= self.roi() - 5.64]
        return 100 * (1 - np.ptp(values) / (values.max() + values.min()))

    def ghosting(self, snr):
        """By the ACR's formula: the ghost's Rician mean less the air's Rayleigh mean."""
        return 100 * (stats.rice.mean(self.ghost / 100 * snr) - np.sqrt(np.pi / 2)) / snr


def _regridded(image, side):
    return signal.resample(signal.resample(image, side, axis=0), side, axis=1)


def ringing_scan(flood, snr, rng, shown=None):
    """The flood from a k-space that ends abruptly, zero-filled to a side of `shown`."""
    clean = _regridded(replace(flood, side=3 * flood.side).image(), flood.side)
    noise = rng.normal(0, flood.mean() / snr, (*clean.shape, 2)) @ [1, 1j]
    return np.abs(_regridded(clean + noise, shown or flood.side))


def noisy(clean, sigma, rng):
    real, imaginary = rng.normal(0, sigma, (2, *clean.shape))
    return np.hypot(clean + real, imaginary)


def as_scan(data, **fields):
    pixel = FIELD_MM / data.shape[0]
    data = data[..., None] if data.ndim == 2 else data
    return Scan(data=data.astype(np.float32), affine=np.diag([-pixel, -pixel, 5, 1]), **fields)


def as_pair(clean, sigma, rng):
    clean = clean[..., None] if clean.ndim == 2 else clean
    return as_scan(np.stack([noisy(clean, sigma, rng) for _ in range(2)], axis=3))


def acr_stack(side=128):
    """Eleven slices: a bar in four, a grid, two plain ones, and a ring in four.

    Slice 7 alone has the shading of `Flood(side)`.
    """
    plain, (x, y) = Flood(side, slope=0.15, air_gap=4).image(), Flood(side).axes()
    bar, ring = abs(y) < 5, abs(np.hypot(x, y) - 42) < 2.5
    grid = ((x % 15 < 2.5) | (y % 15 < 2.5)) & (np.maximum(abs(x), abs(y)) < 70)
    slices = [plain * ~bar] * 4 + [plain * ~grid, plain, Flood(side, air_gap=4).image()]
    return ndimage.gaussian_filter(np.stack(slices + [plain * ~ring] * 4, axis=2), (0.4, 0.4, 0))


def element_images(gains, side=96):
    """A flood as each of a ring of coil elements sees it."""
    flood = Flood(side, slope=0, dome=0)
    x, y = flood.axes()
    angles = 2 * np.pi * np.arange(len(gains)) / len(gains)
    distances = (np.hypot(x - 130 * np.cos(a), y - 130 * np.sin(a)) for a in angles)
    return [g * flood.image() / (1 + (d / 70) ** 2) for g, d in zip(gains, distances, strict=True)]


def write_series(folder, data, when=MONDAY, number=1, element=None, **attributes):
    """One classic series. The scans of one day share a study, unless `attributes` say otherwise."""
    data = data[..., None] if data.ndim == 2 else data
    folder.mkdir(parents=True, exist_ok=True)
    dataset, moment = pydicom.dcmread(TEMPLATE), when + timedelta(minutes=3 * number)
    for level in ("Study", "Series", "Acquisition"):
        dataset.update({f"{level}Date": f"{moment:%Y%m%d}", f"{level}Time": f"{moment:%H%M%S}"})
    dataset.update(
        {
            "SpecificCharacterSet": "ISO_IR 192",
            "PatientName": "DOE^JANE",
            "PatientID": "ID-4711",
            "StudyInstanceUID": generate_uid(entropy_srcs=[str(when)]),
            "SeriesInstanceUID": generate_uid(entropy_srcs=[str(folder), str(when), str(number)]),
            "SeriesNumber": number,
            "SeriesDescription": "QA",
            "ProtocolName": "Weekly",
            "StationName": "MR1",
            "DeviceSerialNumber": "SN-77",
            "InstitutionName": "Northern",
            "ReceiveCoilName": "Head",
            "ImagingFrequency": 63.87,
            "PixelSpacing": [f"{FIELD_MM / len(data):.6f}"] * 2,
            "SliceThickness": 5,
            **attributes,
        }
    )
    if element:
        dataset.Manufacturer = "SIEMENS"
        dataset.private_block(0x0051, "SIEMENS MR HEADER", create=True).add_new(0x0F, "LO", element)
    for index in range(data.shape[2]):
        dataset.ImagePositionPatient, dataset.InstanceNumber = [0, 0, 10 * index], index + 1
        pixels = np.rint(data[..., index].T).astype(np.uint16, order="C")
        dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
        dataset.save_as(folder / f"{when:%Y%m%d}_{number}_{element or ''}_{index}.dcm")


def write_week(folder, week, snr=100, side=96, repeats=2, **attributes):
    rng, flood = np.random.default_rng(week), Flood(side)
    for number in range(1, repeats + 1):
        image = noisy(flood.image(), flood.mean() / snr, rng)
        write_series(folder, image, MONDAY + timedelta(weeks=week), number, **attributes)
    return folder


def weekly(snrs, **fields):
    """Readings of one line, a week apart."""
    usual = {"station": "MR1", "coil": "Head", "method": "subtraction", "field_strength": 1.5}
    return [
        Reading(
            **{"fingerprint": f"week {week}", **usual, **fields},
            date=f"{MONDAY + timedelta(weeks=week):%Y-%m-%d}",
            snr=float(snr),
        )
        for week, snr in enumerate(snrs)
    ]


def run(*arguments):
    return CliRunner().invoke(app, ["qa", *map(str, arguments)], catch_exceptions=False)


def figures(*arguments, status=0):
    result = run(*arguments, "--json")
    assert result.exit_code == status, result.stderr
    return json.loads(result.stdout)


@dataclass
class Run:
    """An EPI run on a flood. `drift` and `wave`, the amplitude of a sine, are in percent."""

    flood: Flood = field(default_factory=lambda: Flood(64, 90))
    volumes: int = 200
    slices: int = 3
    sigma: float = 8
    drift: float = 0
    wave: float = 0

    def gains(self):
        time = np.arange(self.volumes)
        rise = self.drift * (time - time.mean()) / (self.volumes - 3)  # two volumes are left out
        return 1 + (rise + self.wave * np.sin(2 * np.pi * time / 7.3)) / 100

    def data(self, rng, spikes=(), size=3):
        """Each of `spikes` is a volume and a slice, given a wave of `size` noise SDs in k-space."""
        shape = (self.flood.side, self.flood.side, self.slices, self.volumes)
        real, imaginary = self.sigma * rng.standard_normal((2, *shape), np.float32)
        real += self.flood.image()[..., None, None] * self.gains()
        for volume, index in spikes:
            cycles = rng.integers(-self.flood.side // 2, self.flood.side // 2, 2)
            turns = np.tensordot(cycles, np.indices(shape[:2]), 1) / self.flood.side + rng.random()
            real[..., index, volume] += size * self.sigma * np.cos(2 * np.pi * turns)
            imaginary[..., index, volume] += size * self.sigma * np.sin(2 * np.pi * turns)
        return np.hypot(real, imaginary)

    def truth(self):
        """SFNR, fluctuation and drift in closed form, for the liquid in the middle 21×21 voxels."""
        x, y = (abs(axis) / self.flood.pixel for axis in self.flood.axes())
        image = self.flood.image()
        levels = image[(np.maximum(x, y) <= 10.5) & (image > 0.99 * self.flood.shading())]
        wave = self.wave / 100 / np.sqrt(2)
        sfnr = np.mean(levels / np.hypot(self.sigma, wave * levels))
        thermal = self.sigma / levels.mean() / np.sqrt(len(levels))
        return sfnr, 100 * np.hypot(wave, thermal), self.drift
