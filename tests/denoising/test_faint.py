import numpy as np
import pytest

from tests.denoising.scenes import contrasts, gain_db, run, with_noise
from tests.notices import codes

CLEAN = contrasts(4, (40, 36, 3))
NOISY = np.hypot(with_noise(CLEAN), with_noise(0 * CLEAN, seed=5))


def appended(volume):
    return np.concatenate([NOISY, volume[..., None]], axis=3).astype(np.float32)


@pytest.mark.parametrize("volumes", ["auto", "separate"])
@pytest.mark.parametrize(
    "computed", [NOISY[..., 0] * 1e-9, NOISY[..., 0] > 80], ids=["map", "mask"]
)
def test_an_appended_map_is_not_replaced_by_the_noise_floor(computed, volumes):
    series = appended(computed)
    result, record = run(series, sigma=8, noise="rician", volumes=volumes)
    np.testing.assert_array_equal(result[..., -1], series[..., -1])
    assert "faint-volumes" in codes(record.notices)
    assert gain_db(NOISY, result[..., :-1], CLEAN) > 3


def test_an_empty_volume_draws_no_such_warning():
    _, record = run(appended(0 * NOISY[..., 0]), sigma=8, noise="rician")
    assert "faint-volumes" not in codes(record.notices)
