"""Filters as matrices, against SciPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from mri_lra.kernels.transforms import convolved

lengths = st.integers(1, 12)


@given(st.tuples(lengths, lengths, lengths), st.sets(st.integers(0, 2)), st.integers(0, 1000))
def test_convolved_is_scipys_filter_also_on_axes_shorter_than_the_weights(shape, axes, seed):
    expected = image = np.random.default_rng(seed).standard_normal(shape, np.float32)
    weights = (1, 2, 4, 2, 1)
    for axis in axes:
        expected = ndimage.convolve1d(expected, np.divide(weights, 10), axis)
    np.testing.assert_allclose(convolved(image, weights, axes), expected, atol=1e-6)
