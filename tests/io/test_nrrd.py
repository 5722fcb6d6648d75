"""NRRD's units, diffusion tables and detached data."""

import gzip
import unicodedata

import nibabel as nib
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import mri_lra
from mri_lra.io.formats.nrrd_diffusion import weightings
from mri_lra.rois.files import read_rois
from tests.io import builders as make
from tests.io.oracles import world_gradients
from tests.notices import codes, warns

VOXELS, SERIES = make.noisy(), make.noisy((12, 10, 3, 4))
FRAME = Rotation.from_euler("xyz", [20, 35, -50], degrees=True).as_matrix()
GRADIENTS = np.array([[0, 0, 0], [1, 0, 0], [0, 0.6, 0.8], [0, 0.5, 0]])
TABLE = {f"DWMRI_gradient_{n:04}": " ".join(map(str, row)) for n, row in enumerate(GRADIENTS)}


def in_units(path, unit, per_millimetre, values=VOXELS, **fields):
    fields["space directions"] = make.LPS[:3, :3].T * per_millimetre
    fields["space origin"] = make.ORIGIN * per_millimetre
    make.nrrd_file(values, path, **fields, **{"space units": ["UNIT"] * 3})
    path.write_bytes(path.read_bytes().replace(b"UNIT", unit, 3))
    return path


@pytest.mark.parametrize(
    ("unit", "per_millimetre"),
    [
        *((unit, 1000) for unit in (b"um", b"microns", "µm".encode(), b"\xb5m", b"Micrometers")),
        (b"m", 0.001),
        (b"cm", 0.1),
        (b"mm", 1),
        (b"", 1),
    ],
)
def test_space_units_give_millimetres_and_survive(unit, per_millimetre, tmp_path):
    source = in_units(tmp_path / "a.nrrd", unit, per_millimetre)
    for name in ("b.nii", "b.nrrd"):
        mri_lra.denoise_file(source, tmp_path / name, sigma=0)
        np.testing.assert_allclose(mri_lra.read(tmp_path / name)[0].affine, make.RAS, atol=1e-4)


def test_units_without_a_space_and_unknown_units(tmp_path):
    nrrd.write(str(tmp_path / "a.nrrd"), VOXELS, {"spacings": [50, 50, 200], "units": ["um"] * 3})
    assert mri_lra.read(tmp_path / "a.nrrd")[0].spacing == pytest.approx((0.05, 0.05, 0.2))
    (scan,) = mri_lra.read(in_units(tmp_path / "b.nrrd", b"furlong", 1))
    assert "unknown-unit" in codes(scan.notices)


def test_a_segmentation_in_microns_lands_on_its_voxels(tmp_path):
    labels = np.zeros(VOXELS.shape, np.uint8)
    labels[3:7, 5:9, 1] = 1
    path = in_units(tmp_path / "a.seg.nrrd", b"um", 1000, labels, Segment0_Name="cortex")
    ((roi,),) = read_rois(path, [mri_lra.Scan(VOXELS, make.RAS)])
    np.testing.assert_array_equal(roi.mask(), labels)


def diffusion(path, table=TABLE, flip=1):
    fields = {
        "space directions": np.vstack([np.full(3, np.nan), (make.LPS[:3, :3] * [flip, 1, 1]).T]),
        "kinds": ["vector", "space", "space", "space"],
        "measurement frame": FRAME.T,  # a row here is written as one vector, which is a column
        "DWMRI_b-value": "1000",
    }
    return make.nrrd_file(np.moveaxis(SERIES, 3, 0), path, **fields, **table)


@pytest.mark.parametrize("flip", [1, -1])
@pytest.mark.parametrize("stem", ["dwi", "other"])
def test_the_diffusion_table_becomes_bval_and_bvec(stem, flip, tmp_path):
    mri_lra.denoise_file(
        diffusion(tmp_path / "dwi.nrrd", flip=flip), tmp_path / f"{stem}.nii", sigma=0
    )
    table = world_gradients(tmp_path / f"{stem}.nii")
    np.testing.assert_array_equal(table[:, 0], [0, 1000, 1000, 250])
    unit = GRADIENTS * [[1], [1], [1], [2]]
    np.testing.assert_allclose(table[:, 1:], (FRAME @ unit.T).T * [-1, -1, 1], atol=1e-5)
    assert not mri_lra.read(tmp_path / "dwi.nrrd")[0].warnings


@given(st.tuples(*[st.floats(-1, 1)] * 3).filter(lambda v: np.linalg.norm(v) > 0.1))
def test_b_matrices_and_repeats_give_the_gradients_axis(vector):
    unit = np.array(vector) / np.linalg.norm(vector)
    header = {
        "DWMRI_b-value": "700",
        "DWMRI_B-matrix_0000": "0 0 0 0 0 0",
        "DWMRI_NEX_0000": "2",
        "DWMRI_B-matrix_0002": " ".join(map(str, np.outer(unit, unit)[np.triu_indices(3)])),
    }
    b_values, directions, doubts = weightings(header, 3)
    np.testing.assert_array_equal(b_values, [0, 0, 700])
    np.testing.assert_allclose(np.abs(directions @ unit), [0, 0, 1], atol=1e-9)
    assert not doubts


