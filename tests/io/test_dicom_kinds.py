"""Which DICOM images are magnitudes, and on what scale."""

import json

import numpy as np
import pytest

import mri_lra
from mri_lra.core.outcome import Reason
from mri_lra.io.image_type import classify
from tests.io import builders as make
from tests.io import scanners
from tests.io.scanners import only, stacks, tagged
from tests.notices import codes

VOXELS = make.noisy((12, 10, 3))
# Values 3 and up of ImageType.
TYPES = {
    None: [
        *("M/ND/NORM", "OTHER", "M_FFE/M/FFE", "SW_M_FFE/SW_M/FFE", "M_PCA/M/PCA"),
        *("T1/M", "T1/MIXED", "T2/M/SE"),
        *("VELOCITY/NONE", "PERFUSION/NONE/ND", "M/PERFUSION", "ASL/NONE", "T2_STAR/NONE"),
        *("DIXON/IN_PHASE", "DIXON/OUT_OF_PHASE", "M/OPP_PHASE", "DIXON/WATER", "DIXON/FAT"),
        *("DIFFUSION/TRACEW", "DIFFUSION/DIFFUSION", "DIFFUSION/DIFFUSION_ISO", "T1/MASKED"),
        *("M_MODE/NONE", "FLOW_ENCODED/NONE", "MPR", "IMAGE ADDITION", "PROJECTION IMAGE"),
    ],
    Reason.PHASE: ["P", "PHASE MAP", "PHASE SUBTRACT", "VELOCITY MAP/P/PCA", "SW_P_FFE/SW_P/FFE"],
    Reason.DIFFERENCE: [
        *("MODULUS SUBTRACT", "ANGIO/SUBTRACTION", "M/SUB", "ASL/PERFUSION_ASL", "ASL/SUB/TTEST"),
        *("PERFUSION_FFE/PERFUSION/FFE", "PERFUSION/PERFUSION"),
    ],
    Reason.NOISE_ONLY: ["M/NOISE"],
    Reason.MAP: [
        *("DENSITY MAP", "DIFFUSION MAP", "T1 MAP", "T2 MAP/T2", "METABOLITE_MAP/NONE", "M/ND/UNI"),
        *("T2_SE/T2/SE", "B0_FFE/B0/FFE", "R2_STAR_FFE/R2_STAR/FFE", "PERFUSION/WASHIN"),
        *("FLOW_ENCODED/VELOCITY", "ASL/RELCBF/SUB/TTEST", "TEMPERATURE/NONE", "FMRI/TTEST"),
        *(
            f"OTHER/{term}"
            for term in """ADC ATTNTD DIFFUSION_ANISO DIFFUSION_ATTNTD DIVISION FAT_FRACTION
            FIELD_MAP MTT MULTIPLICATION NEI QUANTITY R2_STAR_MAP RCBF RCBV RHO R_COEFFICIENT SCM
            SNR_MAP STD_DEVIATION TCS TTP T_TEST VELOCITY WATER_FRACTION Z_SCORE""".split()  # noqa: SIM905
        ),
    ],
}  # fmt: skip


def image_type(values):
    return ["ORIGINAL", "PRIMARY", *values.split("/")]


@pytest.mark.parametrize("reason", TYPES)
def test_terms_whole_and_as_dcm2niix_cuts_them(reason):
    for values in TYPES[reason]:
        for words in (image_type(values), image_type(values.replace("_", "/"))):
            assert classify(words).reason is reason, words
            assert (classify(words).kind == "magnitude") == (reason in (None, Reason.NOISE_ONLY))


@pytest.mark.parametrize(
    ("elements", "kind"),
    [
        ({"ImageType": image_type("DIFFUSION/ADC")}, "map"),
        ({"ImageType": ["DERIVED", "SECONDARY"], "SeriesDescription": "ADC (mm2/s)"}, "map"),
        ({"RescaleType": "Hz"}, "map"),
        ({"ImageType": image_type("PHASE MAP/P")}, "phase"),
        ({"ImageType": image_type("R")}, "real"),
        ({"SeriesDescription": "t1 map source fa 15"}, "magnitude"),
    ],
)
def test_kinds(elements, kind):
    scan = only(make.classic(VOXELS, **elements))
    assert scan.kind == kind
    assert bool(scan.skip_reason) == (kind in ("map", "phase"))


