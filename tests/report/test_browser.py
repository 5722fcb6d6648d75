"""The pages in real Chromium. What is drawn is read back from canvases and screenshots."""

import io
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import mri_lra
from mri_lra.api.inputs import Request
from mri_lra.api.reporting import Report, assess
from mri_lra.cohort import CohortResult, ScanResult, run_batch
from mri_lra.cohort.summary import cohort_html
from mri_lra.denoising.family import Denoised
from mri_lra.io.output.transaction import Output
from mri_lra.report import document, gallery
from mri_lra.report.viewer import draw_viewer
from tests.cohort.scans import echoes, nifti
from tests.io.oracles import tool
from tests.quality.simulation import SIGMA, acquire, as_scan, box, disc

pytestmark = pytest.mark.filterwarnings("ignore::mri_lra.MriLraWarning")

MARKUP = '</script></style>"<img src="x" onerror="console.error(1)">{{ 7*7 }}'
TRUTH = disc(64, 3)[..., None] * np.array([30.0, 12, 12]) * np.array([1, 1.1, 1.2])[:, None]
NOISY = acquire(np.random.default_rng(0), TRUTH)
REPEAT = acquire(np.random.default_rng(1), TRUTH)
CLEAN = SIGMA * TRUTH
GREYS = """canvas => {
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const bytes = copy.getImageData(0, 0, canvas.width, canvas.height).data;
    return [...bytes].filter((_, n) => n % 4 == 0);
}"""
PANELS_BELOW_HEADING = """() => [...document.querySelectorAll(".frame")]
    .map(frame => frame.offsetTop - document.querySelector(".viewer").offsetTop)"""


