import warnings

import pytest

from mri_lra import MriLraWarning


@pytest.fixture
def no_warnings():
    """Hide the warnings that real and damaged files rightly draw."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MriLraWarning)
        warnings.filterwarnings("ignore", module="pydicom")
        yield
