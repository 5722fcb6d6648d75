"""What is said about a list of images is true, and of use."""

import nibabel as nib
import numpy as np
import pytest

import mri_lra
from tests.denoising.scenes import contrasts, with_noise

ECHOES = list(np.moveaxis(with_noise(contrasts(2, (40, 36, 3))), 3, 0))


@pytest.mark.parametrize(
    ("method", "words"), [("apcas", "were denoised together"), ("plr", "shared a noise model")]
)
def test_the_methods_paragraph_says_what_the_echoes_shared(method, words):
    _, records = mri_lra.denoise(ECHOES, method=method, sigma=8, preset="fast", full_output=True)
    assert f"They {words} with 1 related stack " in records[0].methods_paragraph


@pytest.mark.parametrize("measure", [mri_lra.estimate_noise, mri_lra.measure_snr])
@pytest.mark.parametrize("images", [["a.nii", "b.nii"], [nib.Nifti1Image(ECHOES[0], np.eye(4))]])
def test_measuring_asks_for_one_image(measure, images):
    with pytest.raises(mri_lra.InputError, match="one image at a time"):
        measure(images)
