import gzip
import json
import tracemalloc
from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st

import mri_lra
from mri_lra import InputError, OptionError, Scan
from mri_lra.core.geometry import guess_slice_axis, on_grid, reoriented
from mri_lra.core.storage import Storage
from mri_lra.io.objects.adapters import open_image
from mri_lra.io.output.sinks import stage_like
from mri_lra.io.output.transaction import Output
from mri_lra.rois.files import read_rois
from tests.io import builders as make
from tests.notices import codes, warns

VOXELS, SERIES = make.noisy(), make.noisy((12, 10, 3, 2))


def rich_image(kind, byte_order="<"):
    header = kind.header_class(endianness=byte_order)
    header.set_data_dtype(np.int16)
    image = kind(SERIES, None, header)
    header = image.header
    header.set_qform(make.RAS, "scanner")
    header.set_sform(make.RAS, "mni")
    header.set_dim_info(1, 0, 2)
    header.set_xyzt_units("mm", "msec")
    header.set_slope_inter(0.5, -20)
    header["descrip"], header["slice_code"], header["pixdim"][4] = b"kept", 3, 1500
    header.extensions.append(nib.nifti1.Nifti1Extension("afni", b"<AFNI/>"))
    return image


@pytest.mark.parametrize("keep_dtype", [False, True])
@pytest.mark.parametrize(
    ("kind", "suffix", "byte_order"),
    [
        (nib.Nifti1Image, ".nii.gz", "<"),
        (nib.Nifti2Image, ".nii", ">"),
        (nib.Nifti1Pair, ".hdr", "<"),
    ],
)
def test_nifti_header_survives(kind, suffix, byte_order, keep_dtype, tmp_path):
    source, output = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    rich_image(kind, byte_order).to_filename(source)
    mri_lra.denoise_file(source, output, sigma=0, keep_dtype=keep_dtype)
    old, new = nib.load(source), nib.load(output)
    assert type(new) is kind
    changed = {key for key in old.header if old.header[key].tobytes() != new.header[key].tobytes()}
    assert changed - {"vox_offset"} == (set() if keep_dtype else {"datatype", "bitpix"})
    assert (new.dataobj.slope, new.dataobj.inter) == ((0.5, -20) if keep_dtype else (1, 0))
    assert new.header.extensions[0] == old.header.extensions[0]
    np.testing.assert_array_equal(new.get_fdata(), SERIES * 0.5 - 20)


def test_pair_single_and_analyze_convert(tmp_path):
    rich_image(nib.Nifti1Image).to_filename(tmp_path / "a.nii")
    mri_lra.denoise_file(tmp_path / "a.nii", tmp_path / "b.img", sigma=0)
    mri_lra.denoise_file(tmp_path / "b.img", tmp_path / "c.NII.GZ", sigma=0)
    np.testing.assert_array_equal(nib.load(tmp_path / "c.NII.GZ").get_fdata(), SERIES * 0.5 - 20)
    make.nifti(VOXELS, tmp_path / "old.hdr", nib.AnalyzeImage)
    with warns("no-orientation"):
        mri_lra.denoise_file(tmp_path / "old.hdr", tmp_path / "new.nii", sigma=0)
    assert nib.load(tmp_path / "new.nii").header.get_zooms() == (1, 1.25, 3)


@pytest.mark.parametrize("shape", [(12, 10), (12, 10, 1), (12, 10, 3, 1), (12, 10, 3, 1, 2)])
def test_shapes_complex_and_non_finite_voxels_are_kept(shape, tmp_path):
    values = (np.arange(np.prod(shape)).reshape(shape) * (1 - 2j)).astype(np.complex64)
    values.flat[:2] = np.nan, np.inf
    source = make.nifti(values, tmp_path / "in.nii")
    mri_lra.denoise_file(source, tmp_path / "out.nii", sigma=0, residual=tmp_path / "r.nii")
    np.testing.assert_array_equal(nib.load(tmp_path / "out.nii").dataobj, values)
    assert not np.any(nib.load(tmp_path / "r.nii").dataobj)
    with pytest.raises(OptionError, match="complex"):
        mri_lra.denoise_file(source, tmp_path / "out.nrrd", sigma=0)


