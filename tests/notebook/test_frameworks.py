"""TorchIO, MONAI, PyTorch and ANTsPy, against the real packages. Their readers are the truth."""

import pickle
import subprocess
import sys
from functools import partial

import nibabel as nib
import numpy as np
import pytest

import mri_lra
from mri_lra import InputError, quality
from tests.notices import warns

torch = pytest.importorskip("torch")
tio = pytest.importorskip("torchio")
monai = pytest.importorskip("monai")
ants = pytest.importorskip("ants")

pytestmark = pytest.mark.filterwarnings("error::mri_lra.MriLraWarning")

# Oblique, with the thick slices along the first axis, so that lost geometry changes the result.
AFFINE = np.array([[0, 0.8, -0.6, 5], [-5, 0, 0, -7], [0, 0.6, 0.8, 11], [0, 0, 0, 1]])
SHAPE = (5, 40, 36)
INSIDE = np.s_[1:4, 10:24, 8:20]
denoise = partial(mri_lra.denoise, sigma=10, noise="gaussian", preset="fast")
LOADERS = {
    "torchio": tio.ScalarImage,
    "monai": monai.transforms.LoadImage(ensure_channel_first=True),
    "monai as read": monai.transforms.LoadImage(),
    "ants": lambda path: ants.image_read(str(path)),
}


def save(path, data, affine=AFFINE):
    nib.save(nib.Nifti1Image(np.asarray(data, np.float32), affine), path)
    return path


def flipped(path, data):
    """The same voxels in the patient, stored the other way along one axis."""
    turn = np.diag([1.0, -1, 1, 1])
    turn[1, 3] = SHAPE[1] - 1
    return save(path, data[:, ::-1], AFFINE @ turn)


def noisy(seed=0, *volumes):
    clean = np.full((*SHAPE, *volumes), 200.0)
    clean[INSIDE] = 400
    return clean + np.random.default_rng(seed).normal(0, 10, clean.shape)


def block():
    inside = np.zeros(SHAPE)
    inside[INSIDE] = 1
    return inside


def saved_by_its_library(image, path):
    if isinstance(image, tio.Image):
        image.save(path)
    elif isinstance(image, ants.ANTsImage):
        ants.image_write(image, str(path))
    else:
        values = image.numpy()
        first = values.shape[1:] == SHAPE
        save(path, np.moveaxis(values, 0, -1) if first else values, image.affine.numpy())
    return nib.load(path)


@pytest.fixture(params=LOADERS)
def load(request):
    return LOADERS[request.param]


@pytest.mark.parametrize("volumes", [(), (3,)], ids=["volume", "series"])
def test_an_image_comes_back_as_its_type_with_the_result_of_its_file(load, volumes, tmp_path):
    path = save(tmp_path / "t1.nii", noisy(0, *volumes))
    image, untouched = load(path), load(path)
    clean, record = denoise(image, full_output=True)
    expected = denoise(path)
    assert type(clean) is type(image) and clean.shape == image.shape
    assert (record.mode, record.slice_axis) == ("slice", 0)
    np.testing.assert_array_equal(image.numpy(), untouched.numpy())
    written = saved_by_its_library(clean, tmp_path / "clean.nii")
    np.testing.assert_allclose(written.affine, AFFINE, atol=1e-4)
    np.testing.assert_allclose(written.get_fdata().squeeze(), expected.data, atol=1e-2)


