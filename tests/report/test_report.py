import base64
import zlib
from dataclasses import replace
from html import unescape

import nibabel as nib
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mri_lra
from mri_lra.noise.model import Doubt
from mri_lra.quality.snr.inputs import SnrInputs
from mri_lra.report.gallery import draw_gallery, share_page
from mri_lra.report.packing import pack_image
from mri_lra.report.view import find_view
from tests.cohort.scans import dicom
from tests.quality.simulation import acquire, as_scan, box, disc, true_model

MARKUP = '</script><img src="x" onerror="console.error(1)"><b>{{ 7*7 }}'
IDENTIFIERS = {
    "PatientName": "Quixote^Alonso",
    "PatientID": "ID-90210-X",
    "PatientBirthDate": "19470929",
    "InstitutionName": "La Mancha General",
    "AccessionNumber": "ACC-31337-X",
}


@pytest.fixture(scope="module")
def report(sample_data, tmp_path_factory):
    """A report on DICOM whose header, folder name and ROI name hold what must not get through."""
    folder = tmp_path_factory.mktemp("Quixote")
    for path in sorted((sample_data / "dicom").iterdir())[:3]:
        dataset = pydicom.dcmread(path)
        dataset.update({**IDENTIFIERS, "SeriesDescription": MARKUP})
        dataset.save_as(folder / path.name)
    (scan,) = mri_lra.read(folder)
    clean = nib.load(sample_data / "head_clean.nii.gz").get_fdata()[..., :3]
    rois = {MARKUP: box(clean.shape, (60, 80), (60, 80), (0, 1))}
    assert scan.data.shape == clean.shape
    mri_lra.measure_snr(folder, rois, denoised=clean, report=folder / "report.html")
    return folder / "report.html"


def test_the_report_holds_no_identifier_and_no_markup_from_its_input(report):
    html = report.read_text(encoding="utf-8")
    assert not any(secret in html for secret in [*IDENTIFIERS.values(), "Quixote"])
    assert '<img src="x"' not in html
    assert html.index("Findings") < html.index("Images") < html.index("SNR of the input")


def test_denoise_writes_a_report_with_its_settings(tmp_path):
    image = acquire(np.random.default_rng(0), disc(64) * 20.0)
    nib.save(nib.Nifti1Image(image, np.eye(4)), tmp_path / "in.nii")
    mri_lra.denoise_file(tmp_path / "in.nii", tmp_path / "out.nii", report=tmp_path / "r.html")
    html = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert all(text in html for text in ("Denoising settings", "apcas", mri_lra.__version__))
    assert "What was removed looks like noise" in html


@pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("image", [np.zeros((20, 20)), np.ones((1, 5, 2)), np.full((9, 9), np.nan)])
def test_a_scan_with_nothing_to_measure_still_gets_a_report(tmp_path, image):
    mri_lra.measure_snr(image, denoised=image, report=tmp_path / "r.html")
    assert "not measurable" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("storage", ["RAS", "LPS", "PIR", "SLA", "ASL"])
@pytest.mark.parametrize(("normal", "sides"), [("SI", "RLAP"), ("AP", "RLSI"), ("RL", "APSI")])
def test_slices_are_shown_in_radiological_orientation(storage, normal, sides):
    data = np.zeros((4, 6, 8))
    data[-1, -1, -1] = 1  # right, anterior, superior: the top left corner of every view
    image = nib.Nifti1Image(data, np.diag([1.0, 2, 3, 1]))
    image = image.as_reoriented(
        nib.orientations.ornt_transform(
            nib.io_orientation(image.affine), nib.orientations.axcodes2ornt(storage)
        )
    )
    axis = next(n for n, letter in enumerate(storage) if letter in normal)
    view = find_view(as_scan(image.get_fdata(), affine=image.affine, slice_axis=axis))
    assert view.turn(image.get_fdata().max(axis=axis))[0, 0] == 1
    assert "".join(view.sides) == sides
    assert view.aspect == pytest.approx({"SI": 4 / 12, "AP": 4 / 24, "RL": 12 / 24}[normal])


