"""The stability of a time series, against closed forms and plain definitions."""

import csv
import json

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import mri_lra
from mri_lra.phantom.stability import figures as defined
from mri_lra.phantom.stability.record import Spike
from mri_lra.phantom.stability.spikes import spoilt_volumes
from tests.phantom.faults import pdf_pages
from tests.phantom.simulation import LEVEL, Flood, Run, as_scan, figures, noisy
from tests.phantom.test_command import tool


def measured(data):
    (scan,) = mri_lra.phantom_qa(as_scan(data)).scans
    return scan


def one_slice(run, seed, **spikes):
    return run.data(np.random.default_rng(seed), **spikes)[:, :, 0].transpose(2, 0, 1)


def test_each_figure_is_its_plain_definition():
    run = Run(Flood(65, 90, ghost=3), volumes=62, drift=1, wave=0.2)
    data = run.data(np.random.default_rng(0))
    got, time = measured(data).stability, np.arange(60)
    roi = data[22:43, 22:43, 1, 2:].reshape(-1, 60).astype(float)

    def fitted(course):
        return np.polyval(np.polyfit(time, course, 2), time)

    def fluctuation(course):
        return 100 * np.std(course - fitted(course), ddof=1) / course.mean()

    course, difference = roi.mean(axis=0), roi[:, ::2].sum(axis=1) - roi[:, 1::2].sum(axis=1)
    assert got.sfnr == pytest.approx(np.mean([100 / fluctuation(voxel) for voxel in roi]))
    assert got.snr == pytest.approx(roi.mean() / np.sqrt(difference.var(ddof=1) / 60))
    assert got.fluctuation == pytest.approx(fluctuation(course))
    assert got.drift == pytest.approx(100 * np.ptp(fitted(course)) / course.mean())
    assert got.rdc == pytest.approx(fluctuation(roi[220]) / fluctuation(course))
    five = data[30:35, 30:35, 1, 2:].mean(axis=(0, 1), dtype=float)
    assert got.weisskoff[4] == pytest.approx(fluctuation(five))
    mean = data[:, :, 1, 2:].mean(axis=2)
    ghost = (mean[1:5, 28:37].mean() - mean[1:7, 1:7].mean()) / roi.mean()
    assert got.nyquist_ghost == pytest.approx(100 * ghost, abs=0.05)


@pytest.mark.parametrize("changes", [{"centre": (18, -15)}, {"bubble": (12, -8, 9)}], ids=str)
def test_known_figures_and_every_spike_are_recovered(changes):
    run, spikes = Run(Flood(64, 85, **changes), drift=2, wave=0.3), [(0, 2), (77, 0), (199, 1)]
    got = measured(run.data(np.random.default_rng(0), spikes)).stability
    sfnr, fluctuation, drift = run.truth()
    assert got.sfnr == pytest.approx(sfnr, rel=0.03)
    assert got.fluctuation == pytest.approx(fluctuation, rel=0.1)
    assert got.drift == pytest.approx(drift, abs=0.1)
    assert got.spikes == tuple(Spike(*place) for place in spikes)


@settings(max_examples=10)
@given(st.floats(1e-3, 1e3), st.floats(-5, 5), st.integers(20, 300))
def test_a_straight_rise_is_all_drift_at_any_scale(scale, percent, count):
    course = scale * (1 + percent / 100 * np.linspace(-0.5, 0.5, count))
    assert defined.drift(course) == pytest.approx(abs(percent), abs=1e-6)
    assert defined.fluctuation(course) == pytest.approx(0, abs=1e-6)


def test_the_spectrum_gives_a_waves_frequency_and_size():
    hertz, percent = defined.spectrum(1 + 0.015 * np.cos(2 * np.pi * np.arange(200) / 8), 2)
    assert (hertz[percent.argmax()], percent.max()) == pytest.approx((1 / 16, 1.5), rel=0.01)


@settings(max_examples=8)
@given(st.sets(st.integers(2, 59), max_size=6), st.sampled_from([3, 30, 300]), st.integers(0, 99))
def test_spikes_of_any_size_are_found_and_their_neighbours_are_not(volumes, size, seed):
    spikes = [(volume, 0) for volume in volumes]
    series = one_slice(Run(volumes=60, slices=1, drift=3, wave=1), seed, spikes=spikes, size=size)
    assert spoilt_volumes(series, LEVEL, 30) == sorted(volumes)


def test_filtered_noise_a_creeping_image_and_bright_first_volumes_are_no_spikes():
    for seed in range(10):
        series = one_slice(Run(volumes=40, slices=1, wave=1), seed)
        series = ndimage.gaussian_filter(series, (0, 0.8, 0.5))
        series += np.linspace(0, 0.3, 40)[:, None, None] * np.gradient(series.mean(axis=0))[0]
        series[:2] *= 1.1 + 0.05 * np.cos(np.arange(64) / 5)
        assert spoilt_volumes(series, LEVEL, 1) == []