def test_every_role_takes_it_and_places_it_by_its_geometry(load, tmp_path):
    path = save(tmp_path / "t1.nii", noisy())
    scan = mri_lra.read(path)[0]
    mask = load(flipped(tmp_path / "region.nii", block()))
    repeat = load(flipped(tmp_path / "again.nii", noisy(1)))
    np.testing.assert_array_equal(denoise(scan, mask=mask).data != scan.data, block() > 0)

    levels = 10 + 5 * block()
    model = mri_lra.estimate_noise(scan, sigma=load(flipped(tmp_path / "level.nii", levels)))
    np.testing.assert_allclose(model.sigma_map, levels, rtol=1e-5)
    assert mri_lra.estimate_noise(load(path)).sigma == pytest.approx(10, rel=0.05)

    for rois in (mask, [mask], {"block": mask}):
        found = mri_lra.measure_snr(load(path), rois, repeat=repeat).headline
        assert (found.method, found.voxels) == ("subtraction", block().sum())
        assert found.snr == pytest.approx(40, rel=0.1)

    error = np.abs(noisy() - noisy(1))[INSIDE].mean()
    assert quality.mae(repeat, load(path), mask=mask) == pytest.approx(error, rel=1e-4)
    assert quality.ssim(repeat, load(path), per_slice=True).shape == (SHAPE[0],)

    mri_lra.write(load(path), tmp_path / "out.nii")
    np.testing.assert_allclose(nib.load(tmp_path / "out.nii").affine, AFFINE, atol=1e-4)
    np.testing.assert_array_equal(nib.load(tmp_path / "out.nii").get_fdata(), scan.data)


def test_a_list_and_a_phase(load, tmp_path):
    rng = np.random.default_rng(2)
    signal = noisy() + 1j * rng.normal(0, 10, SHAPE)
    paths = save(tmp_path / "a.nii", abs(signal)), save(tmp_path / "b.nii", np.angle(signal))
    _, record = mri_lra.denoise(load(paths[0]), phase=load(paths[1]), sigma=10, full_output=True)
    assert record.phase_used
    echoes = [load(save(tmp_path / f"e{seed}.nii", noisy(seed))) for seed in range(2)]
    clean, records = denoise(echoes, full_output=True)
    assert [type(one) for one in clean] == [type(one) for one in echoes]
    assert all(record.denoised_with for record in records)


@pytest.mark.parametrize("name", ["torchio", "monai"])
def test_a_file_name_still_protects_a_phase_image(name, tmp_path):
    with pytest.raises(InputError, match="phase image"):
        denoise(LOADERS[name](save(tmp_path / "sub-1_part-phase_T2starw.nii", noisy())))


def test_torchio_keeps_its_attributes_and_leaves_a_lazy_image_unloaded(tmp_path):
    image = tio.ScalarImage(save(tmp_path / "t1.nii", noisy()), site=["a"])
    clean = denoise(image)
    assert "data" not in image
    assert clean["site"] == ["a"] and clean["site"] is not image["site"]
    assert clean.data.std() < image.data.std()
    with pytest.raises(InputError, match="label image"):
        denoise(tio.LabelMap(tensor=block()[None]))


def test_a_subject_has_each_scan_denoised_and_the_rest_kept(tmp_path):
    subject = tio.Subject(
        t1=tio.ScalarImage(save(tmp_path / "t1.nii", noisy())),
        t2=tio.ScalarImage(tensor=noisy(1)[None], affine=AFFINE),
        fa=tio.ScalarImage(save(tmp_path / "dti_FA.nii", noisy(2))),
        seg=tio.LabelMap(tensor=block()[None], affine=AFFINE),
        age=61,
    )
    steps = []
    with warns("left-out"):
        clean, records = denoise(subject, full_output=True, progress=lambda *at: steps.append(at))
    assert [record.name for record in records] == ["t1", "t2"] and clean.age == 61
    assert steps == sorted(steps) and steps[-1][0] == steps[-1][1]
    for key in ("t1", "t2"):
        assert torch.equal(getattr(clean, key).data, denoise(subject[key]).data)
    for key in ("fa", "seg"):
        assert torch.equal(clean[key].data, subject[key].data)
    with pytest.raises(InputError, match=r"subject\['t1'\]"):
        denoise(subject.t1, mask=subject)


