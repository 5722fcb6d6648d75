"""Real exports from five vendors, checked against dcm2niix and dciodvfy."""

import numpy as np
import pydicom
import pytest

import mri_lra
from tests.io import oracles

pytestmark = pytest.mark.usefixtures("no_warnings")

FOLDERS = [
    *("derived_deflate_charsets", "dicomdir_tree", "ge_fieldmap", "ge_fmri", "ge_localizer_3plane"),
    *("ge_multiecho_se", "philips_dwi", "philips_enh_mag_phase", "philips_shoulder_j2k"),
    *(
        "philips_t1_mprage",
        "siemens_fieldmap_mag_phase",
        "siemens_mosaic_oblique",
        "siemens_t1_sag",
    ),
    *(
        "siemens_transfer_syntaxes",
        "siemens_xa60_enh_dicomdir",
        "siemens_xa_enh_acr",
        "snr_pair_ge",
    ),
    *("snr_pair_philips", "snr_pair_siemens", "toshiba_dwi", "uih_dwi_grid", "uih_t1_zerofilled"),
]


@pytest.mark.parametrize("name", FOLDERS)
def test_nifti_export_equals_dcm2niix(name, real_data, tmp_path):
    source = real_data / "dicom" / name
    references = oracles.dcm2niix(source, tmp_path / "reference")
    for record in mri_lra.denoise_file(source, tmp_path / "x.nii", sigma=0):
        if mri_lra.read(record.output)[0].kind == "magnitude":
            match = next(path for path in references if oracles.same_volume(record.output, path))
            ours, theirs = map(oracles.world_gradients, (record.output, match))
            np.testing.assert_allclose(ours, theirs, atol=1e-4, rtol=1e-5, strict=True)
            ours, theirs = map(oracles.encoding, (record.output, match))
            assert ("PhaseEncodingDirection" in ours) == ("PhaseEncodingDirection" in theirs)
            for key in ours.keys() & {"PhaseEncodingDirection", "TotalReadoutTime"}:
                np.testing.assert_allclose(ours[key], theirs[key], atol=1e-4, err_msg=key)


@pytest.mark.parametrize("name", FOLDERS)
def test_sigma_zero_gives_back_the_pixels_and_the_header(name, real_data, tmp_path):
    source = real_data / "dicom" / name
    mri_lra.denoise_file(source, tmp_path, sigma=0)
    written = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    for path in written:
        old, new = pydicom.dcmread(source / path.relative_to(tmp_path)), pydicom.dcmread(path)
        if name == "siemens_transfer_syntaxes":  # all hold one image; pydicom cannot decode all
            assert new.PixelData == pydicom.dcmread(source / "1.dcm").PixelData
        elif "PixelData" in old:
            np.testing.assert_array_equal(new.pixel_array, old.pixel_array)
        if path == written[0]:
            assert not oracles.undocumented_changes(old, new)
            if not old.file_meta.TransferSyntaxUID.is_deflated:
                assert oracles.validator_errors(path) <= oracles.validator_errors(old.filename)