def study(slices):
    truth = disc(64, slices) * 20.0
    scan = as_scan(acquire(np.random.default_rng(0), truth), oriented=False)
    return SnrInputs(scan=scan, model=true_model(truth.shape), denoised=10 * truth[..., None])


@given(st.lists(st.integers(-(2**29), 2**29), min_size=1, max_size=40))
def test_packing_loses_nothing(values):
    raw = zlib.decompress(base64.b64decode(pack_image(np.array(values, np.int32))))
    folded = [int.from_bytes(raw[n :: len(values)], "little") for n in range(len(values))]
    rises = [-(number + 1) // 2 if number % 2 else number // 2 for number in folded]
    assert np.cumsum(rises).tolist() == values


def test_large_stacks_are_thinned_to_the_page_budget_and_small_ones_kept():
    large, small = share_page([draw_gallery(study(40)), draw_gallery(study(2))], 150_000)
    assert large.size + small.size <= 150_000
    assert len(small.frames) == 2
    indices = sorted(frame.index for frame in large.frames)
    assert indices[0] < 5 < 35 < indices[-1]


def test_a_report_names_its_scan_and_its_repeat(tmp_path):
    (folder := tmp_path / "Quixote").mkdir()
    for seed, name in enumerate(("first.nii.gz", "second.nii.gz")):
        image = acquire(np.random.default_rng(seed), disc(64) * 20.0)
        nib.save(nib.Nifti1Image(image, np.eye(4)), folder / name)
    mri_lra.measure_snr(
        folder / "first.nii.gz", repeat=folder / "second.nii.gz", report=tmp_path / "r.html"
    )
    html = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert all(f"{start}first.nii.gz" in html for start in ("<title>", "<h1>"))
    assert 'content: "first\\00002e nii' in html
    assert "The repeat is second.nii.gz." in html
    assert "Quixote" not in html


@pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
def test_a_failed_series_has_its_reason_but_not_its_folder(tmp_path):
    dicom(tmp_path / "Don Quixote", seed=0)
    broken = dicom(tmp_path / "Don Quixote", seed=1, prefix="b", SeriesNumber=4)[1]
    broken.write_bytes(broken.read_bytes()[:-1000])
    with pytest.raises(mri_lra.InputError) as failure:
        mri_lra.denoise_file(broken.parent, tmp_path / "out", report=tmp_path / "r.html")
    html = unescape((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert str(failure.value).rpartition("b1.dcm: ")[2].splitlines()[0] in html
    assert "Quixote" not in html


def test_the_methods_paragraph_says_what_was_done():
    image = acquire(np.random.default_rng(0), disc(64) * 20.0)
    _, usual = mri_lra.denoise(image, full_output=True)
    options = {"sigma": 9, "noise": "gaussian", "strength": 0.7, "detail_guard": False}
    _, other = mri_lra.denoise(image, method="plr", full_output=True, **options)
    for word in ("APCAS", "Zhang Y", "Rician", "estimated from", "Foi A", "restored"):
        assert word in usual.methods_paragraph
        assert word not in other.methods_paragraph
    for word in (mri_lra.__version__, "Hu H", "given as 9", "70%"):
        assert word in other.methods_paragraph
    assert "patch=" not in other.methods_paragraph
    rough = replace(usual, noise=replace(usual.noise, doubts=(Doubt.ROUGH_LEVEL,)))
    assert "lowered" in rough.methods_paragraph
    assert "lowered" not in usual.methods_paragraph


@pytest.mark.parametrize(
    ("header", "label"),
    [({"EchoTime": [0.005, 0.01, 0.02]}, "TE 20 ms"), ({"RepetitionTime": 1.5}, "t = 3 s")],
)
def test_volumes_are_labelled_from_the_header(tmp_path, header, label):
    series = acquire(np.random.default_rng(0), disc(64)[..., None] * np.full(3, 20.0))
    mri_lra.measure_snr(as_scan(series, acquisition=header), report=tmp_path / "r.html")
    assert f"Volume 2 · {label} · SNR" in (tmp_path / "r.html").read_text(encoding="utf-8")