def test_transforms_survive_pickling_and_collation(tmp_path):
    paths = [save(tmp_path / f"{seed}.nii", noisy(seed)) for seed in range(2)]
    expected = np.stack([denoise(path).data for path in paths])[:, None]
    subjects = [tio.Subject(t1=tio.ScalarImage(path)) for path in paths]
    transform = pickle.loads(pickle.dumps(tio.Compose([denoise])))
    (batch,) = tio.SubjectsLoader(tio.SubjectsDataset(subjects, transform), batch_size=2)
    np.testing.assert_allclose(batch["t1"]["data"], expected, atol=1e-2)

    steps = monai.transforms
    chain = [steps.LoadImaged("t1", ensure_channel_first=True), steps.Lambdad("t1", denoise)]
    data = monai.data.Dataset([{"t1": path} for path in paths], steps.Compose(chain))
    (batch,) = monai.data.DataLoader(data, batch_size=2)
    np.testing.assert_allclose(batch["t1"].numpy(), expected, atol=1e-2)
    for whole in (batch["t1"], batch["t1"].as_tensor()):
        with pytest.raises(InputError, match="is a batch"):
            denoise(whole)


def test_monai_after_other_transforms_and_in_two_dimensions(tmp_path):
    image = LOADERS["monai"](save(tmp_path / "dwi.nii", noisy(0, 3)))
    cropped = monai.transforms.CenterSpatialCrop((4, 30, 30))(image)
    clean, record = denoise(cropped, full_output=True)
    assert record.noise.sigma_map.shape == (4, 30, 30)
    assert torch.equal(clean.affine, cropped.affine) and clean.meta is not cropped.meta
    assert len(clean.applied_operations) == len(cropped.applied_operations) == 1

    flat = monai.data.MetaTensor(np.moveaxis(noisy(0, 2)[2], -1, 0), affine=np.diag([2.0, 2, 1]))
    clean, record = denoise(flat, full_output=True)
    assert clean.shape == flat.shape and record.noise.sigma_map.shape == (40, 36, 1)

    in_lps = monai.data.MetaTensor(noisy(), np.diag([-1, -1, 1, 1]) @ AFFINE, {"space": "LPS"})
    assert quality.mae(in_lps, nib.Nifti1Image(noisy(), AFFINE)) == 0


@pytest.mark.parametrize("dtype", [torch.int16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("lead", [(), (1,)], ids=["bare", "one channel"])
def test_a_plain_tensor(dtype, lead):
    tensor = torch.tensor(noisy()).to(dtype).reshape(*lead, *SHAPE)
    clean = denoise(tensor.requires_grad_(tensor.is_floating_point()), spacing=(5, 1, 1))
    assert type(clean) is torch.Tensor and clean.shape == tensor.shape
    assert clean.dtype == (torch.float32 if dtype is torch.int16 else dtype)
    expected = denoise(tensor.detach().float().reshape(SHAPE).numpy(), spacing=(5, 1, 1))
    np.testing.assert_allclose(clean.float().reshape(SHAPE), expected, rtol=0.005)


def test_a_result_shares_no_memory_with_its_tensor():
    tensor = torch.tensor(noisy())
    mri_lra.denoise(tensor, sigma=0).zero_()
    np.testing.assert_array_equal(tensor, noisy())


def test_ants_components_are_volumes_unless_they_are_a_displacement():
    echoes = ants.from_numpy(noisy(0, 3), spacing=(5, 1, 1), has_components=True)
    clean = denoise(echoes)
    assert clean.components == 3
    np.testing.assert_allclose(clean.numpy(), denoise(echoes.numpy(), spacing=(5, 1, 1)), atol=1e-2)
    with pytest.raises(InputError, match="vectors"):
        denoise(ants.from_numpy(noisy(0, 3) - 300, has_components=True))


def test_none_of_them_is_imported():
    code = (
        "import sys, numpy, mri_lra; mri_lra.denoise(numpy.eye(9), sigma=0);"
        "sys.exit(bool({'torch', 'torchio', 'monai', 'ants', 'pandas'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
