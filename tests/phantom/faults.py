"""Gross faults, put into copies of DICOM files, and what each output then says."""

import re
import shutil
import subprocess

import numpy as np
import pydicom
from pydicom.uid import generate_uid
from scipy import ndimage

from tests.phantom.simulation import run

REAL_PHANTOMS = (
    *(f"phantom/acr_{name}" for name in ("ge", "philips_a", "philips_b", "siemens")),
    *(f"dicom/snr_pair_{vendor}" for vendor in ("ge", "philips", "siemens")),
    *("dicom/siemens_xa_enh_acr", "dicom/siemens_fieldmap_mag_phase", "dicom/ge_fieldmap"),
)


def _liquid(image):
    lit = image > 0.3 * np.percentile(image, 99)
    return lit, image[lit].mean()


def spikes(image, rng):
    """One sample of k-space, whose wave has 10 to 30% of the signal."""
    angle, frequency = rng.uniform(0, 2 * np.pi), rng.uniform(0.04, 0.45)
    u, v = np.indices(image.shape)
    turns = frequency * (u * np.cos(angle) + v * np.sin(angle)) + rng.random()
    return np.abs(image + rng.uniform(0.1, 0.3) * _liquid(image)[1] * np.exp(2j * np.pi * turns))


def ghost(image, rng):
    """A copy of 10 to 20%, from an eighth to half of the field of view away."""
    axis = rng.integers(2)
    shift = int(rng.choice([-1, 1]) * rng.uniform(1 / 8, 1 / 2) * image.shape[axis])
    return image + rng.uniform(0.1, 0.2) * np.roll(image, shift, axis)


def dead_region(image, rng):
    """A disc of 20 to 50% of the phantom's width that keeps under 30% of its signal."""
    lit = ndimage.binary_fill_holes(_liquid(image)[0])
    radius, angle = np.sqrt(lit.sum() / np.pi), rng.uniform(0, 2 * np.pi)
    away = rng.uniform(0, 0.8) * radius * np.array([np.cos(angle), np.sin(angle)])
    u, v = np.indices(image.shape) - (np.argwhere(lit).mean(axis=0) + away)[:, None, None]
    return image * np.where(np.hypot(u, v) < rng.uniform(0.2, 0.5) * radius, rng.uniform(0, 0.3), 1)


def zipper(image, rng):
    """One or two lines of interference with a random phase, at 20 to 50% of the signal."""
    spoilt, axis = image.astype(complex), rng.integers(2)
    start = int(rng.uniform(0.1, 0.9) * image.shape[axis])
    lines = np.moveaxis(spoilt, axis, 0)[start : start + rng.integers(1, 3)]
    lines += (
        rng.uniform(0.2, 0.5) * _liquid(image)[1] * np.exp(2j * np.pi * rng.random(lines.shape))
    )
    return np.abs(spoilt)


def noise_only(image, rng):
    return np.hypot(*rng.normal(0, _liquid(image)[1] / 50, (2, *image.shape)))


PIXEL_FAULTS = (spikes, ghost, dead_region, zipper, noise_only)


def cut_file(folder, rng):
    """Cut one file short, in its pixels, its header or its first bytes."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    file = files[rng.integers(len(files))]
    content = file.read_bytes()
    file.write_bytes(content[: rng.choice([0, 100, 700, len(content) // 2, len(content) - 500])])


def export(source, folder, day, fault=None, seed=0):
    """A copy of `source` as if scanned on `day`, with the same fault in every image.

    Only its dates and UIDs change.
    """
    folder.mkdir(parents=True)
    files = sorted(path for path in source.rglob("*") if path.is_file())
    for number, path in enumerate(files):
        dataset = pydicom.dcmread(path)
        for element in dataset.iterall():
            if element.VR in ("DA", "DT") and element.value:
                element.value = day + str(element.value)[8:]
        dataset.StudyDate = day
        for keyword in ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"):
            setattr(dataset, keyword, generate_uid(entropy_srcs=[day, dataset.get(keyword, "")]))
        if fault in PIXEL_FAULTS:
            _spoil(dataset, fault, seed, number)
        dataset.save_as(folder / f"{number}.dcm")
    if fault is cut_file:
        cut_file(folder, np.random.default_rng(seed))
    return folder


def _spoil(dataset, fault, seed, number):
    if dataset.file_meta.TransferSyntaxUID.is_compressed:
        dataset.decompress()
    stored = dataset.pixel_array
    zero = -float(dataset.get("RescaleIntercept", 0)) / float(dataset.get("RescaleSlope", 1))
    frames = np.abs(stored.reshape(-1, *stored.shape[-2:]) - zero)
    # Noise differs from image to image, and the other faults do not.
    seeds = ([seed, number, k] if fault is noise_only else seed for k in range(len(frames)))
    spoilt = [fault(one, np.random.default_rng(s)) for one, s in zip(frames, seeds, strict=True)]
    top = 2 ** (dataset.BitsStored - dataset.PixelRepresentation) - 1
    dataset.PixelData = np.rint(np.add(spoilt, zero)).clip(0, top).astype(stored.dtype).tobytes()


def pdf_pages(path):
    command = [shutil.which("pdftotext"), "-layout", path, "-"]
    return subprocess.run(command, capture_output=True, check=True).stdout.decode().split("\f")[:-1]


def shown_words(folder, *options, command=run):
    """The word for the run in the terminal, the JSON, the HTML and the PDF; or "error"."""
    html, pdf = (folder.with_suffix(suffix) for suffix in (".html", ".pdf"))
    text = command(folder, *options, "--report", html).stdout
    data = command(folder, *options, "--report", pdf, "--json").stdout
    places = {
        "terminal": (r"^Verdict: (.*)", text),
        "json": (r'^ *"status": "(.*?)"', data),
        "html": (r'class="advice.*?<b>(.*?)</b>', html.read_text(encoding="utf-8")),
        "pdf": (r"The whole run: (.*?)\.", pdf_pages(pdf)[0]),
    }
    found = {name: re.search(*place, re.MULTILINE) for name, place in places.items()}
    return {name: word[1].lower() if word else "error" for name, word in found.items()}