@pytest.mark.parametrize("values", [VOXELS.astype(np.int32) + 2**30, VOXELS / 3])
def test_wide_types_lose_nothing_with_keep_dtype(values, tmp_path):
    source = make.nifti(values, tmp_path / "in.nii")
    mri_lra.denoise_file(source, tmp_path / "out.nii", sigma=0, keep_dtype=True)
    np.testing.assert_array_equal(
        np.asarray(nib.load(tmp_path / "out.nii").dataobj), values, strict=True
    )


@given(st.sampled_from(["u2", "i2"]), st.floats(1e-4, 1e4), st.floats(-1e5, 1e5))
def test_rescaling_and_quantising_are_inverse(dtype, slope, intercept):
    storage = Storage(np.dtype(dtype), slope, intercept)
    stored = np.linspace(*storage.bounds, 400).astype(dtype).reshape(20, 20)
    restored, clipped = storage.quantise(storage.rescale(stored).astype(storage.float_type(stored)))
    np.testing.assert_array_equal(restored, stored)
    assert clipped == 0


def test_units_and_disagreeing_transforms(tmp_path):
    image = nib.Nifti1Image(VOXELS, np.diag([50, 50, 200, 1]))
    image.header.set_xyzt_units("micron")
    image.header.set_qform(np.eye(4), 1)
    image.to_filename(tmp_path / "a.nii")
    (scan,) = mri_lra.read(tmp_path / "a.nii")
    assert scan.spacing == pytest.approx((0.05, 0.05, 0.2))
    assert "transforms-disagree" in codes(scan.notices)


def test_sidecars_travel_and_only_safe_keys_are_read(tmp_path):
    source = make.nifti(SERIES, tmp_path / "dwi.nii.gz")
    keys = {"EchoTime": "0.08", "FlipAngle": "n/a", "PatientName": "Müller", "Nested": {"a": [1]}}
    (tmp_path / "dwi.json").write_text(json.dumps(keys, ensure_ascii=False), encoding="utf-8-sig")
    (tmp_path / "dwi.bval").write_bytes(b"0  1000\r\n")
    (tmp_path / "dwi.bvec").write_bytes(b"0 1\n0 0\n")
    assert mri_lra.read(source)[0].acquisition == {"EchoTime": 0.08, "bvals": [0, 1000]}
    with warns("sidecar-mismatch"):
        mri_lra.denoise_file(source, tmp_path / "out.nrrd", **make.KNOWN_NOISE)
    written = json.loads((tmp_path / "out.json").read_text())
    assert written.pop("mri_lra")[0]["settings"]["sigma"] == make.SIGMA
    assert written == keys
    assert (tmp_path / "out.bval").read_bytes() == b"0  1000\r\n"


def test_output_with_the_inputs_stem_leaves_their_sidecar_alone(tmp_path):
    (tmp_path / "a.json").write_text("{}")
    mri_lra.denoise_file(make.nifti(VOXELS, tmp_path / "a.nii"), tmp_path / "a.nii.gz", sigma=0)
    assert (tmp_path / "a.json").read_text() == "{}"


@pytest.mark.parametrize(
    ("stem", "keys"),
    [
        ("sub-01_part-phase_T1w", {}),
        ("sub-01_T1map", {}),
        ("x_ph", {"ImageType": ["P"]}),
        ("b0", {"Units": "Hz"}),
    ],
)
def test_phase_and_maps_are_refused(stem, keys, tmp_path):
    (tmp_path / f"{stem}.json").write_text(json.dumps(keys))
    with pytest.raises(InputError, match="nothing that may be denoised"):
        mri_lra.denoise_file(make.nifti(VOXELS, tmp_path / f"{stem}.nii"), tmp_path / "out.nii")


