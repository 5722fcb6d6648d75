"""Published figures, through the script that prints them all."""

import numpy as np
import pytest
from PIL import Image


@pytest.mark.parametrize(
    ("method", "name", "sigma", "published"),
    [
        ("lra-svd", "barbara", 30, 30.21),
        ("svd2d", "monarch", 10, 34.33),
        ("svd2d", "monarch", 40, 26.90),
    ],
)
def test_reaches_the_published_psnr(papers, real_data, method, name, sigma, published):
    clean = papers.read_photograph(real_data / "classic" / f"{name}.png")
    result = papers.denoised(clean, sigma, seed=1, method=method)
    assert 10 * np.log10(255**2 / np.mean((result - clean) ** 2)) > published - 0.15


def test_plr_meets_its_whole_table(papers, real_data, capsys):
    assert papers.main([str(real_data / "classic"), "--method", "plr"]) == 0
    assert "plr psnr: 10 entries" in capsys.readouterr().out


def test_a_shortfall_and_a_missing_photograph_fail_the_run(papers, tmp_path, capsys):
    static = np.random.default_rng(0).integers(0, 256, (32, 32), np.uint8)
    Image.fromarray(static).save(tmp_path / "house.png")
    assert papers.main([str(tmp_path), "--method", "plr"]) == 1
    printed = capsys.readouterr()
    assert "36.57" in printed.out
    assert "lena.png is missing" in printed.err
    assert "too far under" in printed.err
