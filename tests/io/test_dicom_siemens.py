"""Mosaics that have lost headers, and runs that XA spreads over many series."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mri_lra
from mri_lra import InputError
from mri_lra.cohort import run_batch
from mri_lra.io import discover
from mri_lra.io.dicom.series import find_series
from mri_lra.io.dicom.write import new_series_numbers
from tests.io import builders as make
from tests.io import oracles, scanners
from tests.io.scanners import only, tagged
from tests.notices import codes

VOXELS, SERIES = make.noisy((12, 10, 5)), make.noisy((12, 10, 2, 3))
MOSAIC = ["ORIGINAL", "PRIMARY", "M", "ND", "MOSAIC"]
# For each plane: the image's axes, and the way that Siemens numbers its slices by default.
PLANES = {
    "Tra": ((1, 0, 0, 0, 1, 0), (0, 0, 1)),
    "Cor": ((1, 0, 0, 0, 0, -1), (0, 1, 0)),
    "Sag": ((0, 1, 0, 0, 0, -1), (1, 0, 0)),
}


def anonymised(settings, **elements):
    """A mosaic whose only private element is the protocol, without its creator."""
    dataset = make.mosaic(VOXELS)
    dataset.remove_private_tags()
    dataset.update(elements)
    if settings:
        dataset.add_new(0x00291020, "OB", scanners.siemens_protocol(settings))
    return dataset


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("plane", PLANES)
def test_the_protocol_gives_a_mosaic_the_slices_that_its_csa_header_did(plane, reverse):
    axes, usual = PLANES[plane]
    orientation = make.decimals(np.reshape(axes, (2, 3)) @ make.AXES.T)
    normal = list(make.AXES @ usual * (-1 if reverse else 1))
    header = scanners.csa(NumberOfImagesInMosaic=[5], SliceNormalVector=normal)
    intact = anonymised({}, ImageOrientationPatient=orientation)
    expected = only(tagged([intact], scanners.SIEMENS_CSA, 0x10, "OB", header))
    settings = {"sSliceArray.lSize": 5} | (
        {f"sSliceArray.ucImageNumb{plane}": "0x1"} if reverse else {}
    )
    scan = only(anonymised(settings, ImageOrientationPatient=orientation))
    np.testing.assert_array_equal(scan.data, expected.data)
    np.testing.assert_allclose(scan.affine, expected.affine)
    assert not scan.warnings


def test_a_3d_mosaic_counts_the_images_of_its_slab():
    settings = {"sSliceArray.lSize": 1, "sKSpace.ucDimension": "0x4", "sKSpace.lImagesPerSlab": 5}
    np.testing.assert_array_equal(only(anonymised(settings)).data, VOXELS)


def test_a_mosaic_with_no_word_on_its_direction_warns():
    dataset = tagged([anonymised({})], scanners.SIEMENS_IMAGE, 0x0A, "US", 5)
    assert "geometry-guessed" in codes(only(dataset).notices)


@pytest.mark.parametrize("count", [None, 20, 30])
def test_a_mosaic_without_a_count_that_fits_is_refused(count):
    settings = {"sSliceArray.lSize": count} if count else {}
    with pytest.raises(InputError, match="number of its slices"):
        only(anonymised(settings, AcquisitionMatrix=[12, 0, 0, 10]))


def test_single_slices_that_say_mosaic_are_read_whole():
    enhanced = make.enhanced(VOXELS)
    enhanced.ImageType = MOSAIC
    for n, group in enumerate(enhanced.PerFrameFunctionalGroupsSequence):
        group.FrameContentSequence = [make.item(InStackPositionNumber=n + 1)]
    classic = make.classic(VOXELS, ImageType=MOSAIC, AcquisitionMatrix=[12, 0, 0, 10])
    for image in (enhanced, classic):
        np.testing.assert_array_equal(only(image).data, VOXELS)


def xa_part(voxels, number, acquisition=1, **elements):
    usual = {
        "Manufacturer": "Siemens Healthineers",
        "SoftwareVersions": "syngo MR XA30",
        "ImageType": ["ORIGINAL", "PRIMARY", "M", "NONE", "MFSPLIT"],
        "AcquisitionNumber": acquisition,
    }
    return make.classic(voxels, series=number, **usual | elements)


@pytest.fixture
def xa_export(tmp_path):
    for t in range(3):
        make.save(
            xa_part(SERIES[..., t], 18001 + t, t + 1, SeriesTime="101500"),
            tmp_path / "in" / f"{9 + t}",
        )
    make.save(xa_part(VOXELS, 19001, SeriesDescription="other"), tmp_path / "in" / "other")
    return tmp_path / "in"


def numbers_in(folder):
    return sorted({dataset.SeriesNumber for dataset in make.load(folder)})


def test_an_xa_run_is_one_stack_and_is_written_as_a_run(xa_export, tmp_path):
    run, _ = mri_lra.read(xa_export)
    assert run.name == "18001_t1"
    np.testing.assert_array_equal(run.data, SERIES)
    mri_lra.denoise_file(xa_export, tmp_path / "out", sigma=0)
    assert numbers_in(tmp_path / "out") == [20001, 20002, 20003, 21001]
    assert len({dataset.SeriesInstanceUID for dataset in make.load(tmp_path / "out")}) == 4
    np.testing.assert_array_equal(mri_lra.read(tmp_path / "out")[0].data, SERIES)
    before, after = (
        oracles.dcm2niix(tmp_path / n, tmp_path / f"{n}.ref")[0] for n in ("in", "out")
    )
    assert nib.load(after).shape == SERIES.shape
    assert oracles.same_volume(before, after)


@pytest.mark.usefixtures("no_warnings")
def test_a_batch_joins_a_run_from_its_folders(xa_export, tmp_path):
    run_batch([xa_export], tmp_path / "out", sigma=0, reports=False)
    run, other = discover(tmp_path / "out").stacks
    assert (run.number, other.number) == (20001, 21001)
    np.testing.assert_array_equal(run.load().data, SERIES)


def test_parts_that_count_alike_are_one_run_only_if_they_began_together():
    def shapes(*times):
        parts = [xa_part(VOXELS, 1005 + n, SeriesTime=time) for n, time in enumerate(times)]
        return [series.stacks[0].shape for series in find_series(parts[1] + parts[0])[0]]

    assert shapes("101500", "101500") == [(*VOXELS.shape, 2)]
    assert shapes("101500", "102000") == shapes("000000", "000000") == [VOXELS.shape] * 2


def test_a_run_that_was_exported_twice_is_not_interleaved():
    parts = [
        xa_part(VOXELS, 7001, SeriesTime="101500", SeriesInstanceUID=f"2.25.{n}") for n in "12"
    ]
    found = find_series(parts[0] + parts[1])[0]
    assert [series.stacks[0].shape for series in found] == [VOXELS.shape] * 2
    assert set(new_series_numbers(found).values()) == {8001, 9001}


@given(
    st.dictionaries(st.integers(1, 5), st.integers(1, 3)), st.sets(st.integers(1, 3), min_size=1)
)
def test_new_numbers_give_each_run_a_thousand_of_its_own(runs, plain):
    pixel = VOXELS[:2, :2, :1]
    datasets = [make.classic(pixel, series=number)[0] for number in plain]
    for thousand, length in runs.items():
        datasets += [xa_part(pixel, 1000 * thousand + t, t)[0] for t in range(1, length + 1)]
    numbers = new_series_numbers(find_series(datasets)[0])
    new = {instance.series_number: number for instance, number in numbers.items()}
    assert len({*new, *new.values()}) == 2 * len(datasets)
    assert all(old % 1000 == number % 1000 for old, number in new.items())
    thousands = [number // 1000 for number in (*new, *new.values())]
    for thousand, length in runs.items():
        assert thousands.count(thousand) == length
        assert thousands.count(new[1000 * thousand + 1] // 1000) == length