def test_colour_is_refused(tmp_path):
    rgb = np.zeros((4, 4, 4), [("R", "u1"), ("G", "u1"), ("B", "u1")])
    with pytest.raises(InputError, match="colour"):
        mri_lra.read(make.nifti(rgb, tmp_path / "rgb.nii"))


@pytest.mark.parametrize(
    ("side", "cause"), [(300, "promises"), (1500, "promises"), (30000, "limit")]
)
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.nrrd", "a.mha"])
def test_an_overblown_header_is_refused_before_allocating(name, side, cause, tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((side,) * 3)
    header["vox_offset"] = 352
    sizes, payload = f"{side} {side} {side}".encode(), np.random.default_rng(0).bytes(200_000)
    content = {
        "a.nii": header.binaryblock + payload,
        "a.nii.gz": gzip.compress(header.binaryblock + bytes(4) + payload),
        "a.nrrd": b"NRRD0004\ntype: uchar\ndimension: 3\nsizes: %s\nencoding: raw\n\n" % sizes,
        "a.mha": b"NDims=3\nDimSize=%s\nElementType=MET_SHORT\nElementDataFile=LOCAL\n" % sizes,
    }
    (tmp_path / name).write_bytes(content[name])
    tracemalloc.start()
    with pytest.raises(InputError, match=cause):
        mri_lra.read(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_a_wrong_gzip_checksum_is_damage(tmp_path):
    path = make.nifti(make.noisy((64, 64, 8)), tmp_path / "a.nii.gz")
    content = bytearray(path.read_bytes())
    content[-6] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        mri_lra.read(path)


def test_damage_in_a_compressed_metaimage_never_gives_wrong_voxels(tmp_path):
    path = make.metaimage(VOXELS, tmp_path / "a.mha", compress=True)
    sound = path.read_bytes()
    for place in range(-1500, 0, 100):
        path.write_bytes(sound[:place] + bytes([sound[place] ^ 4]) + sound[place + 1 :])
        with pytest.raises(InputError, match="damaged"):
            mri_lra.read(path)


def test_nrrd_keeps_its_fields_and_axis_order(tmp_path):
    fields = {
        "space directions": np.vstack([np.full(3, np.nan), make.LPS[:3, :3].T]),
        "kinds": ["list", "space", "space", "space"],
        "measurement frame": make.AXES,
        "DWMRI_b-value": "1000",
        "DWMRI_gradient_0000": "0 0 0",
        "DWMRI_gradient_0001": "1 0 0",
    }
    source = make.nrrd_file(np.moveaxis(SERIES, 3, 0), tmp_path / "a.nrrd", **fields)
    np.testing.assert_array_equal(mri_lra.read(source)[0].data, SERIES)
    mri_lra.denoise_file(source, tmp_path / "b.nhdr", sigma=0, keep_dtype=True)
    (old, before), (new, after) = nrrd.read(str(source)), nrrd.read(str(tmp_path / "b.nhdr"))
    np.testing.assert_array_equal(new, old, strict=True)
    np.testing.assert_equal({key: after[key] for key in before}, dict(before))
    with Output().transaction() as staging:
        stage_like(mri_lra.read(source)[0], SERIES[..., 0], tmp_path / "map.nrrd", staging)
    np.testing.assert_allclose(mri_lra.read(tmp_path / "map.nrrd")[0].affine, make.RAS)


def test_metaimage_keeps_keys_and_other_formats_list_them(tmp_path, caplog):
    image = make.itk_image(VOXELS)
    image.SetMetaData("Coil", "head 32")
    sitk.WriteImage(image, str(tmp_path / "a.mha"))
    mri_lra.denoise_file(tmp_path / "a.mha", tmp_path / "b.mha", sigma=0)
    assert sitk.ReadImage(str(tmp_path / "b.mha")).GetMetaData("Coil") == "head 32"
    with caplog.at_level("INFO", "mri_lra"):
        mri_lra.denoise_file(tmp_path / "a.mha", tmp_path / "b.nii", sigma=0)
    assert "does not keep Coil" in caplog.text


@pytest.mark.parametrize("suffix", [".nrrd", ".mha"])
def test_simpleitk_sees_the_same_geometry_in_converted_files(suffix, tmp_path):
    mri_lra.denoise_file(make.nifti(VOXELS, tmp_path / "a.nii"), tmp_path / f"b{suffix}", sigma=0)
    corner = sitk.ReadImage(str(tmp_path / f"b{suffix}")).TransformIndexToPhysicalPoint((5, 7, 2))
    np.testing.assert_allclose(corner, (make.LPS @ [5, 7, 2, 1])[:3], atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "spacing", "declared", "axis"),
    [
        ((256, 30, 256), (1, 5, 1), 2, 1),
        ((20, 256, 256), (1, 1, 1), 2, 0),
        ((176, 256, 256), (1, 1, 1), 0, 0),
        ((176, 256, 256), (1, 1, 1.02), None, 2),
        ((64, 64), (3, 1, 1), None, 2),
    ],
)
def test_slice_axis(shape, spacing, declared, axis):
    assert guess_slice_axis(shape, np.diag([*spacing, 1]), declared) == axis


@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([1, -1])] * 3))
def test_flips_and_swaps_are_undone_exactly(axes, flips):
    turned = nib.Nifti1Image(VOXELS, make.RAS).as_reoriented(np.column_stack([axes, flips]))
    other = Scan(np.asarray(turned.dataobj), turned.affine)
    np.testing.assert_array_equal(reoriented(other, Scan(VOXELS, make.RAS))[..., 0], VOXELS)


