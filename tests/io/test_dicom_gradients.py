"""Diffusion tables from each place where a vendor keeps them."""

import numpy as np
import pytest

import mri_lra
from tests.io import builders as make
from tests.io import oracles, scanners
from tests.io.scanners import only, stacks, tagged
from tests.notices import codes, warns

SERIES = make.noisy((12, 10, 3, 4))
DIRECTIONS = np.array([(0, 0, 0), (0.48, 0.6, 0.64), (0.8, -0.6, 0), (0, -0.28, 0.96)])


def test_isotropic_image_is_set_aside_and_gradients_follow_shuffled_files():
    directions = [(0, 0, 0), (1, 0, 0), (0, 0.6, 0.8), (0, 0, 0)]
    datasets = make.classic(SERIES)
    for n, dataset in enumerate(datasets):
        dataset.DiffusionBValue = 800.0 * (n > 2)
        dataset.DiffusionGradientOrientation = list(directions[n // 3])
    datasets[4].InstanceNumber, datasets[7].InstanceNumber = 8, 5
    found = stacks(datasets)
    np.testing.assert_array_equal(found["5_t1"].data, SERIES[..., :3])
    assert found["5_t1"].acquisition["bvals"] == [0, 800, 800]
    assert "isotropic" in found["5_t1_isotropic"].skip_reason


@pytest.mark.parametrize("phase", ["ROW", "COL"])
@pytest.mark.parametrize("plane", [(1, 0, 0, 0, 1, 0), (1, 0, 0, 0, 0, -1), (0, 1, 0, 0, 0, -1)])
@pytest.mark.parametrize("vendor", ["GE MEDICAL SYSTEMS", "SIEMENS", "CANON_MEC"])
def test_private_gradients_equal_dcm2niix(vendor, plane, phase, tmp_path):
    axes = np.reshape(plane, (2, 3)) @ make.AXES.T
    datasets = make.classic(
        SERIES, Manufacturer=vendor, PatientPosition="HFS", InPlanePhaseEncodingDirection=phase
    )
    for n, dataset in enumerate(datasets):
        dataset.ImageOrientationPatient = make.decimals(axes)
        dataset.ImagePositionPatient = make.decimals(n % 3 * 3 * np.cross(*axes))
        dataset.AcquisitionNumber = n // 3 + 1
        b_value, direction = 1000 * (n > 2), DIRECTIONS[n // 3]
        if vendor == "SIEMENS":
            make.add_private(dataset, 0x0019, "SIEMENS MR HEADER", 0x0C, "IS", b_value)
            make.add_private(dataset, 0x0019, "SIEMENS MR HEADER", 0x0E, "FD", list(direction))
        elif vendor == "CANON_MEC":
            dataset.DiffusionBValue = b_value
            dataset.ImageComments = "b={}({:.3f},{:.3f},{:.3f})".format(b_value, *direction)
        else:
            make.add_private(dataset, 0x0043, "GEMS_PARM_01", 0x39, "IS", [b_value, 8, 0, 0])
            for offset, component in enumerate(direction):
                make.add_private(dataset, 0x0019, "GEMS_ACQU_01", 0xBB + offset, "DS", component)
    source = make.save(datasets, tmp_path / "in")
    (reference,) = oracles.dcm2niix(source, tmp_path / "reference")
    mri_lra.denoise_file(source, tmp_path / "out.nii", sigma=0)
    assert oracles.same_volume(tmp_path / "out.nii", reference)
    ours, theirs = map(oracles.world_gradients, (tmp_path / "out.nii", reference))
    assert ours.shape == (4, 4)
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def b_matrix(volume):
    """With a little cross-talk from the imaging gradients, as real ones have."""
    matrix = 994 * np.outer(DIRECTIONS[volume], DIRECTIONS[volume]) + 2 * np.eye(3) * (volume > 0)
    return [float(value) for value in matrix[np.triu_indices(3)]]


def standard_b_matrices():
    datasets = [make.enhanced(SERIES[..., volume]) for volume in range(4)]
    keywords = [f"DiffusionBValue{axes}" for axes in ("XX", "XY", "XZ", "YY", "YZ", "ZZ")]
    for volume, dataset in enumerate(datasets):
        matrix = make.item(**dict(zip(keywords, b_matrix(volume), strict=True)))
        diffusion = make.item(DiffusionDirectionality="BMATRIX", DiffusionBMatrixSequence=[matrix])
        dataset.InstanceNumber = volume + 1
        for group in dataset.PerFrameFunctionalGroupsSequence:
            group.MRDiffusionSequence = [diffusion]
    return datasets


def siemens_b_matrices():
    return tagged(
        make.classic(SERIES), scanners.SIEMENS_IMAGE, 0x27, "FD", lambda n: b_matrix(n // 3)
    )


def csa_b_matrices():
    datasets = make.classic(SERIES, ImageType=["ORIGINAL", "PRIMARY", "DIFFUSION", "NONE"])
    return tagged(
        datasets,
        scanners.SIEMENS_CSA,
        0x10,
        "OB",
        lambda n: scanners.csa(B_matrix=b_matrix(n // 3)),
    )


@pytest.mark.parametrize("build", [standard_b_matrices, siemens_b_matrices, csa_b_matrices])
def test_directions_from_b_matrices(build, tmp_path):
    with warns("unsigned-bvec"):
        mri_lra.denoise_file(make.save(build(), tmp_path / "in"), tmp_path / "out.nii", sigma=0)
    expected = np.column_stack([[0, 1000, 1000, 1000], DIRECTIONS * (-1, -1, 1)])
    np.testing.assert_allclose(oracles.world_gradients(tmp_path / "out.nii"), expected, atol=1e-5)


def test_a_weighted_volume_without_a_direction_draws_a_warning():
    datasets = make.classic(SERIES)
    for n, dataset in enumerate(datasets):
        dataset.DiffusionBValue = (0.0, 1000.0, 1000.0, 2000.0)[n // 3]
        if n < 9:
            dataset.DiffusionGradientOrientation = list(DIRECTIONS[n // 3])
    assert "zero-bvec" in codes(only(datasets).notices)


@pytest.mark.parametrize(
    ("offset", "value"),
    [(0x0E, [0.0] * 3), (0x0E, [-1.0001] * 3), (0x27, [333, 0, 0, 333, 0, 334])],
)
def test_a_trace_image_gets_a_bval_and_no_bvec(offset, value, tmp_path):
    datasets = tagged(make.classic(SERIES[..., :2]), scanners.SIEMENS_IMAGE, offset, "FD", value)
    tagged(datasets, scanners.SIEMENS_IMAGE, 0x0C, "IS", lambda n: n // 3 * 1000)
    with warns("no-bvec"):
        mri_lra.denoise_file(make.save(datasets, tmp_path / "in"), tmp_path / "out.nii", sigma=0)
    assert sorted(path.suffix for path in tmp_path.glob("out.*")) == [".bval", ".json", ".nii"]
