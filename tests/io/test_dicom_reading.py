import copy
import gzip
import json
import struct
import tracemalloc
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid

import mri_lra
from mri_lra import InputError, MriLraWarning
from mri_lra.io import discover
from mri_lra.io.files import limits
from tests.io import builders as make
from tests.io.scanners import only, opened, stacks, tagged
from tests.notices import codes, warns

VOXELS, SERIES = make.noisy(), make.noisy((12, 10, 3, 4))


def test_junk_duplicates_and_nesting(tmp_path):
    slices = make.classic(VOXELS)
    make.save(slices[:1], tmp_path / "a" / "deep")
    make.save(slices, tmp_path / "b")
    (tmp_path / "notes.txt").write_text("DICM is not enough")
    (tmp_path / "empty").touch()
    (tmp_path / "b" / "loop").symlink_to(tmp_path)
    make.nifti(VOXELS, tmp_path / "other.nii")
    contents = discover(tmp_path)
    reasons = sorted(file.why for file in contents.ignored)
    assert reasons == ["duplicate", "empty", "not DICOM", "not DICOM"]
    np.testing.assert_array_equal(mri_lra.read(tmp_path)[0].data, VOXELS)
    assert [series.format.name for series in discover(tmp_path, volumes=True).series] == [
        "dicom",
        "nifti",
    ]


def test_files_with_no_preamble_or_meta_round_trip(tmp_path):
    (tmp_path / "in").mkdir()
    for n, dataset in enumerate(make.classic(VOXELS)):
        del dataset.file_meta
        dataset.save_as(tmp_path / "in" / f"{n}.img", implicit_vr=True)
    mri_lra.denoise_file(tmp_path / "in", tmp_path / "out", sigma=0)
    np.testing.assert_array_equal(mri_lra.read(tmp_path / "out")[0].data, VOXELS)


def test_a_file_that_misstates_its_encoding_round_trips(tmp_path):
    (dataset,) = make.classic(VOXELS[..., :1])
    dataset.preamble = bytes(128)
    pydicom.dcmwrite(
        tmp_path / "a.dcm", dataset, implicit_vr=True, little_endian=True, force_encoding=True
    )
    mri_lra.denoise_file(tmp_path / "a.dcm", tmp_path / "b.dcm", sigma=0)
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "b.dcm").pixel_array.T, VOXELS[..., 0])


def test_one_uid_on_every_slice_is_not_taken_for_duplicates():
    assert only(make.classic(VOXELS, SOPInstanceUID="2.25.7")).data.shape == VOXELS.shape


def test_files_that_share_a_uid_are_copies_only_if_series_and_pixels_agree(tmp_path):
    def save(name, voxels, syntax=None, **elements):
        same = {"SOPInstanceUID": "2.25.7", "SeriesInstanceUID": "2.25.8"}
        make.save(make.classic(voxels, **same | elements), tmp_path / name, syntax=syntax)

    save("a", VOXELS)
    save("copy", VOXELS, uid.ExplicitVRBigEndian)
    save("number", VOXELS + 1, SeriesNumber=6)
    save("uid", VOXELS + 2, SeriesNumber=7, SeriesInstanceUID="2.25.9")
    assert [Path(file.name).parent.name for file in discover(tmp_path).ignored] == ["copy"] * 3
    found = mri_lra.read(tmp_path)
    assert [((scan.data - VOXELS).max(), scan.warnings) for scan in found] == [
        (n, ()) for n in range(3)
    ]
    save("pixels", VOXELS + 3)
    scan = discover(tmp_path).stacks[0].load()
    np.testing.assert_array_equal(scan.data, VOXELS[..., None] + [0, 3])
    assert "order-guessed" in codes(scan.notices)


