"""A small multi-echo acquisition with a known truth, as arrays, DICOM and BIDS."""

import json

import nibabel as nib
import numpy as np

from tests.io import builders as make

SIGMA, SHAPE = 20, (48, 48, 2)
_COMPONENTS = {"M": np.abs, "R": np.real, "I": np.imag, "P": lambda z: np.angle(z) * 4096 / np.pi}


def truth(echo):
    """A disc of small tiles, each with its own density and decay, in air."""
    x, y = np.ogrid[-1 : 1 : SHAPE[0] * 1j, -1 : 1 : SHAPE[1] * 1j]
    tiles = np.random.default_rng(0).random((2, 12, 12, SHAPE[2])).repeat(4, 1).repeat(4, 2)
    disc = (x**2 + y**2 < 0.6)[..., None]
    return disc * (200 + 200 * tiles[0]) * np.exp(-echo * (0.25 + 0.1 * tiles[1]))


def acquired(echo):
    noise = np.random.default_rng(echo).normal(0, SIGMA, (2, *SHAPE))
    angles = np.linspace(0, 3 * np.pi, SHAPE[0])[:, None, None] + echo
    return truth(echo) * np.exp(1j * angles) + noise[0] + 1j * noise[1]


def component(letter, echo):
    """Whole numbers, so that every format holds the same ones."""
    return _COMPONENTS[letter](acquired(echo)).round().astype(np.float32)


def error(image, echo):
    return np.sqrt(np.mean((image - truth(echo)) ** 2))


def dicom(folder, letters="M", echoes=(1, 2, 3), series=5, **elements):
    signed = {"PixelRepresentation": 1, "BitsStored": 16, "HighBit": 15, "series": series}
    for letter in letters:
        for echo in echoes:
            tags = {"ImageType": ["ORIGINAL", "PRIMARY", letter, "ND"], "EchoTime": 5 * echo}
            datasets = make.classic(component(letter, echo), **tags | signed | elements)
            make.save(datasets, folder, prefix=f"{series}{letter}{echo}_")
    return folder


def bids(root, parts=("mag", "phase"), echoes=(1, 2, 3)):
    folder = root / "sub-01/anat"
    folder.mkdir(parents=True)
    (root / "dataset_description.json").write_text('{"Name": "Tiles", "BIDSVersion": "1.10.0"}')
    for part in parts:
        for echo in echoes:
            image = nib.Nifti1Image(component(part[0].upper(), echo), np.diag([1.0, 1, 4, 1]))
            image.header.set_xyzt_units("mm", "sec")
            stem = f"sub-01_echo-{echo}_part-{part}_MEGRE"
            nib.save(image, folder / f"{stem}.nii.gz")
            keys = {"EchoTime": 0.005 * echo} | ({"Units": "arbitrary"} if part == "phase" else {})
            (folder / f"{stem}.json").write_text(json.dumps(keys))
    return root
