"""Echoes and components that a converter wrote as separate files."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

import mri_lra
from mri_lra.cohort import run_batch
from mri_lra.io.discovery import discover_with_relatives
from tests.cohort.scans import cli
from tests.notices import warns
from tests.quality.simulation import disc

pytestmark = pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
AFFINE = np.diag([1.0, 1, 4, 1])
_RNG = np.random.default_rng(0)
_SIGNAL = disc(48, 2)[..., None] * np.array([200.0, 120, 70])
COMPLEX = _SIGNAL + _RNG.normal(0, 10, _SIGNAL.shape) + 1j * _RNG.normal(0, 10, _SIGNAL.shape)
ECHOES = np.abs(COMPLEX).astype(np.float32)


def save(path, data, affine=AFFINE, **keys):
    path.parent.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(data.astype(np.float32), affine), path.with_suffix(".nii"))
    if keys:
        path.with_suffix(".json").write_text(json.dumps(keys))
    return path.with_suffix(".nii")


def converted(folder, stem="gre_5", tag="", data=ECHOES, number=5, kind="M", **more):
    """Named so that the order of the names is not that of the echoes."""
    common = {
        "SeriesNumber": number,
        "ProtocolName": "gre",
        "ImageType": ["ORIGINAL", "PRIMARY", kind],
    }
    return [
        save(
            folder / f"{stem}_e{n + 9}{tag}", data[..., n], EchoTime=(n + 1) / 100, **common, **more
        )
        for n in range(3)
    ]


def voxels(folder, files):
    return np.stack([nib.load(folder / path.name).get_fdata() for path in files], axis=3)


@pytest.fixture(scope="module")
def in_one_file():
    return mri_lra.denoise(nib.Nifti1Image(ECHOES, AFFINE)).get_fdata()


@pytest.mark.parametrize("way", ["folder", "list", "each", "batch"])
def test_separate_echoes_give_the_voxels_of_one_file(tmp_path, in_one_file, way):
    files, out = converted(tmp_path / "in"), tmp_path / "out"
    calls = {"folder": [[tmp_path / "in"]], "list": [files[::-1]], "each": [[f] for f in files]}
    for inputs in calls.get(way, [[tmp_path / "in"]]):
        assert cli("batch" if way == "batch" else "denoise", *inputs, "-o", out).exit_code == 0
    np.testing.assert_array_equal(voxels(out, files), in_one_file)
    assert json.loads((out / "gre_5_e10.json").read_text())["EchoTime"] == 0.02


def test_files_without_sidecars_are_a_family_only_if_they_are_listed(tmp_path, in_one_file):
    files = [save(tmp_path / f"in/{name}", ECHOES[..., n]) for n, name in enumerate("cab")]
    mri_lra.denoise_file(files, tmp_path / "out")
    np.testing.assert_array_equal(voxels(tmp_path / "out", files), in_one_file)
    with pytest.raises(mri_lra.InputError, match="batch"):
        mri_lra.denoise_file(tmp_path / "in", tmp_path / "other")


def test_the_phase_is_found_under_the_next_series_number(tmp_path):
    files = converted(tmp_path / "in")
    converted(tmp_path / "in", "gre_6", "_ph", np.angle(COMPLEX), 6, "P")
    together = mri_lra.denoise_file(tmp_path / "in", tmp_path / "a")
    assert [record.phase_used for record in together] == [True] * 3
    mri_lra.denoise_file(files[0], tmp_path / "b")
    run_batch(tmp_path / "in", tmp_path / "c", reports=False)
    for folder, chosen in (("b", files[:1]), ("c", files)):
        assert (voxels(tmp_path / folder, chosen) == voxels(tmp_path / "a", chosen)).all()
    (alone,) = mri_lra.denoise_file(files[0], tmp_path / "d", volumes="separate")
    assert (alone.phase_used, alone.denoised_with) == (False, ())


@pytest.mark.parametrize("command", ["denoise", "batch"])
def test_echoes_can_be_kept_apart_while_each_is_joint_over_time(tmp_path, command):
    noise = np.random.default_rng(1).normal(0, 10, (*_SIGNAL.shape[:3], 8, 3))
    runs = np.abs(_SIGNAL[..., None, :] + noise)
    files = converted(tmp_path / "in", data=runs)
    converted(tmp_path / "in", "gre_6", "_ph", noise / 20, 6, "P")
    done = cli(command, tmp_path / "in", "-o", tmp_path / "out", "--no-related-stacks")
    assert done.exit_code == 0
    (tmp_path / "alone").mkdir()
    copy = shutil.copy(files[1], tmp_path / "alone")
    (record,) = mri_lra.denoise_file(copy, tmp_path / "expected")
    assert record.volumes == "joint"
    found, expected = (voxels(tmp_path / name, files[1:2]) for name in ("out", "expected"))
    np.testing.assert_array_equal(found, expected)


def test_real_and_imaginary_parts_are_paired(tmp_path):
    converted(tmp_path / "in", tag="_real", data=COMPLEX.real, kind="REAL")
    converted(tmp_path / "in", tag="_imaginary", data=COMPLEX.imag, kind="IMAGINARY")
    records = mri_lra.denoise_file(tmp_path / "in", tmp_path / "out")
    assert [(one.phase_used, len(one.denoised_with)) for one in records] == [(True, 5)] * 6


def test_a_given_phase_goes_with_its_own_echo_alone(tmp_path):
    files, phase = converted(tmp_path / "in"), save(tmp_path / "p", np.angle(COMPLEX[..., 0]))
    with warns("echo-alone"):
        (record,) = mri_lra.denoise_file(files[0], tmp_path / "out", phase=phase)
    assert (record.phase_used, record.denoised_with) == (True, ())


@pytest.mark.parametrize("other", [{"number": 7}, {"affine": np.diag([2.0, 2, 4, 1])}, {}])
def test_another_scan_in_the_folder_is_another_family(tmp_path, other):
    converted(tmp_path / "in", "ann")
    converted(tmp_path / "in", "bob", **other)
    records = mri_lra.denoise_file(tmp_path / "in", tmp_path / "out", preset="fast")
    for record in records:
        assert [name[:3] for name in record.denoised_with] == [record.name[:3]] * 2


def test_noise_and_snr_use_the_shared_model(tmp_path):
    files = converted(tmp_path / "in")
    sigma = mri_lra.denoise_file(files[2], tmp_path / "out")[0].noise.sigma
    for source in (files[2], tmp_path / "in"):
        assert json.loads(cli("noise", source, "--json").stdout)["stacks"][0]["sigma"] == sigma
        assert mri_lra.measure_snr(source).stacks[0].noise["sigma"] == sigma
    assert mri_lra.estimate_noise(files[2]).sigma == sigma
    files[1].write_bytes(files[1].read_bytes()[:2000])
    assert cli("noise", files[2]).exit_code == 0


def test_a_relative_is_an_input_and_is_never_replaced(tmp_path):
    files = converted(tmp_path / "in")
    with pytest.raises(mri_lra.OutputError):
        mri_lra.denoise_file(files[0], files[1], force=True)


def test_a_damaged_echo_fails_alone(tmp_path):
    files = converted(tmp_path / "in")
    files[1].write_bytes(files[1].read_bytes()[:2000])
    for command in ("denoise", "batch"):
        assert cli(command, tmp_path / "in", "-o", tmp_path / command).exit_code == 1
        assert [(tmp_path / command / path.name).exists() for path in files] == [True, False, True]


def test_two_inputs_of_one_name_are_refused(tmp_path):
    first = converted(tmp_path / "in")[0]
    with pytest.raises(mri_lra.InputError, match="same name"):
        mri_lra.denoise_file([first, shutil.copy(first, tmp_path)], tmp_path / "out")


def families(source):
    return sorted(len(series.companions) for series in discover_with_relatives(source).series)


def test_two_people_with_slightly_different_settings_are_not_echoes(tmp_path):
    for index, name in enumerate(("ann", "bob")):
        save(tmp_path / f"in/{name}", ECHOES[..., 0], SeriesNumber=5, EchoTime=0.091 + index / 500)
    assert families(tmp_path / "in") == []


def test_echo_numbers_join_files_whatever_their_names(tmp_path):
    for n, name in enumerate("abc"):
        save(tmp_path / f"in/{name}", ECHOES[..., n], SeriesNumber=5, EchoTime=n + 1, EchoNumber=n)
    assert families(tmp_path / "in") == [2] * 3


def test_a_clash_letter_and_a_phases_own_description(tmp_path):
    converted(tmp_path / "in")
    converted(tmp_path / "in", tag="a")
    assert families(tmp_path / "in") == [2] * 6
    converted(tmp_path / "xa", "bold_5", SeriesDescription="bold")
    converted(
        tmp_path / "xa",
        "bold_Pha_6",
        "_ph",
        np.angle(COMPLEX),
        6,
        "P",
        SeriesDescription="bold_Pha",
    )
    assert families(tmp_path / "xa") == [5] * 6


def test_listed_files_pair_by_the_echo_in_their_names(tmp_path):
    files = [save(tmp_path / f"g_e{n}", ECHOES[..., 0]) for n in (1, 10)]
    files += [save(tmp_path / f"g_e{n}_ph", np.angle(COMPLEX[..., 0])) for n in (10, 1)]
    weightings = [one.weighting for one in discover_with_relatives(files).stacks]
    assert weightings == [(1,), (10,), (10,), (1,)]


def test_a_list_that_is_not_one_scan_is_told(tmp_path):
    files = [converted(tmp_path / "in", f"s{number}", number=number)[0] for number in (5, 8)]
    with warns("not-one-family"):
        mri_lra.denoise_file(files, tmp_path / "out")
