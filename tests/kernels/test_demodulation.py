import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mri_lra.kernels.demodulation import smooth_columns


@given(st.integers(1, 9), st.integers(1, 6), st.integers(0, 5), st.integers(0, 99))
def test_the_kernel_is_its_equation(height, width, reach, seed):
    rng = np.random.default_rng(seed)
    image = rng.standard_normal((height, width, 2), np.float32).view(np.complex64)[..., 0]
    steps = np.exp(1j * rng.uniform(-3, 3, image.shape)).astype(np.complex64)
    weights = rng.random(reach + 1, np.float32)
    padded = np.pad(image, ((reach, reach), (0, 0)))
    expected = sum(
        weights[abs(k)] * padded[reach + k :][:height] * steps**-k for k in range(-reach, reach + 1)
    )
    np.testing.assert_allclose(smooth_columns(image.copy(), steps, weights), expected, atol=1e-4)
