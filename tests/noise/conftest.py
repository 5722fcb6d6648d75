import pytest

from tests.noise.simulation import HEAD, Scanner, middle_slices


@pytest.fixture(scope="session")
def head():
    """The noise-free sample head."""
    return middle_slices(HEAD)


@pytest.fixture(scope="session")
def mixed(head):
    """A scan that needs every part of the model, with its true sigma and tissue."""
    return Scanner(3, coils=4, centre_boost=2, zero_fill=(1.5, 1, 1)).scan(head[:, :, :8])