@given(st.permutations(range(12)), st.permutations(range(12)))
def test_slices_sort_by_position_and_volumes_by_time(order, numbers):
    datasets = make.classic(SERIES)
    for n, dataset in enumerate(datasets):
        dataset.InstanceNumber, dataset.TemporalPositionIdentifier = numbers[n], n // 3 + 1
    np.testing.assert_array_equal(only([datasets[n] for n in order]).data, SERIES)


def test_echoes_components_and_contrasts_split():
    found = stacks(
        make.classic(VOXELS, EchoTime=9)
        + make.classic(VOXELS + 1, EchoTime=3)
        + make.classic(VOXELS + 2, EchoTime=3, ImageType=["ORIGINAL", "PRIMARY", "P"])
        + make.classic(VOXELS + 3, EchoTime=3, ImageType=["ORIGINAL", "PRIMARY", "W"])
    )
    offsets = {name: int((scan.data - VOXELS).mean()) for name, scan in found.items()}
    assert offsets == {"5_t1_e2": 0, "5_t1_e1": 1, "5_t1_e1_phase": 2, "5_t1_e1_water": 3}


def test_rescale_per_slice_philips_scale_padding_and_monochrome1():
    datasets = make.classic(VOXELS, PhotometricInterpretation="MONOCHROME1")
    datasets[1].RescaleSlope, datasets[1].RescaleIntercept = 0.5, -10
    datasets[2].RescaleSlope, datasets[2].RescaleIntercept = 2, 6
    make.add_private(datasets[2], 0x2005, "Another creator", 0x0E, "FL", 99)
    make.add_private(datasets[2], 0x2005, "Philips MR Imaging DD 001", 0x0E, "FL", 0.25)
    datasets[0].add_new("PixelPaddingValue", "US", 190)
    datasets[0].add_new("PixelPaddingRangeLimit", "US", 200)
    scan = only(datasets)
    np.testing.assert_array_equal(scan.data, VOXELS * [1, 0.5, 4] + [0, -10, 12])
    np.testing.assert_array_equal(
        scan.padding, (VOXELS >= 190) & (VOXELS <= 200) & [True, False, False]
    )


@pytest.mark.parametrize("missing", [4, 11])
def test_a_missing_slice_never_mixes_time_points(missing):
    datasets = make.classic(SERIES)
    del datasets[missing]
    whole, rest = opened(datasets)
    volume, index = divmod(missing, 3)
    np.testing.assert_array_equal(whole.data, np.delete(SERIES, volume, 3))
    np.testing.assert_array_equal(rest.data, np.delete(SERIES[..., volume], index, 2))
    assert "missing-slices" in codes(whole.notices)


def test_stations_of_one_series_are_separate_stacks():
    lower = make.classic(VOXELS + 1)
    for dataset in lower:
        shifted = np.array(dataset.ImagePositionPatient) + 200 * make.AXES[:, 1]
        dataset.ImagePositionPatient = make.decimals(shifted)
    found = opened(make.classic(VOXELS) + lower)
    assert [(scan.data.shape, scan.regular) for scan in found] == [(VOXELS.shape, True)] * 2


def test_uneven_slices_go_to_dicom_but_not_to_nifti(tmp_path):
    datasets = make.classic(make.noisy((12, 10, 5)))
    source = make.save(datasets[:2] + datasets[3:], tmp_path / "in")
    with pytest.raises(InputError, match="unevenly spaced"):
        mri_lra.denoise_file(source, tmp_path / "out.nii", sigma=0)
    with warns("uneven-slices"):
        mri_lra.denoise_file(source, tmp_path / "out", sigma=0)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]


def test_sheared_stack_gets_an_sform_only(tmp_path):
    datasets = make.classic(VOXELS)
    for z, dataset in enumerate(datasets):
        shifted = np.array(dataset.ImagePositionPatient) + z * make.AXES[:, 1]
        dataset.ImagePositionPatient = make.decimals(shifted)
    mri_lra.denoise_file(make.save(datasets, tmp_path / "in"), tmp_path / "out.nii", sigma=0)
    header = nib.load(tmp_path / "out.nii").header
    assert (header["sform_code"], header["qform_code"]) == (1, 0)
    np.testing.assert_allclose(
        header.get_sform()[:3, 2], make.RAS[:3, 2] + make.RAS[:3, 1] / 1.25, atol=1e-4
    )


