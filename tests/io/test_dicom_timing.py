"""What topup and slice-timing correction need: polarity, readout time, and when things happened."""

import json
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mri_lra
from tests.io import builders as make
from tests.io import oracles, scanners
from tests.io.scanners import clock, only, stacks, tagged
from tests.notices import codes

SERIES = make.noisy((12, 12, 4, 4))
NOON = 43200.25
ORDER = np.array([1, 0, 1.5, 0.5])


def converted(datasets, folder):
    """Our NIfTI file and dcm2niix's."""
    source = make.save(datasets, folder / "in")
    (reference,) = oracles.dcm2niix(source, folder / "reference")
    mri_lra.denoise_file(source, folder / "out.nii", sigma=0)
    assert oracles.same_volume(folder / "out.nii", reference)
    return folder / "out.nii", reference


def ge_epi(voxels=SERIES, sequence="epiRT", release="DV28.0_R02", protocol=None, **elements):
    usual = {
        "Manufacturer": "GE MEDICAL SYSTEMS",
        "SoftwareVersions": ["28", "LX", f"MR Software release:{release}_1947.a"],
        "ScanningSequence": ["EP", "GR"],
        "MRAcquisitionType": "2D",
        "InPlanePhaseEncodingDirection": "COL",
        "AcquisitionMatrix": [12, 0, 0, 10],
    }
    datasets, count = make.classic(voxels, **usual | elements), voxels.shape[2]
    tagged(datasets, scanners.GE_ACQUISITION, 0x9C, "LO", sequence)
    tagged(datasets, scanners.GE_ACQUISITION, 0x9E, "LO", "EPI2" if sequence == "epi2" else "EPI")
    tagged(datasets, scanners.GE_RELATIONS, 0x4F, "SS", count)
    block = scanners.ge_protocol(**{"NOSLC": count} | (protocol or {}))
    return tagged(datasets, scanners.GE_SERIES, 0x1B, "OB", block)


def raw_header(version, flipped, bottom_up):
    content, start = bytearray(2000), 500
    shift, view_order = (0x4C, 0x308) if version > 25 else (0, 0x394)
    struct.pack_into("<H", content, 24, start)
    struct.pack_into("<f", content, start, version)
    for offset, value in ((0x30, 4 * flipped), (0x3A, 0x800), (view_order, 2 * bottom_up)):
        struct.pack_into("<H", content, start + shift + offset, value)
    return bytes(content)


@pytest.mark.parametrize(
    ("raw", "elements"),
    [
        ((24, False, False), {}),
        ((24, True, False), {"InPlanePhaseEncodingDirection": "ROW"}),
        ((26.002, False, True), {"ScanOptions": ["ACC_GEMS", "PFF"]}),
        ((26.002, True, True), {}),
        ((28, False, False), {"RectilinearPhaseEncodeReordering": "LINEAR"}),
        ((28, True, False), {"RectilinearPhaseEncodeReordering": "REVERSE_LINEAR"}),
    ],
)
def test_ge_polarity_and_readout_equal_dcm2niix(raw, elements, tmp_path):
    datasets = tagged(ge_epi(**elements), scanners.GE_PARAMETERS, 0x2A, "OB", raw_header(*raw))
    tagged(datasets, scanners.GE_PARAMETERS, 0x2C, "SS", 636)
    tagged(datasets, scanners.GE_PARAMETERS, 0x83, "DS", [0.5, 1])
    ours, theirs = converted(datasets, tmp_path)
    assert {"PhaseEncodingDirection", "TotalReadoutTime"} <= oracles.encoding(ours).keys()
    oracles.assert_same_encoding(ours, theirs)


