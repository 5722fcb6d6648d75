"""The quality benchmark's scores, on stand-in denoisers whose scores are known."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.structures import SHAPES, fates, specks_per_million, white_matter_sites
from benchmarks.truth import Truth


def test_a_repeat_scores_halved_noise_as_six_decibels():
    clean = np.pad(np.full((200, 200, 8), 500.0), ((20, 20), (20, 20), (0, 0)))
    first, second = np.random.default_rng(0).normal(0, 10, (2, *clean.shape))
    truth = Truth.from_repeat(clean + first, 1.1 * (clean + second))
    assert truth.gain_db(clean + first, clean + first / 2) == pytest.approx(6.02, abs=0.15)


def test_structures_lie_in_white_matter_and_keep_what_the_denoiser_passes():
    clean = np.full((64, 64, 16), 100.0)
    clean[:24], clean[24:40] = 0, 70
    sites = white_matter_sites(clean)
    assert len(sites) == 3 * 8 * 2 and sites[:, 0].min() > 40
    found = dict(fates(lambda image: 0.4 * image, clean, 5, sites))
    assert list(found) == list(SHAPES)
    for fate in found.values():
        assert (fate.kept, fate.stray) == (pytest.approx(0.4), 0)
    moved = dict(fates(lambda image: np.roll(image, 1, axis=0), clean, 5, sites))
    assert min(fate.stray for fate in moved.values()) > 1


def test_a_ball_has_its_volume():
    ball = SHAPES["Ball, 4 voxels wide"](np.random.default_rng(0))
    assert ball.sum() == pytest.approx(4 / 3 * np.pi * 2**3, rel=0.02)


def test_specks_are_counted_once_each():
    def with_two_specks(image):
        result = np.full(image.shape, 20.0)
        result[5:7, 5:7, 5], result[50, 50, 9] = 22, 18
        return result

    assert specks_per_million(with_two_specks) == pytest.approx(2e6 / (256 * 256 * 48))


def test_the_script_runs_on_the_phantom():
    script = Path(__file__).parents[1] / "benchmarks/quality.py"
    command = [sys.executable, script, "noise", "--cases", "single_slice", "--only", "default"]
    table = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    case, gain = table.splitlines()[-1].strip("| ").split(" | ")
    assert case == "single_slice" and float(gain) > 5