def test_slices_without_geometry_stack_in_instance_order():
    scan = only(make.classic(VOXELS, ImagePositionPatient=None, ImageOrientationPatient=None)[::-1])
    np.testing.assert_array_equal(scan.data, VOXELS)
    assert not scan.oriented


def test_sidecar_has_bids_units_and_no_identifiers(tmp_path):
    datasets = make.classic(
        VOXELS,
        AcquisitionMatrix=[0, 24, 16, 0],
        InPlanePhaseEncodingDirection="ROW",
        StudyDate="20200102",
    )
    make.add_private(datasets[0], 0x0051, "SIEMENS MR HEADER", 0x11, "LO", "p2 s3")
    mri_lra.denoise_file(make.save(datasets, tmp_path / "in"), tmp_path / "out.nii", sigma=0)
    text = (tmp_path / "out.json").read_text()
    expected = {
        "EchoTime": 0.0045,
        "RepetitionTime": 2,
        "PhaseEncodingAxis": "i",
        "AcquisitionMatrixPE": 16,
        "ParallelReductionFactorInPlane": 2,
        "MultibandAccelerationFactor": 3,
    }
    assert expected.items() <= json.loads(text).items()
    written = text + (tmp_path / "out.nii").read_bytes().decode("latin-1")
    assert not any(secret in written for secret in ("Sample", "4711", "20200102", make.STUDY))


@pytest.mark.parametrize("kept", [400, 640, -100])
def test_a_damaged_series_fails_by_name_while_the_others_finish(kept, tmp_path):
    make.save(make.classic(VOXELS), tmp_path / "in" / "good")
    victim = make.save(make.classic(VOXELS, series=6), tmp_path / "in" / "bad") / "IM001"
    victim.write_bytes(victim.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"6_t1.*IM001") as caught:
        mri_lra.denoise_file(tmp_path / "in", tmp_path / "out", sigma=0)
    assert [record.name for record in caught.value.records] == ["5_t1"]
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["good"]
    with pytest.warns(MriLraWarning, match="IM001"):
        assert len(mri_lra.read(tmp_path / "in")) == 1


@pytest.mark.parametrize(
    ("elements", "cause"),
    [
        ({"Rows": 8000, "Columns": 8000}, "promises"),
        ({"NumberOfFrames": 100_000}, "promises"),
        ({"Rows": 65535, "Columns": 65535}, "limit"),
        ({"NumberOfFrames": 2**31 - 1}, "limit"),
    ],
)
def test_a_header_that_promises_too_much_is_refused_unread(elements, cause, tmp_path):
    (series,) = discover(make.save(make.classic(VOXELS, **elements), tmp_path)).series
    assert cause in series.damage


