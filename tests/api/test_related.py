"""Related stacks are denoised together, and with their phase, however they arrive."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import mri_lra
from mri_lra import InputError, Scan
from mri_lra.api.plan import plan_run
from mri_lra.denoising import family as joining
from mri_lra.grouping.families import contrasts_with
from mri_lra.io import discover
from tests.api import echoes
from tests.api.echoes import component, error
from tests.cohort.scans import cli
from tests.io import builders as make
from tests.notices import warns

pytestmark = pytest.mark.filterwarnings("ignore:.*level is rough")
ECHOES = (1, 2, 3)
THICK = {"spacing": (1, 1, 4)}
MAGNITUDES = [component("M", echo) for echo in ECHOES]
PHASES = [component("P", echo) for echo in ECHOES]


def run(source, folder, **options):
    """The records, and the voxels of each stack that was written, by its name."""
    records = mri_lra.denoise_file(source, folder / "x.nii", mode="slice", **options)
    return records, {record.name: mri_lra.read(record.output)[0].data for record in records}


@pytest.fixture(scope="module")
def as_series():
    """The echoes as the volumes of one array, denoised without and with their phase."""
    series, phase = np.stack(MAGNITUDES, axis=3), np.stack(PHASES, axis=3)
    return [
        list(np.moveaxis(mri_lra.denoise(series, phase=given, **THICK), 3, 0))
        for given in (None, phase)
    ]


def test_a_list_is_denoised_together_and_gains_by_it(as_series):
    seen = []
    results, records = mri_lra.denoise(
        MAGNITUDES, full_output=True, progress=lambda *step: seen.append(step), **THICK
    )
    np.testing.assert_array_equal(results, as_series[0])
    assert [record.volumes for record in records] == ["joint"] * 3
    assert records[1].denoised_with == ("image", "image_3")
    assert seen == sorted(seen)
    assert seen[-1][0] == seen[-1][1]
    apart = mri_lra.denoise(MAGNITUDES, volumes="separate", **THICK)
    np.testing.assert_array_equal(apart[2], mri_lra.denoise(MAGNITUDES[2], **THICK))
    assert error(results[2], 3) < 0.9 * error(apart[2], 3)


def test_each_image_of_a_list_keeps_its_type_and_name(tmp_path):
    affine = np.diag([-1.0, -1, 1, 1])
    nib.save(nib.Nifti1Image(MAGNITUDES[0], affine), tmp_path / "a.nii")
    doubles = Scan(MAGNITUDES[1].astype(float), affine, name="a")
    images = (tmp_path / "a.nii", doubles, sitk.GetImageFromArray(MAGNITUDES[2].T))
    first, second, third = mri_lra.denoise(images, sigma=0)
    assert (first.name, second.name) == ("a", "a")
    assert (first.data.dtype, second.data.dtype) == (np.float32, np.float64)
    found = [first.data, second.data, sitk.GetArrayFromImage(third).T]
    np.testing.assert_array_equal(found, MAGNITUDES)


def test_the_rows_of_one_image_are_no_list_of_images():
    image = MAGNITUDES[0][..., 0]
    for rows in (image.tolist(), list(image)):
        np.testing.assert_array_equal(mri_lra.denoise(rows, sigma=0), image, strict=False)
        assert isinstance(mri_lra.denoise(rows, sigma=0), np.ndarray)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (Scan(MAGNITUDES[1][1:], np.eye(4)), "one grid"),
        (Scan(MAGNITUDES[1], nib.affines.from_matvec(np.eye(3), [0, 1, 0])), "one grid"),
        (Scan(PHASES[0], np.eye(4), kind=mri_lra.Kind.PHASE), "phase="),
    ],
)
def test_a_list_must_be_of_images_on_one_grid(second, words):
    with pytest.raises(InputError, match=f"image 2 of the list.*{words}"):
        mri_lra.denoise([MAGNITUDES[0], second])


@pytest.mark.parametrize("phase", [PHASES, np.stack(PHASES, axis=3)], ids=["list", "volumes"])
def test_the_phase_of_a_list(phase, as_series):
    results, records = mri_lra.denoise(MAGNITUDES, phase=phase, full_output=True, **THICK)
    assert all(record.phase_used for record in records)
    np.testing.assert_array_equal(results, as_series[1])


@pytest.mark.parametrize(
    ("phase", "words"),
    [(PHASES[:2], "not one phase for each"), ([p[1:] for p in PHASES], r"shape \(47")],
)
def test_a_phase_that_does_not_fit_is_refused(phase, words):
    with pytest.raises(InputError, match=words):
        mri_lra.denoise(MAGNITUDES, phase=phase)


def test_a_phase_file_is_placed_by_its_affine_and_never_replaced(tmp_path):
    affine = np.diag([1.0, 1, 4, 1])
    magnitude, phase = tmp_path / "m.nii", tmp_path / "m_part-phase.nii"
    nib.save(nib.Nifti1Image(MAGNITUDES[0], affine), magnitude)
    nib.save(nib.Nifti1Image(PHASES[0], affine).as_reoriented([[1, -1], [0, 1], [2, 1]]), phase)
    done = cli("denoise", magnitude, "-o", tmp_path / "o.nii", "--phase", phase, "--json")
    assert json.loads(done.stdout)["stacks"][0]["phase_used"]
    expected = mri_lra.denoise(MAGNITUDES[0], phase=PHASES[0], **THICK)
    np.testing.assert_array_equal(nib.load(tmp_path / "o.nii").dataobj, expected)
    over = cli("denoise", magnitude, "-o", phase, "--phase", phase, "--force")
    assert "this is an input" in over.stderr
    for command, value in (("denoise", "None"), ("batch", phase)):
        assert cli(command, magnitude, "-o", tmp_path / "b", "--phase", value).exit_code == 2


def test_dicom_echoes_share_a_model_and_go_back_to_their_own_files(tmp_path):
    source = echoes.dicom(tmp_path / "in", "MP")
    records = mri_lra.denoise_file(source, tmp_path / "out")
    assert [(r.volumes, r.phase_used) for r in records] == [("joint", True)] * 3
    assert len({(record.noise.sigma, record.noise.coils) for record in records}) == 1
    assert sorted(p.name for p in (tmp_path / "out").iterdir()) == sorted(
        p.name for p in source.iterdir()
    )
    written = mri_lra.read(tmp_path / "out")
    for echo, scan in zip(ECHOES, written[:3], strict=True):
        assert scan.acquisition["EchoTime"] == pytest.approx(0.005 * echo)
        assert error(scan.data, echo) < 0.4 * error(MAGNITUDES[echo - 1], echo)
    np.testing.assert_array_equal([scan.data for scan in written[3:]], PHASES)


def test_the_noise_command_gives_the_model_that_denoising_would_use(tmp_path):
    def levels(*flags):
        return [
            one["sigma"]
            for one in json.loads(cli("noise", source, "--json", *flags).stdout)["stacks"]
        ]

    source = echoes.dicom(tmp_path / "in")
    assert levels() == [record.noise.sigma for record in run(source, tmp_path)[0]]
    assert len(set(levels())) == 1
    assert len(set(levels("--volumes", "separate"))) == 3


def test_separate_and_none_stop_the_search(tmp_path):
    source = echoes.dicom(tmp_path / "in", "MP", echoes=(1, 2))
    records, _ = run(source, tmp_path / "none", phase="none")
    assert [(r.phase_used, len(r.denoised_with)) for r in records] == [(False, 1)] * 2
    records, voxels = run(source, tmp_path / "separate", volumes="separate")
    assert [(r.phase_used, r.denoised_with) for r in records] == [(False, ())] * 2
    alone = mri_lra.denoise(mri_lra.read(source)[1], mode="slice")
    np.testing.assert_array_equal(voxels[alone.name], alone.data)


@pytest.mark.parametrize(
    ("phase", "found"),
    [
        ({"series": 6}, True),
        ({"series": 6, "SeriesDescription": "t1_Pha"}, True),
        ({"series": 7}, False),
        ({"series": 6, "SeriesDescription": "other"}, False),
        ({"series": 6, "StudyInstanceUID": "2.25.9"}, False),
        ({"series": 6, "PixelSpacing": [3, 3]}, False),
        ({"series": 6, "echoes": (2,)}, False),  # a field map's difference
    ],
)
def test_the_phase_may_be_the_next_series(tmp_path, phase, found):
    source = echoes.dicom(tmp_path / "in", echoes=(1, 2))
    echoes.dicom(source, "P", **{"echoes": (1, 2)} | phase)
    (group,) = plan_run(discover(source), "5_t1_e2").groups
    (contrast,) = contrasts_with(group.stacks[0], group.stacks, group.related)
    assert [stack.name[-2:] for stack in contrast.phase] == ["e2"] * found


def test_a_path_brings_its_phase_and_a_given_series_is_matched_by_echo(tmp_path):
    lone = echoes.dicom(tmp_path / "lone", "MP", echoes=(2,))
    result, record = mri_lra.denoise(lone, mode="slice", full_output=True)
    assert record.phase_used
    phases = echoes.dicom(tmp_path / "phases", "P", series=9)
    _, voxels = run(echoes.dicom(tmp_path / "in", echoes=(2,)), tmp_path, phase=phases)
    np.testing.assert_array_equal(voxels["5_t1"], result.data)


def test_real_and_imaginary_parts_are_one_complex_image_and_the_magnitudes_phase(tmp_path):
    records, voxels = run(echoes.dicom(tmp_path / "in", "MRI", echoes=(1,)), tmp_path)
    assert [record.phase_used for record in records] == [True] * 3
    image = component("R", 1) + 1j * component("I", 1)
    expected = mri_lra.denoise(image, spacing=make.SPACING, mode="slice")
    found = voxels["5_t1_real"] + 1j * voxels["5_t1_imaginary"]
    np.testing.assert_allclose(found, expected, atol=0.01 * echoes.SIGMA)


def test_parts_on_different_scales_are_not_paired():
    kinds = {mri_lra.Kind.REAL: component("R", 1), mri_lra.Kind.IMAGINARY: 8 * component("I", 1)}
    parts = [Scan(data, np.eye(4), kind=kind) for kind, data in kinds.items()]
    with warns("not-paired"):
        _, second = mri_lra.denoise(parts, mode="slice")
    np.testing.assert_array_equal(second.data, mri_lra.denoise(parts[1], mode="slice").data)


@pytest.mark.parametrize(
    ("differing", "meet"),
    [
        ({"EchoTime": 9}, True),
        ({"InversionTime": 900}, True),
        ({"FlipAngle": 15}, True),
        ({"EchoTime": 9, "PixelSpacing": [3, 3]}, False),
        ({"EchoTime": 9, "ImageType": ["DERIVED", "PRIMARY", "DIXON", "WATER"]}, False),
        ({"RepetitionTime": 500}, False),
    ],
)
def test_which_stacks_of_a_series_meet(tmp_path, differing, meet):
    usual = {"InversionTime": 300, "FlipAngle": 3}
    pair = [*make.classic(make.noisy(), **usual), *make.classic(make.noisy(), **usual | differing)]
    stacks = discover(make.save(pair, tmp_path)).stacks
    assert len(stacks) == 2
    assert len(contrasts_with(stacks[0], stacks, stacks)) == 1 + meet


def test_series_are_joined_time_by_time_and_each_gets_its_own_record():
    runs = [np.full((2, 2, 1, 3), 10.0 * echo) + np.arange(3) for echo in (1, 2)]
    joined = joining.interleave(runs)
    assert joined[0, 0, 0].tolist() == [10, 20, 11, 21, 12, 22]
    np.testing.assert_array_equal(joining.part_of(joined, 1, 2, runs[1]), runs[1])

    _, record = mri_lra.denoise(joined, sigma=0, full_output=True)
    model = replace(record.noise, sigma=4.0, volume_scales=(1, 2, 1, 2, 1, 3))
    places = np.array([[0, 0, 0, 2], [1, 1, 0, 3]])
    record = replace(record, noise=model, detail_places=places, noise_volumes=3)
    first, second = (joining.record_of(record, n, 2, Scan(runs[n], np.eye(4))) for n in (0, 1))
    assert (first.noise.sigma, first.noise.volume_scales, first.noise_volumes) == (4, (), 1)
    assert (second.noise.sigma, second.noise.volume_scales) == (8, (1, 1, 1.5))
    assert (second.detail_places.tolist(), second.noise_volumes) == ([[1, 1, 0, 1]], 2)


@pytest.mark.parametrize(
    ("name", "stacks", "phase"),
    [
        ("ge_multiecho_se", 8, 0),
        ("philips_enh_mag_phase", 2, 1),
        ("siemens_fieldmap_mag_phase", 2, 0),
    ],
)
def test_the_echoes_of_real_exports_meet(real_data, name, stacks, phase):
    (group,) = plan_run(discover(real_data / "dicom" / name)).groups
    contrasts = contrasts_with(group.stacks[0], group.stacks, group.related)
    assert [len(contrast.phase) for contrast in contrasts] == [phase] * stacks