@pytest.mark.parametrize(
    ("slices", "sequence", "release", "protocol", "descending"),
    [
        (5, "epiRT", "DV28.0_R02", {"SLICEORDER": 0}, False),
        (6, "epiRT", "DV28.0_R02", {"SLICEORDER": 1}, True),
        (8, "epiRT", "DV28.0_R02", {"SLICEORDER": 1, "MBACCEL": 2}, False),
        (8, "epiRT", "RX27.0_R02", {"SLICEORDER": 1, "MBACCEL": 2}, False),
        (11, "epiRT", "RX27.0_R03", {"SLICEORDER": 1, "MBACCEL": 3}, True),
        (8, "epiRT", "DV25.0_R01", {"SLICEORDER": 1, "MBACCEL": 2}, False),
        (5, "epi", "DV26.0_R01", {"IOPT": "MPh, EPI", "DELACQ": "Minimum"}, False),
        (8, "epi2", "MR29.1_EA", {"IOPT": "EPI, DIFF", "MBACCEL": 2}, False),
    ],
)
def test_ge_timing_equals_dcm2niix(slices, sequence, release, protocol, descending, tmp_path):
    datasets = ge_epi(make.noisy((12, 12, slices, 2)), sequence, release, protocol)
    for n, dataset in enumerate(datasets if descending else ()):
        dataset.ImagePositionPatient = make.position(-(n % slices))
    ours, theirs = converted(datasets, tmp_path)
    assert ("SliceTiming" in oracles.encoding(ours)) == (release != "DV25.0_R01")
    oracles.assert_same_encoding(ours, theirs)


def test_ge_group_delay_counts_in_the_repetition_time_but_not_between_slices(tmp_path):
    ours, theirs = converted(tagged(ge_epi(), scanners.GE_PARAMETERS, 0x7C, "FL", 3), tmp_path)
    found = oracles.encoding(ours)
    assert found == {"RepetitionTime": 5, "pixdim": 5, "SliceTiming": [0, 1, 0.5, 1.5]}
    oracles.assert_same_encoding(ours, theirs)
    assert mri_lra.read(ours)[0].acquisition["RepetitionTimeExcitation"] == 2
    multiphase = ge_epi(sequence="epi", protocol={"IOPT": "MPh, EPI", "DELACQNOAV": 0.5})
    assert only(multiphase).acquisition["RepetitionTime"] == 2.5


def test_ge_timing_is_not_guessed():
    cycling = only(ge_epi(sequence="epi2", ManufacturerModelName="SIGNA Premier"))
    assert not {"SliceTiming", "PhaseEncodingDirection"} & cycling.acquisition.keys()
    assert "uneven-timing" in codes(
        only(ge_epi(sequence="epi", protocol={"IOPT": "MPhVar"})).notices
    )


