"""Write a small synthetic study for the task guides.

python sample_data/generate_study.py diffusion FOLDER    # a DICOM export of a diffusion scan
python sample_data/generate_study.py cohort FOLDER       # a BIDS dataset of five participants
python sample_data/generate_study.py protocols FOLDER    # six people scanned with two protocols
python sample_data/generate_study.py echoes FOLDER       # a BIDS dataset with three-echo BOLD
python sample_data/generate_study.py stability FOLDER    # an EPI run of a phantom, with one spike
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import nibabel as nib
import numpy as np
from generate import CENTRE, SEED, SIGMA, dicom_slice, sample_uid, with_rician_noise
from generate_qa import PIXEL_MM, flood
from phantom import WHITE, head_phantom
from scipy import ndimage
from series import Tissues, diffusion, echoes, gradient_table, with_noise

SHAPE, SPACING = (96, 112, 6), (2.0, 2.0, 2.0)
VOLUMES, DIFFUSION_SIGMA = 21, 0.08 * WHITE
# Each participant's noise over the sample's. The last stands out in the cohort's summary.
NOISE_FACTORS = (1.0, 0.95, 1.05, 1.0, 2.0)
# Each protocol's noise over the sample's, and its scan time in seconds.
PROTOCOLS = {"standard": (1.0, 250), "fast": (1.25, 160)}
ECHO_TIMES_MS, RUN_VOLUMES, REPETITION_SECONDS = (15, 35, 55), 60, 2.0

AFFINE = nib.affines.from_matvec(
    np.diag(SPACING), CENTRE - np.multiply(SPACING, np.subtract(SHAPE, 1) / 2)
)
RAS_TO_LPS = np.array([-1, -1, 1])

DIFFUSION_ATTRIBUTES = {
    "ImageType": ["ORIGINAL", "PRIMARY", "DIFFUSION", "M"],
    "SeriesDescription": "Synthetic DTI",
    "ProtocolName": "Synthetic DTI",
    "SeriesNumber": 2,
    "SeriesInstanceUID": sample_uid("diffusion series"),
    "ScanningSequence": ["SE", "EP"],
    "SequenceVariant": "NONE",
    "MRAcquisitionType": "2D",
    "RepetitionTime": 6000,
    "EchoTime": 80,
    "FlipAngle": 90,
    "InPlanePhaseEncodingDirection": "COL",
    "AcquisitionMatrix": [SHAPE[0], 0, 0, SHAPE[1]],
    "PixelSpacing": [SPACING[1], SPACING[0]],
    "SliceThickness": SPACING[2],
    "SpacingBetweenSlices": SPACING[2],
}


def write_diffusion(folder: Path) -> None:
    table = gradient_table(VOLUMES)
    clean = WHITE * diffusion(Tissues(SHAPE, SPACING, CENTRE), table)
    voxels = np.rint(with_noise(clean, DIFFUSION_SIGMA, SEED)).astype(np.int16)[::-1, ::-1]
    for number, (volume, index) in enumerate(np.ndindex(VOLUMES, SHAPE[2]), 1):
        dataset = dicom_slice(voxels[..., volume], index)
        dataset.remove_private_tags()
        dataset.update(DIFFUSION_ATTRIBUTES)
        dataset.SOPInstanceUID = sample_uid(f"diffusion image {number}")
        dataset.InstanceNumber, dataset.AcquisitionNumber = number, volume + 1
        corner = RAS_TO_LPS * nib.affines.apply_affine(AFFINE, (SHAPE[0] - 1, SHAPE[1] - 1, index))
        dataset.ImagePositionPatient, dataset.SliceLocation = corner.tolist(), corner[2]
        dataset.DiffusionBValue = table[volume, 3]
        dataset.DiffusionGradientOrientation = (RAS_TO_LPS * table[volume, :3]).tolist()
        dataset.save_as(folder / f"image_{number:03d}.dcm", enforce_file_format=True)


def describe_dataset(folder: Path) -> None:
    description = {"Name": "Synthetic heads", "BIDSVersion": "1.10.0", "DatasetType": "raw"}
    (folder / "dataset_description.json").write_text(json.dumps(description, indent=2))


def write_run(stem: Path, voxels: np.ndarray, affine: np.ndarray, **keys: object) -> None:
    image = nib.Nifti1Image(np.rint(voxels).astype(np.int16), affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = REPETITION_SECONDS
    nib.save(image, f"{stem}.nii.gz")
    sidecar = {"RepetitionTime": REPETITION_SECONDS, **keys}
    Path(f"{stem}.json").write_text(json.dumps(sidecar, indent=2))


def write_echoes(folder: Path) -> None:
    """Six networks each change R2* with a slow course of their own."""
    describe_dataset(folder)
    tissues, rng = Tissues(SHAPE, SPACING, CENTRE), np.random.default_rng(SEED)
    resting = WHITE * echoes(tissues, ECHO_TIMES_MS, star=True)[0]
    networks = np.stack([tissues.brain & (tissues.field(8, seed) > 1) for seed in range(6)], -1)
    courses = ndimage.gaussian_filter1d(rng.normal(0, 0.002, (6, RUN_VOLUMES)), 2)
    (functional := folder / "sub-01" / "func").mkdir(parents=True)
    for n, time in enumerate(ECHO_TIMES_MS):
        clean = resting[..., n, None] * np.exp(-time * networks @ courses)
        stem = functional / f"sub-01_task-rest_echo-{n + 1}_bold"
        write_run(
            stem, with_noise(clean, SIGMA / 2, n), AFFINE, EchoTime=time / 1000, TaskName="rest"
        )


def write_stability(folder: Path) -> None:
    """The signal drifts by 0.4%, and a spike stripes volume 121, counted from 1."""
    clean = np.repeat(flood(np.zeros(2)), 3, axis=2)[..., None] * np.linspace(1, 1.004, 200)
    clean[:, :, 1, 120] += 12 * np.cos(0.9 * np.arange(len(clean)))
    keys = {"StationName": "MR1", "ProtocolName": "EPI stability", "ScanningSequence": "EP"}
    keys |= {"AcquisitionDateTime": "2025-03-10T07:45:00", "PhaseEncodingDirection": "i"}
    affine = np.diag([PIXEL_MM, PIXEL_MM, 5, 1])
    write_run(folder / "epi", with_noise(clean, 2.5, SEED), affine, **keys)


def write_cohort(folder: Path) -> None:
    describe_dataset(folder)
    clean, rng = head_phantom(SHAPE, SPACING, centre=CENTRE), np.random.default_rng(SEED)
    for number, factor in enumerate(NOISE_FACTORS, 1):
        image = nib.Nifti1Image(with_rician_noise(clean, rng, factor * SIGMA), AFFINE)
        image.header.set_xyzt_units("mm", "sec")
        image.header["descrip"] = "Synthetic head phantom"
        anatomy = folder / f"sub-{number:02d}" / "anat"
        anatomy.mkdir(parents=True)
        nib.save(image, anatomy / f"sub-{number:02d}_T1w.nii.gz")


def write_protocols(folder: Path) -> None:
    clean, rng = head_phantom(SHAPE, SPACING, centre=CENTRE), np.random.default_rng(SEED)
    shares = Tissues(SHAPE, SPACING, CENTRE).shares
    grey, white = (shares[..., index] > 0.95 for index in (1, 2))
    labels = (grey + 2 * ndimage.binary_erosion(white)).astype(np.uint8)
    nib.save(nib.Nifti1Image(labels, AFFINE), folder / "tissues.nii.gz")
    rows = ["subject,protocol,scan,repeat,roi"]
    for number in range(1, 7):
        loading = rng.lognormal(sigma=0.15)  # people differ more than one person's scans do
        for protocol, (factor, seconds) in PROTOCOLS.items():
            stem, sigma = f"s{number}_{protocol}", SIGMA * factor * loading * rng.lognormal(0, 0.02)
            for name in (stem, f"{stem}_repeat"):
                image = nib.Nifti1Image(with_rician_noise(clean, rng, sigma), AFFINE)
                nib.save(image, folder / f"{name}.nii.gz")
            (folder / f"{stem}.json").write_text(json.dumps({"AcquisitionDuration": seconds}))
            rows.append(f"s{number},{protocol},{stem}.nii.gz,{stem}_repeat.nii.gz,tissues.nii.gz")
    (folder / "study.csv").write_text("\n".join(rows) + "\n")


if __name__ == "__main__":
    writers = {"diffusion": write_diffusion, "cohort": write_cohort, "protocols": write_protocols}
    writers |= {"echoes": write_echoes, "stability": write_stability}
    parser = argparse.ArgumentParser(description="Write a small synthetic study.")
    parser.add_argument("study", choices=writers)
    parser.add_argument("folder", type=Path, help="a new or empty folder")
    args = parser.parse_args()
    if args.folder.is_file() or any(args.folder.glob("*")):
        parser.error(f"{args.folder} is in use. Name a new folder.")
    args.folder.mkdir(parents=True, exist_ok=True)
    writers[args.study](args.folder)
