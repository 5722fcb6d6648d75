"""Gross faults do not pass, and sound scans do not fail. benchmarks/qa_faults.py has the rest."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mri_lra
from mri_lra.phantom.artefacts.stripes import stripe_amplitude
from mri_lra.phantom.single_noise import liquid_noise
from tests.phantom import faults
from tests.phantom.simulation import (
    LEVEL,
    MONDAY,
    Flood,
    acr_stack,
    as_scan,
    figures,
    noisy,
    write_series,
    write_week,
)
from tests.phantom.test_command import tool
from tests.phantom.test_trends import verdicts

SPOILT = {
    "ghost_peak": faults.ghost(Flood().image(), np.random.default_rng(2)),
    "zipper": faults.zipper(Flood().image(), np.random.default_rng(2)),
    "void": Flood(bubble=(30, 20, 15)).image(),
    "missing_outline": Flood().image() * (Flood().axes()[0] < 0),
    "texture": Flood().image() * np.where(Flood(centre=(20, 0)).distance() < 35, 0.7, 1),
}


def scans_of(image, **header):
    scan = as_scan(noisy(image, 10, np.random.default_rng(0)), acquisition=header)
    return mri_lra.phantom_qa(scan).scans


def concerns(image, **header):
    """But for the SNR's, which always warns without a date."""
    (scan,) = scans_of(image, **header)
    return {check.measure: check.verdict for check in scan.concerns if check.measure != "snr"}


@settings(max_examples=10)
@given(st.floats(0.06, 0.45), st.floats(0, np.pi), st.floats(100, 400))
def test_a_waves_amplitude_is_recovered(frequency, angle, amplitude):
    u, v = np.indices((128, 128))
    wave = amplitude * np.cos(2 * np.pi * frequency * (u * np.cos(angle) + v * np.sin(angle)))
    found = stripe_amplitude(Flood().image() + wave, Flood().distance() < 80)
    assert found == pytest.approx(amplitude, rel=0.15)


@pytest.mark.parametrize("measure", SPOILT)
@pytest.mark.parametrize("sequence", ["SE", "EP"])
def test_a_fault_in_a_flood_or_an_epi_scan_is_named(measure, sequence):
    assert measure in concerns(SPOILT[measure], ScanningSequence=sequence)


def test_a_fault_in_the_repeat_alone_is_found():
    rng, image = np.random.default_rng(0), Flood().image()
    spoilt = image + 0.08 * np.roll(image, 40, 1) * (image == 0)
    pair = noisy(np.stack([image, spoilt], axis=2)[:, :, None], 10, rng)
    (scan,) = mri_lra.phantom_qa(as_scan(pair)).scans
    assert scan.check("ghost_peak").verdict == "fail"


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("fault", [faults.spikes, faults.dead_region, faults.noise_only])
def test_a_spoilt_slice_7_is_not_stepped_around(fault, step):
    stack = acr_stack()
    stack[..., 6] = fault(stack[..., 6], np.random.default_rng(3))
    (scan,) = scans_of(stack[..., ::step])
    assert (scan.slice, scan.verdict) == (5 + step, "fail")


def test_a_spike_on_a_slice_with_inserts_is_found_by_its_air():
    stack = acr_stack()
    stack[..., 1] = faults.spikes(stack[..., 1], np.random.default_rng(0))
    (scan,) = scans_of(stack)
    assert scan.check("stripes").verdict == "fail"
    assert "The figure for stripes is from slice 2." in scan.notes


def test_a_floods_dead_middle_slice_is_not_stepped_around():
    stack = np.stack([Flood().image() * (index != 2) for index in range(5)], axis=2)
    assert concerns(stack) == {"odd_slices": "warn"}


def test_a_small_phantoms_ghost_is_sought_where_it_falls():
    flood = Flood(192, 30, (80, 75), ghost=8)
    (scan,) = scans_of(flood.image())
    assert scan.ghosting == pytest.approx(flood.ghosting(flood.mean() / 10), abs=0.2)


def test_a_ghost_that_stands_free_is_no_sound_second_bottle():
    image = Flood(128, 28, (60, 50)).image()
    scans = scans_of(image + 0.15 * np.roll(image, -40, 0))
    assert any("may be its ghost" in check.reason for scan in scans for check in scan.concerns)


@pytest.mark.parametrize("snr", [5, 20])
def test_strong_noise_is_no_artefact(snr):
    clean = Flood(64).image()[..., None].repeat(3, axis=2)
    (scan,) = mri_lra.phantom_qa(as_scan(noisy(clean, LEVEL / snr, np.random.default_rng(0)))).scans
    assert [check.measure for check in scan.concerns] == ["snr"]  # it has no date


def test_the_acrs_limits_are_for_the_acr_phantom_alone():
    image = Flood(slope=0.3, ghost=4.5).image()
    assert concerns(image) == {"ghosting": "warn", "ghost_peak": "warn"}
    assert concerns(image, ScanningSequence="GR\\EP") == {}


def test_the_printed_means_give_uniformity_and_ghosting():
    (scan,) = scans_of(Flood(ghost=2).image())
    means = scan.roi_means
    high, low = means["brightest"], means["darkest"]
    beside, above = (sum(v for k, v in means.items() if word in k) for word in ("beside", "above"))
    assert scan.uniformity == pytest.approx(100 * (1 - (high - low) / (high + low)))
    assert scan.ghosting == pytest.approx(100 * abs(above - beside) / (2 * means["large ROI"]))


def test_masked_air_that_leaves_slivers_is_noted():
    flood = Flood(256)
    image = noisy(flood.image(), 10, np.random.default_rng(0)) * (flood.distance() < 105)
    (scan,) = mri_lra.phantom_qa(as_scan(image)).scans
    assert any("masked the air" in note and "sliver" in note for note in scan.notes)