def test_ge_slice_times_come_from_the_timer_without_a_protocol():
    datasets = tagged(ge_epi(), scanners.GE_SERIES, 0x1B, "OB", b"scrubbed")
    tagged(datasets, scanners.GE_RELATIONS, 0x5E, "DS", lambda n: n // 4 * 2 + ORDER[n % 4])
    assert only(datasets).acquisition["SliceTiming"] == list(ORDER)


def pepolar(mode, stored, **elements):
    sequence = "research/ABCD/epi_pepolar"
    datasets = ge_epi(stored, sequence, RectilinearPhaseEncodeReordering="LINEAR", **elements)
    return tagged(datasets, scanners.GE_ACQUISITION, 0xB3, "DS", mode)


@pytest.mark.parametrize(
    ("mode", "reverse"), [(0, []), (1, [0, 1, 2, 3]), (2, [0, 2]), (3, [1, 3])]
)
def test_pepolar_volumes_are_mirrored_back_and_split_by_polarity(mode, reverse, tmp_path):
    truth = SERIES + 20 * np.arange(12, dtype=np.int16)[:, None, None]
    stored = truth.copy()
    stored[..., reverse] = truth[:, ::-1][..., reverse]
    datasets = pepolar(mode, stored)
    found = {scan.acquisition["PhaseEncodingDirection"]: scan for scan in stacks(datasets).values()}
    expected = {"j": reverse, "j-": [t for t in range(4) if t not in reverse]}
    assert found.keys() == {direction for direction, volumes in expected.items() if volumes}
    for direction, scan in found.items():
        np.testing.assert_array_equal(scan.data, truth[..., expected[direction]])
    written = mri_lra.denoise(datasets, sigma=0)
    assert [dataset.PixelData for dataset in written] == [one.PixelData for one in datasets]
    for n, dataset in enumerate(datasets):
        dataset.TemporalPositionIdentifier = n // 4 + 1
    source = make.save(datasets, tmp_path / "in")
    references = oracles.dcm2niix(source, tmp_path / "reference")
    for record in mri_lra.denoise_file(source, tmp_path / "out.nii", sigma=0):
        match = next(path for path in references if oracles.same_volume(record.output, path))
        oracles.assert_same_encoding(record.output, match)


def test_a_pepolar_mode_that_is_unknown_warns_and_gives_no_polarity():
    scan = only(pepolar(7, SERIES))
    assert "geometry-guessed" in codes(scan.notices)
    assert "PhaseEncodingDirection" not in scan.acquisition


def stamped(starts, offsets=ORDER, vendor="SIEMENS", **elements):
    datasets = make.classic(SERIES, Manufacturer=vendor, **{"MRAcquisitionType": "2D"} | elements)
    for n, dataset in enumerate(datasets):
        dataset.AcquisitionNumber = n // 4 + 1
        dataset.AcquisitionTime = clock(starts[n // 4] + offsets[n % 4])
    return datasets


@pytest.mark.parametrize(
    ("vendor", "offsets"), [("SIEMENS", ORDER), ("SIEMENS", [0, 1, 0, 1]), ("UIH", ORDER)]
)
def test_slice_times_from_time_stamps_equal_dcm2niix(vendor, offsets, tmp_path):
    ours, theirs = converted(stamped(NOON + 2 * np.arange(4), offsets, vendor), tmp_path)
    assert oracles.encoding(ours)["SliceTiming"] == list(offsets)
    oracles.assert_same_encoding(ours, theirs)


def test_a_segmented_3d_scan_gets_the_time_from_volume_to_volume(tmp_path):
    elements = {"MRAcquisitionType": "3D", "RepetitionTime": 3600}
    ours, theirs = converted(stamped(NOON + 21.6 * np.arange(4), [0] * 4, **elements), tmp_path)
    assert oracles.encoding(ours) == pytest.approx({"RepetitionTime": 21.6, "pixdim": 21.6})
    oracles.assert_same_encoding(ours, theirs)


@pytest.mark.parametrize(
    ("starts", "seconds", "warns"),
    [
        (86397.25 + 2 * np.arange(4), 2, False),  # across midnight
        (86390.25 + 7 * np.arange(4), 7, False),
        (NOON + np.array([0, 2.01, 4.02, 6.02]), 2, False),
        ([100, 102, 105, 107], 2, False),  # whole seconds cannot overrule the header
        ([0] * 4, 2, False),
        (NOON + np.array([0, 2, 6, 8]), 2, True),
        (NOON + np.array([0, 40, 50, 60]), 10, True),
    ],
)
def test_volume_stamps(starts, seconds, warns):
    scan = only(stamped(starts, [0] * 4))
    assert scan.acquisition["RepetitionTime"] == seconds
    assert ("uneven-timing" in codes(scan.notices)) == warns


def test_xa_times_come_from_the_second_volume_of_its_own_timer():
    datasets = [make.enhanced(SERIES[..., t]) for t in range(3)]
    for t, dataset in enumerate(datasets):
        dataset.update({"Manufacturer": "Siemens", "RepetitionTime": 2000, "InstanceNumber": t + 1})
        for z, group in enumerate(dataset.PerFrameFunctionalGroupsSequence):
            seconds = 5 + 2 * t + 0.75 * (z % 2) if t else 0.25 * z
            private = tagged([make.item()], scanners.XA_IMAGE, 0x04, "DS", seconds)
            tagged([group], scanners.XA_IMAGE, 0xFE, "SQ", private)
    found = only(datasets).acquisition
    assert found["SliceTiming"] == [0, 0.75, 0, 0.75]
    assert (found["MultibandAccelerationFactor"], found["RepetitionTime"]) == (2, 2)


def test_a_reversed_multiband_mosaic_is_timed_by_its_second_volume():
    datasets = [make.mosaic(SERIES[..., t]) for t in range(2)]
    datasets[1].InstanceNumber = 2
    tables = [[0, 900, 1800, 2700], [0, 1000, 0, 1000]]
    normal = list(-make.AXES[:, 2])
    headers = [scanners.csa(MosaicRefAcqTimes=one, SliceNormalVector=normal) for one in tables]
    found = only(
        tagged(datasets, scanners.SIEMENS_CSA, 0x10, "OB", headers.__getitem__)
    ).acquisition
    assert (found["SliceTiming"], found["MultibandAccelerationFactor"]) == ([1, 0, 1, 0], 2)


@pytest.mark.parametrize("negative", [0, 1])
def test_uih_polarity_and_readout_equal_dcm2niix(negative, tmp_path):
    elements = {"ScanningSequence": "EP", "InPlanePhaseEncodingDirection": "COL"}
    datasets = stamped(NOON + 2 * np.arange(4), vendor="UIH", AcquisitionDuration=21.0, **elements)
    ours, theirs = converted(tagged(datasets, scanners.UIH, 0x58, "IS", negative), tmp_path)
    ours, theirs = oracles.encoding(ours), oracles.encoding(theirs)
    for key in ("PhaseEncodingDirection", "TotalReadoutTime"):
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-5)


def test_philips_readout_estimate_equals_dcm2niix(tmp_path):
    elements = {"ImagingFrequency": 127.8, "EchoTrainLength": 35, "ScanningSequence": "GR"}
    datasets = make.classic(
        SERIES, Manufacturer="Philips", InPlanePhaseEncodingDirection="COL", **elements
    )
    tagged(datasets, (0x2001, "Philips Imaging DD 001"), 0x22, "FL", 11.5)
    ours, theirs = converted(datasets, tmp_path)
    assert "EstimatedTotalReadoutTime" in oracles.encoding(ours)
    oracles.assert_same_encoding(ours, theirs)


TIMING_ELEMENTS = [
    *((scanners.GE_ACQUISITION, offset) for offset in (0x9C, 0x9E, 0xB3, 0xB6)),
    *((scanners.GE_RELATIONS, offset) for offset in (0x4F, 0x5E)),
    *((scanners.GE_PARAMETERS, offset) for offset in (0x2A, 0x2C, 0x7C, 0x83, 0xB6)),
    *((scanners.SIEMENS_IMAGE, offset) for offset in (0x27, 0x28, 0x29)),
    *((scanners.GE_SERIES, 0x1B), (scanners.XA_IMAGE, 0x04), (scanners.UIH, 0x58)),
]
SCRAMBLED = st.one_of(
    st.tuples(st.just("UN"), st.binary(max_size=50)),
    st.tuples(st.just("LO"), st.sampled_from(["ANONYMIZED", "0", "-1", "1e400", "nan"])),
    st.tuples(st.just("FD"), st.lists(st.floats(), min_size=1, max_size=6)),
)


@given(st.dictionaries(st.sampled_from(TIMING_ELEMENTS), SCRAMBLED, min_size=1))
def test_scrambled_private_elements_never_cost_the_pixels(elements):
    voxels = SERIES[:, :, :2, :2]
    datasets = ge_epi(voxels)
    for (block, offset), (vr, value) in elements.items():
        tagged(datasets, block, offset, vr, value)
    scan = only(datasets)
    np.testing.assert_array_equal(scan.data, voxels)
    json.dumps(scan.acquisition, allow_nan=False)


def dynamic(folder, shuffled=False, **stamps):
    """`SERIES` with a TR of 3.2 ms, and each element in `stamps` set volume by volume."""
    datasets = make.classic(SERIES, RepetitionTime=3.2)
    numbers = np.random.default_rng(0).permutation(len(datasets))
    for n, dataset in enumerate(datasets):
        dataset.update({key: values[n // SERIES.shape[2]] for key, values in stamps.items()})
        dataset.InstanceNumber = int(numbers[n] if shuffled else n) + 1
    return mri_lra.read(make.save(datasets, folder))[0]


@pytest.mark.parametrize(
    "stamps",
    [
        {"AcquisitionTime": ["235950", "235958", "000006", "000014"]},
        {"TriggerTime": [0, 40, 80, 120]},
    ],
)
def test_time_stamps_overrule_shuffled_instance_numbers(tmp_path, stamps):
    scan = dynamic(tmp_path, shuffled=True, **stamps)
    np.testing.assert_array_equal(scan.data, SERIES)
    assert "order-from-times" in codes(scan.notices)


@pytest.mark.parametrize(
    ("stamps", "step", "doubts"),
    [
        ({"TriggerTime": [0, 40, 80, 120]}, 0.04, []),
        ({"TriggerTime": [0, 40, 80, 160]}, 0.04, ["uneven-timing"]),
        ({"TriggerTime": [300] * 4}, 0.0032, []),
        (
            {
                "TriggerTime": [300, 310, 320, 330],
                "AcquisitionTime": ["120000", "120002", "120004", "120006"],
            },
            2,
            [],
        ),
    ],
)
def test_a_cine_takes_its_step_from_the_trigger_times(tmp_path, stamps, step, doubts):
    scan = dynamic(tmp_path, **stamps)
    assert scan.acquisition["RepetitionTime"] == pytest.approx(step)
    assert codes(scan.notices) == doubts