@pytest.mark.parametrize(
    "change", [{"DWMRI_gradient_0003": "nan 0 0"}, {"DWMRI_gradient_0004": "1 0 0"}]
)
def test_a_table_that_does_not_fit_is_named_as_lost(change, tmp_path, caplog):
    source = diffusion(tmp_path / "a.nrrd", TABLE | change)
    with warns("no-bvec"), caplog.at_level("INFO", "mri_lra"):
        mri_lra.denoise_file(source, tmp_path / "b.nii", sigma=0)
    assert "the diffusion gradients" in caplog.text
    assert not (tmp_path / "b.bval").exists()


def test_doubtful_tables_draw_a_warning(tmp_path):
    source = diffusion(tmp_path / "a.nrrd", TABLE | {"DWMRI_gradient_0001": "1 1 0"})
    assert "scaled-gradients" in codes(mri_lra.read(source)[0].notices)
    (tmp_path / "b.bval").write_text("0 5 5 5")
    (scan,) = mri_lra.read(diffusion(tmp_path / "b.nrrd"))
    assert scan.acquisition["bvals"] == [0, 5, 5, 5]
    assert "gradients-disagree" in codes(scan.notices)


@pytest.mark.parametrize(
    "route", [(".mha", ".nii"), (".nrrd", ".nii"), (".mhd", ".nhdr", ".mha", ".nii")]
)
@pytest.mark.parametrize(("step", "unit"), [(2.5, "sec"), (2500, "msec"), (2.5, "unknown")])
def test_the_time_step_survives_each_format(route, step, unit, tmp_path):
    image = nib.Nifti1Image(SERIES, make.RAS)
    image.header.set_xyzt_units("mm", unit)
    image.header["pixdim"][4] = step
    image.to_filename(path := tmp_path / "0.nii")
    for number, suffix in enumerate(route, 1):
        mri_lra.denoise_file(path, path := tmp_path / f"{number}{suffix}", sigma=0)
        spacing = sitk.ReadImage(path).GetSpacing()  # to ITK, a NRRD's volumes are components
        assert spacing == pytest.approx((*make.SPACING, 2.5)[: max(3, len(spacing))])
    header = nib.load(path).header
    assert (header["pixdim"][4], header.get_xyzt_units()[1]) == (2.5, "sec")


@pytest.mark.parametrize("suffix", [".nhdr", ".mhd", ".nrrd", ".mha"])
@pytest.mark.parametrize("stem", ["müller", "noise5%", "100%d 1 3 1", "LIST", " 头: x"])
def test_any_name_can_be_written_and_itk_reads_it(stem, suffix, tmp_path):
    output = tmp_path / "50% größe" / f"{stem}{suffix}"
    mri_lra.denoise_file(make.nifti(VOXELS, tmp_path / "a.nii"), output, sigma=0)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(output)).T, VOXELS)
    np.testing.assert_array_equal(mri_lra.read(output)[0].data, VOXELS)
    assert len(list(output.parent.iterdir())) == (2 if suffix in (".nhdr", ".mhd") else 1)


def detached(folder, names, encoding="raw"):
    header = "NRRD0004\ntype: short\ndimension: 3\nsizes: 24 20 3\nendian: little\n"
    header += f"encoding: {encoding}\n"
    (folder / "a.nhdr").write_bytes(header.encode() + b"data file: " + names + b"\n")
    return folder / "a.nhdr"


@pytest.mark.parametrize(
    "spelling",
    ["größe".encode(), "größe".encode("cp1252"), unicodedata.normalize("NFD", "größe").encode()],
)
def test_a_data_file_with_accents_is_found(spelling, tmp_path):
    (tmp_path / "größe.raw").write_bytes(VOXELS.astype("<i2").tobytes("F"))
    source = detached(tmp_path, spelling + b".raw")
    np.testing.assert_array_equal(mri_lra.read(source)[0].data, VOXELS)


@pytest.mark.parametrize(("encoding", "pack"), [("raw", bytes), ("gzip", gzip.compress)])
@pytest.mark.parametrize("names", [b"s%02d.raw 3 1 -1", b"LIST 2\ns03.raw\ns02.raw\ns01.raw"])
def test_several_data_files_are_read_in_their_order(names, encoding, pack, tmp_path):
    for index in range(3):
        plane = VOXELS[..., index].astype("<i2").tobytes("F")
        (tmp_path / f"s{3 - index:02}.raw").write_bytes(pack(plane))
    source = detached(tmp_path, names, encoding)
    np.testing.assert_array_equal(mri_lra.read(source)[0].data, VOXELS)
    (tmp_path / "s02.raw").unlink()
    with pytest.raises(mri_lra.InputError, match=r"s02\.raw.*missing"):
        mri_lra.read(source)