def test_computed_images_are_carried_in_stacks_of_their_own(tmp_path):
    types = ["SW_M_FFE/SW_M/FFE", "SW_P_FFE/SW_P/FFE", "T1 MAP", "T2 MAP", "M/SUB", "M"]
    datasets = [make.classic(VOXELS + n, ImageType=image_type(t)) for n, t in enumerate(types)]
    tagged(datasets[-1], scanners.XA_IMAGE, 0x75, "CS", image_type("M/NOISE"))
    source = make.save([dataset for group in datasets for dataset in group], tmp_path / "in")
    mri_lra.denoise_file(source, tmp_path / "out", **make.KNOWN_NOISE)
    found = mri_lra.read(tmp_path / "out")
    names = [scan.name.removeprefix("1005_t1_LRA") for scan in found]
    assert names == ["", "_phase", "_t1_map", "_t2_map", "_map", "_noise"]
    kept = [np.array_equal(scan.data, VOXELS + n) for n, scan in enumerate(found)]
    assert kept == [False] + [True] * 5
    for scan in found:
        words = json.loads(scan.source.sidecars[".json"])["ImageType"]
        assert classify(words).reason is scan.skip_reason


def test_a_projection_is_denoised_with_a_warning():
    scan = only(make.classic(VOXELS, ImageType=image_type("PROJECTION IMAGE/M/FFE")))
    assert scan.skip_reason is None
    assert "derived-image" in codes(scan.notices)


@pytest.mark.parametrize("offset", [0x9C, 0x9E])
@pytest.mark.parametrize(("shifts", "magnitude"), [((-300, 0), 1), ((0, -300), 0), ((9, 0), 1)])
def test_ge_field_map_is_told_by_its_sign_or_else_its_place(offset, shifts, magnitude):
    volumes = VOXELS[..., None] + shifts
    volumes[:, :, 0, 1 - magnitude] = 0
    datasets = make.classic(volumes, PixelRepresentation=1)
    found = stacks(tagged(datasets, scanners.GE_ACQUISITION, offset, "LO", "B0map"))
    np.testing.assert_array_equal(found["5_t1"].data, VOXELS)
    assert found["5_t1_map"].skip_reason == "field map"
    assert bool(found["5_t1"].warnings) == (min(shifts) == 0)


def mapping(slope=2.5, unit="1"):
    units = [make.item(CodeValue=unit, CodingSchemeDesignator="UCUM")]
    fields = {"RealWorldValueIntercept": -4.0, "MeasurementUnitsCodeSequence": units}
    return [make.item(RealWorldValueSlope=slope, **fields)]


@pytest.mark.parametrize(
    ("rescale", "slope", "expected"),
    [
        ({}, 2.5, VOXELS * 2.5 - 4),
        ({"RescaleSlope": 1, "RescaleIntercept": 0}, 2.5, VOXELS * 2.5 - 4),
        ({"RescaleSlope": 3, "RescaleIntercept": 0}, 2.5, VOXELS * 3),
        ({}, 3.4e38, VOXELS),
    ],
)
def test_real_world_values_stand_in_for_a_rescale(rescale, slope, expected):
    datasets = make.classic(VOXELS, RealWorldValueMappingSequence=mapping(slope), **rescale)
    np.testing.assert_array_equal(only(datasets).data, expected)
    written = mri_lra.denoise(datasets, sigma=0)
    assert [dataset.PixelData for dataset in written] == [one.PixelData for one in datasets]


def test_real_world_values_of_enhanced_frames_and_their_unit():
    dataset = make.enhanced(VOXELS)
    dataset.SharedFunctionalGroupsSequence[0].RealWorldValueMappingSequence = mapping(unit="ms")
    scan = only(dataset)
    np.testing.assert_array_equal(scan.data, VOXELS * 2.5 - 4)
    assert scan.kind == "map"


def test_a_real_world_look_up_table_draws_a_warning():
    table = [make.item(RealWorldValueLUTData=[0.0, 1.0, 4.0])]
    assert "lookup-not-applied" in codes(
        only(make.classic(VOXELS, RealWorldValueMappingSequence=table)).notices
    )


def test_our_own_output_is_no_map_although_its_protocol_was_called_one(tmp_path):
    datasets = make.classic(
        VOXELS, SeriesDescription="T1 map", ImageType=["ORIGINAL", "PRIMARY", "OTHER"]
    )
    make.save(datasets, tmp_path / "in")
    mri_lra.denoise_file(tmp_path / "in", tmp_path / "out", **make.KNOWN_NOISE)
    (scan,) = mri_lra.read(tmp_path / "out")
    assert (scan.kind, scan.skip_reason) == ("magnitude", None)