def test_other_grids_are_resampled_or_refused():
    scan = Scan(np.zeros((9, 9, 3)), make.RAS)
    ramp = Scan(np.indices((3, 5, 3))[0] * 2.0, make.RAS @ np.diag([2, 2, 1, 1]))
    placed = on_grid(ramp, scan, smooth=True, outside=-1)[:, 0, 0, 0]
    np.testing.assert_allclose(placed[[0, 1, 2, 3, 4, 6, 8]], [0, 1, 2, 3, 4, -1, -1], atol=1e-9)
    far = Scan(ramp.data, nib.affines.from_matvec(np.eye(3), [900, 0, 0]))
    with pytest.raises(InputError, match="does not overlap"):
        on_grid(far, scan)


@pytest.mark.parametrize("name", ["tiny.mnc", "minc1_4d.mnc"])
def test_a_minc_image_comes_back_and_its_time_is_not_space(name):
    image = nib.load(Path(nib.__file__).parent / "tests" / "data" / name)
    result = mri_lra.denoise(image, sigma=0)
    assert type(result) is nib.Minc1Image
    np.testing.assert_array_equal(result.affine, image.affine)
    np.testing.assert_allclose(result.get_fdata(), image.get_fdata(), rtol=1e-6)
    for one in (image, result):
        assert open_image(one).stacks[0].load().data.shape[:3] == (10, 20, 20)


def test_mgz_keeps_its_parameters_and_serves_as_mask_and_labels(tmp_path):
    image = nib.MGHImage(VOXELS, make.RAS)
    image.header["tr"], image.header["te"] = 2300, 3
    image.to_filename(tmp_path / "orig.mgz")
    labels = np.zeros(VOXELS.shape, np.int32)
    labels[4:16, 4:16] = 17
    aseg = make.nifti(labels, tmp_path / "aseg.mgz", nib.MGHImage)
    mri_lra.denoise_file(tmp_path / "orig.mgz", tmp_path / "b.mgz", mask=aseg, **make.KNOWN_NOISE)
    result = nib.load(tmp_path / "b.mgz")
    assert (result.header["tr"], result.header["te"]) == (2300, 3)
    np.testing.assert_array_equal(result.get_fdata()[labels == 0], VOXELS[labels == 0])
    ((roi,),) = read_rois(aseg, mri_lra.read(tmp_path / "orig.mgz"))
    assert roi.name == "label-17"
    np.testing.assert_array_equal(roi.mask(), labels > 0)