@pytest.mark.parametrize("tag", [b"\x02\x00\x01\x00", b"\x71\x00\x01\x10", b"\xe0\x7f\x10\x00"])
def test_an_element_that_claims_gigabytes_costs_no_memory(tag, tmp_path):
    path = make.save(make.classic(VOXELS[..., :1]), tmp_path) / "IM000"
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, content.index(tag, 132) + 8, 4_000_000_000)
    path.write_bytes(content)
    tracemalloc.start()
    try:
        if tag.startswith(b"\xe0"):  # all the pixels are there
            np.testing.assert_array_equal(mri_lra.read(path)[0].data, VOXELS[..., :1])
        else:
            with pytest.raises(InputError, match=r"IM000.*export it again"):
                mri_lra.read(path)
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("group", [0x0073, 0x7FE1])
def test_an_oversized_element_before_or_after_the_pixels_is_refused(group, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_HEADER_BYTES", 5000)
    datasets = tagged(make.classic(VOXELS), (group, "EXAMPLE"), 0x10, "OB", bytes(8000))
    with pytest.raises(InputError, match="limit of 5,000"):
        mri_lra.read(make.save(datasets, tmp_path))


def test_an_oversized_element_inside_a_sequence_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_HEADER_BYTES", 5000)
    nested = [make.item(EncapsulatedDocument=bytes(2**21))]
    (dataset,) = make.classic(VOXELS[..., :1], ReferencedImageSequence=nested)
    dataset["ReferencedImageSequence"].is_undefined_length = True
    with pytest.raises(InputError, match="limit of 5,000"):
        mri_lra.read(make.save([dataset], tmp_path))


@pytest.mark.parametrize("gzipped", [True, False])
def test_members_of_a_zip_may_not_together_unpack_past_the_ratio(gzipped, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 2_100_000)
    syntax = None if gzipped else uid.DeflatedExplicitVRLittleEndian
    source = make.save(make.classic(np.zeros((1000, 1000, 3))), tmp_path / "in", syntax=syntax)
    for path in source.iterdir() if gzipped else ():
        path.write_bytes(gzip.compress(path.read_bytes()))
    names = [f"{n}.dcm.gz" if gzipped else f"{n}.dcm" for n in range(3)]
    with pytest.raises(InputError, match=r"in\.zip: it unpacks to over"):
        discover(zipped(source, tmp_path / "in.zip", names))
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 6_100_000)
    assert mri_lra.read(tmp_path / "in.zip")[0].data.shape == (1000, 1000, 3)


def zipped(folder, path, names):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, file in zip(names, sorted(folder.iterdir()), strict=True):
            archive.writestr(name, file.read_bytes())
    return path


def test_no_name_in_a_zip_or_header_leads_outside(tmp_path):
    source = make.save(make.classic(SERIES[..., :2], SeriesDescription="../../up"), tmp_path / "in")
    names = ["../../up", str(tmp_path / "absolute"), "C:\\..\\win", "a/./b", "a//b", "a"]
    archive = zipped(source, tmp_path / "scan.zip", names)
    before, output = set(make.snapshot(tmp_path)), tmp_path / "x" / "y" / "out"
    output.mkdir(parents=True)
    mri_lra.denoise_file(archive, output, sigma=0)
    np.testing.assert_array_equal(mri_lra.read(output)[0].data, SERIES[..., :2])
    new = set(make.snapshot(tmp_path)) - before
    assert all(output in path.parents for path in new if path.is_file())
    assert mri_lra.read(archive)[0].name == "5_up"


def test_zip_to_zip_keeps_names(tmp_path):
    names = ["série/1", "série/2", "série/3"]
    archive = zipped(make.save(make.classic(VOXELS), tmp_path / "in"), tmp_path / "in.zip", names)
    mri_lra.denoise_file(archive, tmp_path / "out.zip", sigma=0)
    assert zipfile.ZipFile(tmp_path / "out.zip").namelist() == names
    (scan,) = mri_lra.read(tmp_path / "out.zip")
    np.testing.assert_array_equal(copy.deepcopy(scan).data, VOXELS)


def test_expansion_and_file_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 1000)
    blank = np.zeros((1000, 1000, 1))
    archive = zipped(make.save(make.classic(blank), tmp_path / "plain"), tmp_path / "in.zip", ["a"])
    deflated = make.save(
        make.classic(blank), tmp_path / "in", syntax=uid.DeflatedExplicitVRLittleEndian
    )
    for path in (archive, deflated):
        with pytest.raises(InputError, match="past the limit"):
            mri_lra.read(path)
    monkeypatch.setattr(limits, "MOST_FILES", 2)
    with pytest.raises(InputError, match="over 2 files"):
        mri_lra.read(tmp_path)
