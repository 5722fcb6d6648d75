import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mri_lra import InputError, estimate_noise
from mri_lra.noise.storage import load_model, save_model

STORED = Path(__file__).parents[1] / "fixtures/noise/model-v1.npz"


@pytest.mark.parametrize("options", [{}, {"sigma": 3.3}, {"sigma": 0}])
def test_a_model_comes_back_bit_for_bit(mixed, tmp_path, options):
    model = replace(estimate_noise(mixed[0], **options), volume_scales=(1.0, 1.7))
    save_model(model, tmp_path / "model")
    loaded = load_model(tmp_path / "model")
    assert loaded.summary() == model.summary()
    assert (loaded.volume_scales, loaded.notes) == (model.volume_scales, model.notes)
    np.testing.assert_array_equal(loaded.sigma_map, model.sigma_map)
    np.testing.assert_array_equal(loaded.spectra[0], model.spectra[0])
    assert (tmp_path / "model").stat().st_size < model.sigma_map.size


def test_version_1_keeps_loading():
    model = load_model(STORED)
    assert (model.sigma, model.distribution, model.coils) == (12.5, "noncentral-chi", 4)
    np.testing.assert_array_equal(model.sigma_map, np.arange(1, 25).reshape(4, 3, 2))
    assert model.spectra[0].tolist() == [2, 2, 0, 0]
    assert model.spectra[1:] == (None, None)
    assert model.volume_scales == (1, 2)


@pytest.mark.parametrize("content", [b"", b"sigma: 3", STORED.read_bytes()[:-40]], ids=len)
def test_other_files_are_refused(tmp_path, content):
    (tmp_path / "model").write_bytes(content)
    with pytest.raises(InputError, match="not a noise model"):
        load_model(tmp_path / "model")


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 2}, "newer format"), ({"coils": -1}, "damaged"), ({"shape": [5]}, "damaged")],
)
def test_wrong_headers_are_refused(tmp_path, change, message):
    with np.load(STORED) as stored:
        header = json.dumps(json.loads(stored["header"].tobytes()) | change).encode()
        np.savez(tmp_path / "model.npz", header=np.frombuffer(header, np.uint8), map=stored["map"])
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "model.npz")
