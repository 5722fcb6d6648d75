import os

import nibabel as nib
import pytest

# Nipype reads these on import; without them it asks a server for its latest version.
os.environ["NO_ET"] = os.environ["NIPYPE_NO_ET"] = "1"
# napari would spend half a minute compiling code that only draws shapes faster.
os.environ["NAPARI_TRIANGULATION_BACKEND"] = "Pure python"


@pytest.fixture
def small_scans(sample_data, tmp_path):
    """Two slices of the sample and of its repeat, as NIfTI files."""
    paths = [tmp_path / "noisy.nii.gz", tmp_path / "repeat.nii.gz"]
    for path in paths:
        nib.save(nib.load(sample_data / f"head_{path.name}").slicer[:, :, 5:7], path)
    return paths