@pytest.fixture(scope="module")
def diffusion(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "dwi.html"
    scan = as_scan(NOISY, name=MARKUP, oriented=False, acquisition={"bvals": [0, 1000, 1000]})
    rois = {MARKUP: box(TRUTH.shape[:3], (20, 30), (24, 36), (1, 2))}
    rois["other"] = box(TRUTH.shape[:3], (34, 44), (24, 36), (1, 2))
    mri_lra.measure_snr(scan, rois, repeat=REPEAT, denoised=CLEAN, report=path)
    return path.as_uri()


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    for name, sigma in {"p1": 10, "p2 #é": 2, "p10": 30}.items():
        nifti(folder / "in" / name / "t1.nii", sigma=sigma)
    echoes(folder / "in/gre")
    (folder / "in/bad.nii").write_bytes(b"junk" * 200)
    (folder / "in/notes.txt").write_text("a note")
    return run_batch(folder / "in", folder / "out").page.as_uri()


def settled(page):
    page.wait_for_function("() => !document.querySelector('.viewer:not([aria-busy=false])')")


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
        settled(page)


def opened(page, address):
    page.goto(address)
    settled(page)
    page.locator(".panels").first.focus()


def drawn(page, panel):
    """A canvas' grey levels, indexed like the scan."""
    settled(page)
    canvas = page.locator(f"[data-panel={panel}] canvas").first
    return np.reshape(canvas.evaluate(GREYS), (-1, int(canvas.get_attribute("width")))).T


def number(page, name):
    return page.get_by_role("spinbutton", name=name)


def shows(page, panel, values):
    level, width = (float(number(page, name).input_value()) for name in ("Level", "Width"))
    expected = 255 * ((values - level) / width + 0.5).clip(0, 1)
    return np.abs(drawn(page, panel) - expected).max() < 1.5


def on_screen(page, panel):
    picture = page.locator(f"[data-panel={panel}] .frame").screenshot()
    return np.asarray(Image.open(io.BytesIO(picture)).convert("L")).T


def type_window(page, level, width):
    for name, value in {"Level": level, "Width": width}.items():
        number(page, name).first.fill(value)
        number(page, name).first.press("Enter")


def test_flip_window_slice_and_volume_change_what_is_drawn(page, diffusion):
    opened(page, diffusion)
    assert shows(page, "before", NOISY[:, :, 1, 0])
    assert shows(page, "after", CLEAN[:, :, 1, 0])
    press(page, "f")
    assert shows(page, "before", CLEAN[:, :, 1, 0])
    assert page.locator("figcaption b").first.inner_text() == "After"
    press(page, "f", "ArrowRight", ".")
    assert shows(page, "before", NOISY[:, :, 2, 1])
    chosen = page.locator("[name=volume] option:checked").inner_text()
    snr, low, high = map(
        float, re.fullmatch(r".*b = 1000 · SNR (.*) \((.*)–(.*)\)", chosen).groups()
    )
    assert low < snr < high
    assert snr == pytest.approx(13.2, rel=0.1)
    wide = drawn(page, "before")
    type_window(page, "140", "80")
    assert shows(page, "before", NOISY[:, :, 2, 1])
    assert not np.array_equal(wide, drawn(page, "before"))


def test_zoom_and_pan_are_linked_and_unsmoothed_and_the_cursor_reads_values(page, diffusion):
    opened(page, diffusion)
    press(page, "r", *"++++++", "Shift+ArrowRight")
    pictures = [page.locator(".picture").nth(n).bounding_box() for n in (0, 1)]
    frames = [page.locator(".frame").nth(n).bounding_box() for n in (0, 1)]
    assert pictures[0]["width"] == pytest.approx(8 * frames[0]["width"], rel=0.01)
    offsets = [frame["x"] - picture["x"] for frame, picture in zip(frames, pictures, strict=True)]
    assert offsets[0] == pytest.approx(offsets[1], abs=1)
    assert offsets[0] == pytest.approx(3.6 * frames[0]["width"], rel=0.01)
    # Eight voxels a side are in view; smoothing would put other greys between theirs.
    row = on_screen(page, "before")[2:-2, 35]
    assert 6 <= np.count_nonzero(np.diff(row)) <= 8
    assert set(row) <= set(drawn(page, "before")[28:37, 28])

    picture, voxel = page.locator(".picture").first.bounding_box(), (31, 30)
    page.mouse.move(
        *(picture[a] + (i + 0.5) * picture["width"] / 64 for a, i in zip("xy", voxel, strict=True))
    )
    settled(page)
    text = page.locator(".values").inner_text()
    assert text.startswith("Voxel [31, 30, 1]")
    values = [float(re.search(rf"{name} (\S+)", text)[1]) for name in ("before", "after")]
    assert values == pytest.approx([NOISY[31, 30, 1, 0], CLEAN[31, 30, 1, 0]], abs=0.1)
    difference = float(re.search(r"difference (\S+)", text)[1])
    assert difference == pytest.approx((NOISY - REPEAT)[31, 30, 1, 0], abs=0.2)


def test_rois_are_labelled_in_distinct_colours_and_names_stay_text(page, diffusion):
    opened(page, diffusion)
    labels = page.locator("span[data-roi]:visible")
    assert labels.all_inner_texts()[:2] == [MARKUP, "other"]
    colours = labels.evaluate_all("all => all.map(label => label.style.color)")
    assert len(set(colours)) == len(colours)
    assert page.locator("path[data-roi='0']").first.evaluate(
        "path => ['x', 'y', 'width', 'height'].map(name => path.getBBox()[name])"
    ) == [20, 24, 10, 12]
    assert page.title().startswith(MARKUP)
    assert page.locator("h1").inner_text().startswith(MARKUP)
    press(page, "ArrowLeft")
    assert MARKUP not in labels.all_inner_texts()


def test_controls_and_pictures_agree_after_back_and_forward(page, diffusion, cohort):
    opened(page, diffusion)
    press(page, "ArrowRight", ".", "f", "+", "d")
    page.goto(cohort)
    for move in (page.go_back, page.go_forward, page.go_back):
        move()
    assert shows(page, "before", CLEAN[:, :, 2, 1])
    assert page.get_by_label("Flip").is_checked()
    assert page.get_by_label("Slice", exact=True).input_value() == "2"
    assert page.locator("[name=volume] option:checked").inner_text().startswith("Volume 1")
    assert page.locator(".zoom").inner_text() == "1.5×"


@pytest.fixture(scope="module")
def restored(tmp_path_factory):
    """A report with two restored structures, and its record."""
    scan = as_scan(NOISY[..., 0], affine=np.diag([1.0, 1, 4, 1]))
    result, record = mri_lra.denoise(scan, full_output=True)
    record = replace(record, detail_places=np.array([[20, 25, 0, 0], [40, 31, 2, 0]]))
    report = Report(tmp_path_factory.mktemp("restored") / "r.html")
    assess(Denoised(scan, result, record), report, Request({}))
    with Output().transaction() as transaction:
        report.stage([], transaction)
    return report.path.as_uri(), record


def test_restored_structures_can_be_stepped_through(page, restored):
    address, record = restored
    opened(page, address)
    for key, place in [("n", [20, 25, 0]), ("n", [40, 31, 2]), ("p", [20, 25, 0])]:
        press(page, key)
        assert page.locator(".values").inner_text().startswith(f"Voxel {place}")
        assert page.locator(".rings").first.is_visible()
    assert page.locator(".paragraph").inner_text() == record.methods_paragraph


def test_a_large_slice_can_be_seen_voxel_for_voxel(page, tmp_path):
    stripes = 100.0 + 50 * (np.arange(1024) % 2)[:, None] + np.zeros((1, 1024))
    mri_lra.measure_snr(stripes, report=tmp_path / "r.html")
    opened(page, (tmp_path / "r.html").as_uri())
    press(page, "r", "1")
    row = on_screen(page, "before")[2:-2, 100]
    assert np.count_nonzero(np.diff(row)) >= row.size - 2
    assert len(set(row)) == 2


def test_the_cohort_table_sorts_and_links_to_each_stack_and_back(page, cohort):
    def column(place):
        return page.locator(f".sortable td:nth-child({place})").all_inner_texts()

    page.goto(cohort)
    assert "notes.txt" in page.locator(".ignored").inner_text()
    assert "NIfTI" in page.locator(".sortable tr", has_text="bad.nii").inner_text()
    page.get_by_role("button", name="Scan").click()
    assert column(1)[-3:] == ["p1/t1.nii", "p2 #é/t1.nii", "p10/t1.nii"]
    for descending in (False, True):
        page.get_by_role("button", name="Input SNR").press("Enter")
        snr = list(map(float, column(5)))
        assert snr == sorted(snr, reverse=descending)
        assert column(1)[-1] == "bad.nii"
    order = column(1)
    page.locator(".sortable a").first.click()
    assert page.title().startswith("p2 #é/t1.nii")
    page.go_back()
    assert column(1) == order

    page.locator(".sortable a", has_text="e2").click()
    settled(page)
    assert "TE 20 ms" in page.locator("section:target h2").inner_text()
    assert 0 <= page.locator("section:target").bounding_box()["y"] < 100
    assert page.locator("nav").bounding_box()["y"] == 0
    second = page.locator("section:target .panels")
    second.focus()
    press(page, "ArrowLeft", ",")
    assert page.locator("section:has(:focus) h2").inner_text().endswith("TE 10 ms")
    assert page.locator("section:has(:focus) .index").inner_text() == "0"
    page.get_by_role("link", name="All scans").click()
    assert page.url == cohort


def test_another_echo_keeps_the_flip_the_last_panel_and_a_window_that_was_set(page, cohort):
    page.goto(cohort)
    page.locator(".sortable a", has_text="e1").click()
    settled(page)
    first, second = page.locator(".viewer").all()
    default = number(second, "Width").input_value()
    first.locator(".panels").focus()
    press(page, ".")
    assert number(second, "Width").input_value() == default != number(first, "Width").input_value()
    press(page, ",", "f")
    type_window(page, "140", "80")
    first.get_by_label("Last panel").select_option("noise")
    first.locator(".panels").focus()
    press(page, ".")
    assert second.locator(".label").first.inner_text() == "After"
    assert second.locator("[data-panel=noise]").is_visible()
    assert [number(second, name).input_value() for name in ("Level", "Width")] == ["140", "80"]


@pytest.mark.parametrize("edge", ["top", "bottom"])
def test_the_label_is_on_screen_while_any_end_of_the_picture_is(page, diffusion, edge):
    opened(page, diffusion)
    press(page, "l", "f")
    frame = page.locator(".frame").first
    frame.evaluate("(frame, edge) => scrollBy(0, frame.getBoundingClientRect()[edge] - 300)", edge)
    label = frame.get_by_text("After")
    assert 0 <= label.bounding_box()["y"] < 320


def test_a_typed_number_survives_the_pointer_and_an_unusable_one_is_put_back(page, diffusion):
    opened(page, diffusion)
    number(page, "Width").fill("8")
    page.locator(".frame").first.hover()
    press(page, "0", "Enter")
    assert number(page, "Width").input_value() == "80"
    assert shows(page, "before", NOISY[:, :, 1, 0])
    number(page, "Width").fill("-5")
    press(page, "Enter", "Tab")
    assert number(page, "Width").input_value() == "80"


def test_the_wheel_steps_slices_after_a_click_and_then_goes_back_to_the_page(page, diffusion):
    def roll(pixels):
        """The slice afterwards, and whether the page scrolled."""
        before = page.evaluate("scrollY")
        page.mouse.wheel(0, pixels)
        page.wait_for_timeout(600)  # A scroll that does not happen sends no event to wait for.
        return int(page.locator(".index").inner_text()), page.evaluate("scrollY") != before

    opened(page, diffusion)
    frame = page.locator(".frame").first
    frame.hover()
    assert roll(50) == (1, True)
    frame.click()
    assert [roll(50), roll(50)] == [(2, False), (2, True)]
    assert [roll(-20), roll(-20)] == [(2, False), (1, False)]
    page.mouse.move(0, 0)
    frame.hover()
    assert roll(-50) == (1, True)
    page.keyboard.down("Control")
    assert roll(-50) == (1, False)
    assert page.locator(".zoom").inner_text() == "1.2×"


def test_changing_text_moves_no_picture_at_any_width(page, restored):
    def tops():
        found = []
        for width in range(360, 1400, 20):
            page.set_viewport_size({"width": width, "height": 900})
            found.append(page.evaluate(PANELS_BELOW_HEADING))
        return found

    opened(page, restored[0])
    before = tops()
    press(page, "n", *"++++")
    page.get_by_label("Projection").select_option("maximum")
    settled(page)
    assert tops() == before


def test_the_last_panel_has_a_picture_of_each_volume_until_one_is_chosen(page, tmp_path):
    scan = as_scan(NOISY, oriented=False, acquisition={"bvals": [0, 1000, 1000]})
    mri_lra.measure_snr(scan, repeat=REPEAT, report=tmp_path / "r.html")
    opened(page, (tmp_path / "r.html").as_uri())
    last = page.locator(".third:visible")
    assert last.get_attribute("data-panel") == "difference"
    press(page, ".")
    assert drawn(page, last.get_attribute("data-panel")).any()
    page.get_by_label("Last panel").select_option("difference")
    assert "only for volume 0" in last.inner_text()


@pytest.mark.parametrize(("name", "project"), [("Maximum", np.max), ("Minimum", np.min)])
def test_a_slab_is_projected_before_and_after(page, tmp_path, name, project):
    # The repeat stands in for a result, as its slices differ from each other.
    mri_lra.measure_snr(as_scan(NOISY, oriented=False), denoised=REPEAT, report=tmp_path / "r.html")
    opened(page, (tmp_path / "r.html").as_uri())
    page.get_by_label("Projection").select_option(label=name)
    assert shows(page, "before", project(NOISY[..., 0], axis=2))
    assert shows(page, "after", project(REPEAT[..., 0], axis=2))
    assert page.locator(".label").first.inner_text() == f"Before · {name.lower()}"
    page.locator(".panels").focus()
    press(page, "ArrowRight", ".")
    assert shows(page, "before", project(NOISY[:, :, 1:, 1], axis=2))
    assert page.locator(".slab").inner_text() == "Over slices 1–2"
    number(page, "Slab").fill("1")
    press(page, "Enter")
    assert shows(page, "before", NOISY[:, :, 2, 1])


@pytest.fixture
def crowded(tmp_path, monkeypatch):
    """A page with room for no picture, of a scan that is stored unlike it is shown."""

    def with_focus(inputs, result, restored, *_, **__):
        return draw_viewer(inputs, result, restored, focus=(0, 20, 41, 2))

    for module in (document, gallery):
        monkeypatch.setattr(module, "PAGE_BYTES", 0)
    monkeypatch.setattr(document, "draw_viewer", with_focus)
    scan = as_scan(NOISY.transpose(2, 0, 1, 3), slice_axis=0)
    mri_lra.measure_snr(scan, report=tmp_path / "r.html")
    return (tmp_path / "r.html").as_uri()


def test_a_projection_says_when_slices_are_missing(page, crowded):
    opened(page, crowded)
    page.get_by_label("Projection").select_option("maximum")
    assert page.locator(".slab").inner_text() == "This page holds only 1 of slices 0–2"


def test_a_link_leads_to_its_place_whatever_the_page_has_room_for(page, crowded):
    opened(page, crowded)
    link = f'<a href="#" data-focus="{page.locator(".viewer").get_attribute("id")}"><b>Go</b></a>'
    page.locator("footer").evaluate("(footer, link) => { footer.innerHTML = link; }", link)
    page.get_by_text("Go", exact=True).click()
    settled(page)
    text = page.locator(".values").inner_text()
    assert text.startswith("Voxel [0, 20, 41]")
    assert float(re.search(r"value (\S+)", text)[1]) == pytest.approx(NOISY[20, 41, 0, 2], abs=0.1)
    assert page.locator(".zoom").inner_text() != "1.0×"
    assert 0 <= page.locator(".viewer").bounding_box()["y"] < 100
    assert 0 < page.locator(".cursor").first.bounding_box()["y"] < 900


def test_the_printed_cohort_names_its_verdicts_and_heads_every_sheet(page, tmp_path):
    common = {"status": "denoised", "input": "in", "protocol": "t1", "snr": 30, "verdict": "kept"}
    scans = tuple(ScanResult(name=f"scan{n}", snr_method="air", **common) for n in range(120))
    page.set_content(cohort_html(CohortResult(scans=scans), "study"))
    page.pdf(path=tmp_path / "cohort.pdf", format="A4")
    command = [tool("pdftotext"), "-layout", tmp_path / "cohort.pdf", "-"]
    sheets = subprocess.check_output(command, encoding="utf-8").split("\f")
    listing = [sheet for sheet in sheets if "Detail kept" in sheet]
    assert len(listing) > 1
    assert all(re.search("Scan +Advice +Status +Protocol", sheet) for sheet in listing)


def test_advice_to_inspect_links_to_where_most_was_removed(page, tmp_path):
    noisy = NOISY[..., 0].copy()
    noisy[28:34, 22:28, 2] += 40 * SIGMA
    erased = (3 * NOISY[..., 0] + REPEAT[..., 0]) / 4
    erased[28:34, 22:28, 2] += 30 * SIGMA
    result = mri_lra.measure_snr(as_scan(noisy), denoised=erased, report=tmp_path / "r.html")
    x, y, z, _ = result.stacks[0].denoising.look_at
    assert (x in range(28, 34), y in range(22, 28), z) == (True, True, 2)
    opened(page, (tmp_path / "r.html").as_uri())
    assert "slice 2" in page.locator(".advice").inner_text()
    page.get_by_role("link", name="Show the place").click()
    settled(page)
    assert page.locator(".values").inner_text().startswith(f"Voxel {[x, y, z]}")


def test_the_methods_paragraph_can_be_copied(page, restored):
    opened(page, restored[0])
    page.get_by_role("button", name="Copy").click()
    page.get_by_role("button", name="Copied").wait_for()
    page.evaluate("document.body.append(document.createElement('textarea'))")
    page.locator("textarea").press("Control+v")
    assert page.locator("textarea").input_value() == restored[1].methods_paragraph
