import csv
import io
import json
import re
from dataclasses import replace
from html.parser import HTMLParser
from urllib.parse import unquote

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_lra.cohort import CohortResult, ScanResult, run_batch
from mri_lra.cohort.outliers import with_outliers
from mri_lra.cohort.store import open_folder
from mri_lra.cohort.summary import summary_csv, write_summary
from mri_lra.grouping.protocols import protocol_label
from tests.cohort.scans import dicom, nifti, voxels
from tests.cohort.test_resume import FIXTURES
from tests.quality.simulation import as_scan


def measured(values, protocol="t1"):
    common = {"status": "denoised", "input": "in", "protocol": protocol, "snr_method": "noise-map"}
    return [ScanResult(name=f"{protocol}{i}", snr=snr, **common) for i, snr in enumerate(values)]


def flags(scans):
    return [scan.outlier for scan in with_outliers(scans)]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([30, 31, 29, 32, 12, 70], [None] * 4 + ["low", "high"]),
        ([30, 30, 30, 30, 33], [None] * 5),
        ([30, 31, 29, 0], [None] * 3 + ["low"]),
        ([30, 31, 5], [None] * 3),
    ],
)
def test_outliers(values, expected):
    assert flags(measured(values)) == expected


def test_protocols_are_judged_apart():
    assert not any(flags(measured([30, 31, 29, 32, 30, 31]) + measured([8, 9], "dwi")))


def test_ordinary_spread_is_seldom_flagged():
    snr = np.random.default_rng(0).lognormal(np.log(30), 0.2, 2000)
    assert sum(flag is not None for flag in flags(measured(snr))) <= 4


@given(st.lists(st.floats(1, 500), max_size=12))
def test_fewer_than_half_are_outliers_in_any_order(values):
    found = flags(measured(values))
    assert found == flags(measured(values[::-1]))[::-1]
    assert 2 * sum(flag is not None for flag in found) <= len(values)


@pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
def test_the_page_plots_protocols_flags_the_noisy_scan_and_links_reports(tmp_path):
    for index, sigma in enumerate((10, 10, 10, 30)):
        nifti(tmp_path / f"in/p{index} #1/t1.nii", seed=index, sigma=sigma)
    nifti(
        tmp_path / "in/x.nii", sidecar={"SeriesDescription": "tse", "MagneticFieldStrength": 2.89}
    )
    result = run_batch(tmp_path / "in", tmp_path / "out")
    assert [scan.outlier for scan in result.scans] == [None, None, None, "low", None]
    assert {scan.protocol for scan in result.scans} == {"T1, 1×1×4 mm", "tse, 3 T, 1×1×4 mm"}
    page = Page(result.page)
    dots = sorted(page.all("circle"), key=lambda dot: float(dot["cx"].rstrip("%")))
    assert [dot["class"] for dot in dots] == ["outlier"] + ["scan"] * 4
    links = {unquote(link["href"].partition("#")[0]) for link in page.all("a")}
    assert links == {scan.report for scan in result.scans} | {"summary.csv", "summary.json"}
    assert all((tmp_path / "out" / link).is_file() for link in links)


def test_names_stay_text(tmp_path):
    name = '=HYPERLINK("x")<script>alert(1)</script>'
    scan = replace(measured([30], name)[0], name=name, report="reports/\udcff", warnings=(name,))
    failed = ScanResult(name=name, status="failed", reason=name, input=name)
    open_folder(tmp_path)
    page = Page(write_summary(CohortResult(scans=(scan, failed)), tmp_path, force=False).page)
    assert len(page.all("script")) == 1  # the page's own
    assert name in page.text
    cells = [cell for row in csv.reader(io.StringIO(summary_csv([scan, failed]))) for cell in row]
    assert f"'{name}" in cells
    assert not any(re.match("[=+@]", cell) for cell in cells)


def test_the_summary_keeps_the_keys_of_version_1():
    stored = json.loads((FIXTURES / "summary_v1.json").read_text())
    result = CohortResult(scans=tuple(ScanResult(**row) for row in stored["scans"]))
    summary = {**result.summary(), "version": stored["version"]}
    summary["scans"] = [{key: row[key] for key in stored["scans"][0]} for row in summary["scans"]]
    assert summary == stored


def test_a_scan_cannot_escape_by_its_snr_method():
    *sound, moved = measured([26, 25, 27, 3])
    found = with_outliers([*(replace(scan, snr_method="temporal") for scan in sound), moved])
    assert [scan.outlier for scan in found] == [None, None, None, "low"]
    assert [bool(scan.concerns) for scan in found] == [False, False, False, True]


def test_only_a_nearly_equal_protocol_adopts_a_stray():
    labels = ("T1, 1×1×4.4 mm", "t1, 0.5×0.5×4 mm", "t2, 1×1×4 mm")
    strays = [scan for label in labels for scan in measured([5], label)]
    assert flags(measured([30, 31, 29], "t1, 1×1×4 mm") + strays)[3:] == ["low", None, None]


@pytest.mark.parametrize("pixel", [0.47, 0.94, 1, 1.049, 2])
def test_a_larger_field_of_view_does_not_hide_a_low_snr(pixel):
    usual, larger = (
        protocol_label(as_scan(voxels(), affine=np.diag([size, size, 4, 1])), "t1", "")
        for size in (pixel, 1.1 * pixel)
    )
    assert usual != larger
    scans = measured([30, 31, 29], usual) + measured([6, 33], larger)
    assert flags(scans) == [None, None, None, "low", None]


@pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")
def test_blank_scans_and_missing_slices_need_a_look(tmp_path):
    files = [dicom(tmp_path / f"in/p{index}", seed=index) for index in range(6)]
    files[0][1].unlink()
    files[1][2].unlink()
    holed = voxels(shape=(48, 48, 3)) * [1, 0, 1]
    for name, data in {"blank": 0 * holed, "holed": holed}.items():
        nib.save(nib.Nifti1Image(data, np.eye(4)), tmp_path / f"in/{name}.nii")
    result = run_batch(tmp_path / "in", tmp_path / "out", reports=False)
    concerns = {scan.name[:2]: " ".join(scan.concerns) for scan in result.scans if scan.concerns}
    assert sorted(concerns) == ["bl", "ho", "p0", "p1"]
    assert "It is blank" in concerns["bl"]
    assert "1 of its slices is blank" in concerns["ho"]
    assert all("2 slices, where most" in concerns[name] for name in ("p0", "p1"))
    needing = Page(result.page).text.partition("Needs a look")[2].partition("by protocol")[0]
    assert all(text in needing for text in concerns.values())