def test_volumes_count_in_the_file_and_a_dead_one_in_the_midst_is_no_noise_scan():
    rng = np.random.default_rng(0)
    data = Run(volumes=40).data(rng, [(20, 2)])
    data[..., [0, 30, 39]] = noisy(np.zeros((64, 64, 3, 3)), 8, rng)
    scan = measured(data)
    assert (scan.stability.first_volume, scan.stability.volumes, scan.verdict) == (3, 36, "fail")
    assert scan.stability.spikes == (Spike(20, 2), *(Spike(30, index) for index in range(3)))


def test_copies_of_one_volume_do_not_pass():
    scan = measured(Run(volumes=4).data(np.random.default_rng(0))[..., [0] * 24])
    assert (scan.stability.sfnr, scan.check("sfnr").verdict) == (None, "warn")


def test_an_unstable_run_fails_in_the_history_and_every_output(tmp_path):
    tool("pdftotext")
    history, rng = ("--history", tmp_path / "qa.sqlite"), np.random.default_rng(0)
    for day, run in enumerate([Run(volumes=40), Run(volumes=40, drift=5, wave=1.5)]):
        file = tmp_path / f"{day}.nii"
        nib.save(nib.Nifti1Image(run.data(rng, [(9, 2)] * day), np.diag([3.9, 3.9, 4, 1])), file)
        header = {"AcquisitionDateTime": f"2025-01-0{day + 1}T08:00:00", "StationName": "MR3"}
        file.with_suffix(".json").write_text(json.dumps(header))
        figures(file, *history, status=3 * day)
    outputs = "--csv", tmp_path / "qa.csv", "--report", tmp_path / "qa.pdf"
    sound, bad = figures(*history, *outputs, status=3)["scans"]
    assert (sound["verdict"], bad["stability"]["spikes"]) == ("pass", [{"volume": 9, "slice": 2}])
    failed = [check["measure"] for check in bad["checks"] if check["verdict"] == "fail"]
    assert failed == ["sfnr", "fluctuation", "signal_drift", "spikes"]
    with (tmp_path / "qa.csv").open(encoding="utf-8-sig", newline="") as table:
        row = list(csv.DictReader(table))[-1]
    assert (float(row["signal_drift"]), row["spikes"]) == (bad["stability"]["drift"], "1")
    pages = pdf_pages(tmp_path / "qa.pdf")
    assert all("MR3" in page and "Signature" in page for page in pages)
    shown = "Odd minus even", "Weisskoff", "spectrum", "volume 10 slice 3", "Failure limit"
    assert all(words in "".join(pages) for words in shown)


def with_waves(volumes, phases):
    series = one_slice(Run(volumes=60, slices=1, drift=3), 0)
    turns = np.tensordot((7, 9), np.indices((64, 64)), 1) / 64 + np.reshape(phases, (-1, 1, 1))
    series[volumes] = np.abs(series[volumes] + 24 * np.exp(2j * np.pi * turns))
    return series


@pytest.mark.parametrize("step", [3, 8])
def test_frequent_spikes_at_one_frequency_do_not_hide_each_other(step):
    volumes = list(range(2, 60, step))
    assert spoilt_volumes(with_waves(volumes, 0), LEVEL, 30) == volumes


def test_a_spike_at_one_frequency_in_every_volume_is_found_by_its_neighbours():
    series = with_waves(list(range(60)), np.random.default_rng(0).random(60))
    assert len(spoilt_volumes(series, LEVEL, 30)) > 50


@pytest.mark.parametrize("square", [False, True])
def test_a_ghost_that_varies_is_no_spike(square):
    run = Run(Flood(64, 80, square=square), volumes=60, slices=1, sigma=4)
    sizes = 0.02 * np.sin(np.arange(60))[:, None, None]
    series = one_slice(run, 0) + (0.02 + sizes) * np.roll(run.flood.image(), 32, 1)
    assert spoilt_volumes(series.astype(np.float32), LEVEL, 1) == []


@pytest.mark.parametrize("cycles", [(1, 1), (7, 9)])
def test_a_large_spike_in_the_first_volume_makes_no_coil_elements(cycles):
    data = Run(volumes=24).data(np.random.default_rng(0))
    turns = np.tensordot(cycles, np.indices((64, 64)), 1) / 64
    data[:, :, 1, 0] = np.abs(data[:, :, 1, 0] + 0.4 * LEVEL * np.exp(2j * np.pi * turns))
    assert measured(data).stability.spikes == (Spike(0, 1),)


@pytest.mark.parametrize(("empty", "fails"), [(2, False), (20, True), (30, True)])
def test_only_a_few_noise_volumes_may_end_a_run(empty, fails):
    rng = np.random.default_rng(0)
    data = Run(volumes=40).data(rng)
    data[..., -empty:] = noisy(np.zeros((64, 64, 3, empty)), 8, rng)
    scan = measured(data)
    assert (scan.verdict == "fail") == fails
    assert any(f"noise is in {empty} of the 40 volumes" in note for note in scan.notes)


def test_the_air_of_many_channels_is_no_wave_in_a_runs_mean():
    rng = np.random.default_rng(0)
    data = Run(Flood(64, 90, slope=0, dome=0.02), volumes=60, slices=1, sigma=20).data(rng)
    scan = measured(np.sqrt(data**2 + 20**2 * rng.chisquare(62, data.shape)))
    assert scan.check("stripes").verdict == "pass"