def test_a_single_scans_noise_scatters_as_it_says():
    rng, flood = np.random.default_rng(0), Flood(96)
    found = [liquid_noise(noisy(flood.image(), 20, rng), flood.distance() < 82) for _ in range(60)]
    sigmas = np.array([one.sigma for one in found]) / 20
    assert sigmas.mean() == pytest.approx(1, abs=0.01)
    assert sigmas.std() == pytest.approx(found[0].scatter, rel=0.3)


def test_a_small_single_scan_says_that_it_does_not_repeat_and_still_fails_a_collapse():
    rng, scans = np.random.default_rng(0), []
    for sigma in (LEVEL / 100, LEVEL / 100, LEVEL / 50):
        scans += mri_lra.phantom_qa(as_scan(noisy(Flood(64, 70).image(), sigma, rng))).scans
    assert all("repeats only to" in scan.snr_doubt for scan in scans)
    dated = [replace(one.reading, date=f"2025-01-0{day}") for day, one in enumerate(scans, 1)]
    assert verdicts(dated) == "wwf"


def test_the_reported_faults_and_false_alarms(real_data):
    def scans(name, status):
        return figures(real_data / "faults" / name / "in", status=status)["scans"]

    (medium,), (striped,) = scans("acr_medium_limits", 3), scans("acr_slice7_artefact", 3)
    assert (medium["checks"][1]["fail_below"], medium["checks"][1]["fail_source"]) == (
        90,
        "ACR medium",
    )
    assert (striped["slice"], striped["artefacts"]["stripes"]) == (6, pytest.approx(15, abs=1.5))
    assert scans("ghost_small_phantom", 3)[0]["ghosting"] == pytest.approx(10, abs=1)
    first, second = scans("snr_repeats_disagree", 0)
    assert [first["snr"], second["snr"]] == pytest.approx([242, 242], rel=0.04)
    assert first["snr"] == pytest.approx(second["snr"], rel=0.03)
    assert {one["ghosting"] for one in scans("vials_fail_as_ghosts", 0)} == {None}


@pytest.mark.parametrize("fault", [faults.zipper, faults.noise_only, faults.cut_file])
def test_a_spoilt_real_week_passes_in_no_output(real_data, tmp_path, fault):
    tool("pdftotext")
    source, history = real_data / "dicom/snr_pair_ge", ("--history", tmp_path / "qa.sqlite")
    figures(faults.export(source, tmp_path / "sound", "20250106"), *history)
    words = faults.shown_words(faults.export(source, tmp_path / "bad", "20250113", fault), *history)
    assert words["html"] == words["pdf"] in ("fail", "not measured")
    assert words["terminal"] == words["json"] in (words["html"], "error")


@pytest.mark.parametrize("empty", [[0, 1, 2, 3], [8, 9, 10], [10]], ids=str)
def test_every_acr_slice_must_show_the_phantom(empty):
    stack = acr_stack()
    stack[..., empty] = 0
    (scan,) = scans_of(stack)
    assert (scan.check("odd_slices").value, scan.check("odd_slices").verdict) == (
        len(empty),
        "warn",
    )


def test_a_dim_end_slice_and_a_tilt_are_no_faults():
    stack = acr_stack()
    stack[..., 0] *= 0.4
    stack[..., 10] = np.roll(stack[..., 10], 4, 0)
    assert not {"odd_slices", "ghost_peak"} & set(concerns(stack))


def test_a_ghost_on_one_other_acr_slice_fails():
    stack = acr_stack()
    stack[..., 2] += 0.12 * np.roll(stack[..., 2], 64, 0)
    assert concerns(stack)["ghost_peak"] == "fail"


@pytest.mark.parametrize(("sigma", "alone"), [(8, "warn"), (20, "pass")])
def test_a_wave_of_few_cycles_is_found_by_the_air(tmp_path, sigma, alone):
    rng, image = np.random.default_rng(0), Flood().image()
    wave = 0.1 * LEVEL * np.exp(2j * np.pi * np.tensordot((2, 1), np.indices(image.shape), 1) / 128)
    for week, clean in enumerate((image, np.abs(image + wave))):
        write_series(tmp_path / str(week), noisy(clean, sigma, rng), MONDAY + timedelta(weeks=week))
    assert [s.check("stripes").verdict for s in mri_lra.phantom_qa(tmp_path).scans] == [
        "pass",
        "fail",
    ]
    assert mri_lra.phantom_qa(tmp_path / "1").scans[0].check("stripes").verdict in (alone, "fail")


@pytest.mark.parametrize(("description", "missed"), [("QA 2", True), ("Knee", False)])
def test_without_a_protocol_name_a_noise_week_is_known_by_its_description(
    tmp_path, description, missed
):
    for week in range(2):
        write_week(tmp_path, week, ProtocolName="")
    noise = noisy(np.zeros((96, 96)), 20, np.random.default_rng(0))
    later = MONDAY + timedelta(weeks=2)
    write_series(tmp_path, noise, later, ProtocolName="", SeriesDescription=description)
    assert (mri_lra.phantom_qa(tmp_path).status == "not measured") == missed


def test_without_a_protocol_name_a_spoilt_repeat_is_listed(tmp_path):
    rng = np.random.default_rng(0)
    write_week(tmp_path, 0, repeats=1, ProtocolName="")
    spoilt = noisy(faults.spikes(Flood(96).image(), rng) * (np.arange(96) % 24 > 5), 20, rng)
    write_series(tmp_path, spoilt, number=2, ProtocolName="", SeriesDescription="Again")
    (item,) = mri_lra.phantom_qa(tmp_path).unmeasured
    assert "repeats a QA scan" in item.reason
