"""Phantoms are recognised, and their figures match the truth and published values."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import mri_lra
from mri_lra.phantom.recognise import Subject, plane_spacing, planes_of, recognise
from mri_lra.phantom.ringing import without_ringing
from tests.phantom.simulation import (
    LEVEL,
    Flood,
    acr_stack,
    as_pair,
    as_scan,
    figures,
    noisy,
    ringing_scan,
)

SNR = 200


def measure(image, sigma=LEVEL / SNR, **options):
    return mri_lra.phantom_qa(as_pair(image, sigma, np.random.default_rng(0)), **options).scans


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"ghost": 3, "slope": 0.25},
        {"ghost": 1, "centre": (12, -15)},
        {"ghost": 2, "turn": 25, "tilt": 15},
        {"ghost": 2, "air_gap": 22},
        {"ghost": 1, "bubble": (10, -30, 9)},
        {"ghost": 2, "radius": 70, "square": True, "turn": 12},
        {"ghost": 18},
    ],
    ids=str,
)
def test_known_figures_are_recovered(changes):
    flood = Flood(side=192, **changes)
    (scan,) = measure(flood.image(), flood.mean() / SNR)
    assert (scan.phantom, scan.method) == ("flood", "subtraction")
    assert scan.uniformity == pytest.approx(flood.uniformity(), abs=1)
    assert scan.ghosting == pytest.approx(flood.ghosting(SNR), abs=0.1)
    assert scan.ghost_amplitude == pytest.approx(flood.ghost, abs=0.1 if flood.ghost else 0.2)
    assert scan.snr == pytest.approx(SNR, rel=0.03)
    assert (scan.check("ghosting").verdict == "fail") == (flood.ghosting(SNR) > 2.5)


@pytest.mark.parametrize(("snr", "shown"), [(60, None), (300, None), (900, None), (300, 256)])
def test_edge_ringing_is_not_taken_for_noise(snr, shown):
    image = ringing_scan(Flood(side=192, centre=(7, -4)), snr, np.random.default_rng(0), shown)
    (scan,) = mri_lra.phantom_qa(as_scan(image)).scans
    assert (scan.method, scan.snr) == ("noise-map", pytest.approx(snr, rel=0.03))


def test_a_rough_noise_level_widens_the_interval_and_warns():
    rng, flood = np.random.default_rng(0), Flood(192)
    grain = ndimage.gaussian_filter(rng.normal(size=(192, 192)), 0.7)
    grain *= 0.03 / grain.std() * (1 + 0.8 * np.sin(flood.axes()[0] / 9))
    (scan,) = mri_lra.phantom_qa(as_scan(noisy(flood.image() * (1 + grain), 5, rng))).scans
    assert scan.ci_low < flood.mean() / 5 < scan.ci_high
    assert scan.ci_high > 1.5 * scan.ci_low
    assert "rough" in scan.check("snr").reason


def test_a_slice_that_does_not_ring_is_left_as_it_is():
    image = noisy(Flood().image(), 10, np.random.default_rng(0))
    assert np.array_equal(without_ringing(image, Flood().distance() < 88), image)


@settings(max_examples=8)
@given(st.floats(-20, 20), st.floats(-20, 20), st.floats(50, 100), st.floats(0, 0.3))
def test_the_wall_is_found_wherever_the_phantom_lies(x, y, radius, slope):
    flood = Flood(centre=(x, y), radius=radius, slope=slope, air_gap=radius / 10)
    image = noisy(flood.image(), LEVEL / 30, np.random.default_rng(0))
    (outline,) = recognise(planes_of(image[..., None], 2), np.full(2, flood.pixel)).outlines
    assert outline.ellipse.centre - 63.5 * flood.pixel == pytest.approx([x, y], abs=1)
    assert outline.ellipse.radii == pytest.approx([radius] * 2, abs=1.5)


def test_a_side_without_air_is_replaced_by_the_opposite_one():
    flood = Flood(centre=(0, 27), ghost=2)
    (scan,) = measure(flood.image(), flood.mean() / SNR)
    assert scan.ghosting == pytest.approx(flood.ghosting(SNR), abs=0.1)
    assert any("3 ellipses" in note for note in scan.notes)


def test_masked_air_gives_no_ghosting_figure():
    clean = Flood().image()
    image = noisy(clean, 10, np.random.default_rng(0)) * (clean > 0)
    (scan,) = mri_lra.phantom_qa(as_scan(image)).scans
    assert scan.ghosting is None
    assert "zero" in scan.missing["ghosting"]


@pytest.mark.parametrize(
    ("slices", "expected"),
    [(np.s_[:], 6), (np.s_[::-1], 4), (np.s_[2:], 4), (np.s_[9::-1], 3)],
    ids=str,
)
def test_the_acr_phantoms_uniform_slice_is_found_in_either_direction(slices, expected):
    (scan,) = measure(acr_stack()[..., slices])
    assert (scan.phantom, scan.slice) == ("acr", expected)
    assert scan.uniformity == pytest.approx(Flood().uniformity(), abs=1)


def test_a_sphere_is_measured_at_its_equator():
    radii = np.sqrt(90**2 - np.arange(-80, 41, 20) ** 2)
    (scan,) = measure(np.stack([Flood(radius=radius).image() for radius in radii], axis=2))
    assert (scan.phantom, scan.slice) == ("flood", 4)


@pytest.mark.parametrize("flipped", [False, True])
def test_each_bottle_is_measured_under_a_name_that_follows_its_place(flipped):
    left, right = (Flood(192, 42, (x, y), slope=0, dome=0) for x, y in ((-58, 4), (58, -4)))
    scan = as_pair(left.image() + 0.5 * right.image(), LEVEL / SNR, np.random.default_rng(0))
    if flipped:
        scan = replace(scan, data=scan.data[::-1], affine=scan.affine * [-1, 1, 1, 1])
    found = {one.region: one.snr for one in mri_lra.phantom_qa(scan).scans}
    assert found == pytest.approx({"bottle 1": SNR, "bottle 2": SNR / 2}, rel=0.05)


def test_a_dim_bottle_is_no_ghost():
    left, right = (Flood(radius=35, centre=(x, 0)).image() for x in (-58, 58))
    assert [scan.region for scan in measure(left + 0.2 * right)] == ["bottle 1", "bottle 2"]


def test_the_halves_of_a_divided_phantom_are_no_bottles():
    with pytest.raises(mri_lra.InputError, match="no phantom scan was measured"):
        measure(acr_stack()[..., 0])


def test_the_dark_side_of_a_surface_coils_image_is_no_ghost():
    flood = Flood()
    (scan,) = measure(flood.image() * np.exp(-(flood.axes()[1] + 95) / 50), sigma=3)
    assert scan.ghosting < 0.1


def test_unevenly_scaled_noise_is_still_noise():
    image = noisy(np.zeros((128, 128)), 10, np.random.default_rng(0))
    image *= 1 + (Flood().distance() / 90) ** 2
    assert recognise(planes_of(image[..., None], 2), np.ones(2)).subject is Subject.NOISE


def test_a_small_phantoms_strong_ghost_is_no_second_bottle():
    (scan,) = measure(Flood(radius=45, centre=(-50, 0), ghost=15).image())
    assert scan.phantom == "flood"


def test_the_users_roi_overrides_the_automatic_one():
    flood = Flood(slope=0.3)
    x, y = flood.axes()
    mask = np.hypot(x - 45, y) < 35
    (scan,) = measure(flood.image(), rois={"bright side": mask[..., None]})
    assert scan.region == "bright side"
    assert scan.signal == pytest.approx(flood.shading()[mask].mean(), rel=0.002)


@pytest.mark.parametrize(
    "times", [{"RepetitionTime": 0.5}, {"RepetitionTime": 125, "RepetitionTimeExcitation": 0.5}]
)
def test_normalised_snr_follows_the_published_formula(times):
    header = {"PixelBandwidth": 130, "NumberOfAverages": 2} | times
    scan = as_pair(Flood(125).image(), 10, np.random.default_rng(0))
    (found,) = mri_lra.phantom_qa(replace(scan, acquisition=header, slice_thickness=4)).scans
    factor = (130 * 125 / 60000) ** 0.5 / (0.016 * (2 * 125 * 0.5) ** 0.5)
    assert found.normalised_snr == pytest.approx(found.snr * factor)


def test_real_acr_phantoms_match_the_reference_values(real_data):
    scans = figures(real_data / "phantom", status=3)["scans"]
    siemens, philips_a, philips_b, ge = scans
    assert [(scan["phantom"], scan["slice"]) for scan in scans] == [("acr", 6)] * 4
    assert siemens["uniformity"] == pytest.approx(67.49, abs=2)
    assert siemens["ghosting"] == pytest.approx(0.035, abs=0.2)
    assert ge["uniformity"] == pytest.approx(92.03, abs=2)
    assert philips_a["snr"] == pytest.approx(philips_b["snr"], rel=0.1)
    assert all(280 < scan["snr"] < 410 for scan in (philips_a, philips_b))
    # As dcm2niix reads them.
    assert (siemens["coil"], round(siemens["transmit_gain"], 2)) == ("HeadNeck_20 (HE1-4)", 360.16)
    assert (siemens["date"], siemens["time"], ge["date"]) == ("2021-11-26", "07:52:35", None)


@pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
@pytest.mark.parametrize("vendor", ["siemens", "ge", "philips"])
def test_a_real_pair_is_one_measurement_with_the_snr_commands_figure(real_data, vendor):
    folder = real_data / f"dicom/snr_pair_{vendor}"
    (scan,) = mri_lra.phantom_qa(folder).scans
    headline = mri_lra.measure_snr(folder).headline
    assert (scan.method, scan.snr) == ("subtraction", pytest.approx(headline.snr))


@pytest.mark.parametrize(
    "name",
    [
        "series/asl_siemens.nii.gz",
        "nifti/repeat_lowfield_part-mag.nii.gz",
        "nifti/noisy_neck_t2star.nii.gz",
        "dicom/ge_fmri",
    ],
)
def test_people_with_little_contrast_are_no_phantoms(real_data, name):
    scan = mri_lra.read(real_data / name)[0]
    planes = planes_of(scan.volumes[..., 0], scan.slice_axis)
    assert recognise(planes, plane_spacing(scan)).subject is Subject.PERSON
