"""A user's visit to a real napari window. `test_napari.py` runs this under Xvfb."""

import threading
import time

import napari
import nibabel as nib
import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest

import mri_lra
from tests.api import echoes

PATIENCE_SECONDS = 300


@pytest.fixture(scope="module")
def window():
    viewer = napari.Viewer()
    viewer.window.resize(1600, 1100)
    docked = [
        viewer.window.add_plugin_dock_widget("mri-lra", n) for n in ("Denoise", "Measure SNR")
    ]
    yield viewer, *(widget for _, widget in docked)
    viewer.close()


@pytest.fixture(autouse=True)
def no_layers(window):
    window[0].layers.clear()
    window[1].sigma.value = ""


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        QTest.qWait(1)
        time.sleep(0.02)  # Unlike qWait, this lets the working thread have the interpreter.


def press(button):
    QTest.mouseClick(button.native, Qt.MouseButton.LeftButton)


def run(panel):
    press(panel.start_button)
    wait_until(lambda: panel.start_button.enabled)
    return panel.status.value


def drag(viewer, start, end):
    """Drag the mouse between two (row, column) positions, in millimetres."""
    canvas = viewer.window._qt_viewer.canvas
    to_screen = canvas.view.scene.node_transform(canvas.view.canvas.scene)
    first, last = (QPoint(*map(round, to_screen.map(point[::-1])[:2])) for point in (start, end))
    QTest.mousePress(canvas.native, Qt.MouseButton.LeftButton, pos=first)
    for point in ((first + last) / 2, last):
        QTest.qWait(30)
        QTest.mouseMove(canvas.native, point)
    QTest.qWait(30)
    QTest.mouseRelease(canvas.native, Qt.MouseButton.LeftButton, pos=last)


def test_open_the_sample_denoise_it_and_measure_a_drawn_roi(window, sample_data, tmp_path):
    viewer, denoiser, meter = window
    (noisy,) = viewer.open(sample_data / "dicom", plugin="mri-lra")
    denoiser.preset.value = "fast"
    assert run(denoiser).startswith("method apcas")
    assert denoiser.progress_bar.value == 100
    residual, denoised = viewer.layers[1:]
    clean = nib.load(sample_data / "head_clean.nii.gz").get_fdata().T
    assert mri_lra.quality.psnr(denoised.data, clean) > mri_lra.quality.psnr(noisy.data, clean) + 5
    np.testing.assert_allclose(denoised.data + residual.data, noisy.data, atol=1e-3)

    (repeat,) = viewer.open(sample_data / "head_repeat.nii.gz", plugin="mri-lra")
    repeat.visible = False
    viewer.dims.set_current_step(0, 6)
    viewer.window._qt_viewer.layerButtons.newShapesButton.click()
    shapes = viewer.layers[-1]
    shapes.mode = "add_rectangle"
    shapes.current_face_color, shapes.current_edge_color = "transparent", "yellow"
    QTest.qWait(100)
    drag(viewer, (63.5, 58.5), (79.5, 76.5))
    meter.rois.value, meter.repeat.value, meter.denoised.value = shapes, repeat, denoised
    run(meter)
    viewer.screenshot(tmp_path / "napari.png", canvas_only=False, flash=False)

    rows = meter.table.to_dict("records")
    (row,) = (r for r in rows if (r["ROI"], r["Method"]) == ("rectangle-1", "subtraction"))
    assert int(row["Voxels"]) == 16 * 18
    assert float(row["SNR"]) == pytest.approx(clean[6, 64:80, 59:77].mean() / 20, rel=0.12)


def test_strength_volumes_and_phase_reach_the_run(window, tmp_path):
    viewer, denoiser, _ = window
    series = [np.stack([echoes.component(part, n).T for n in (1, 2)]) for part in "MP"]
    magnitude, phase = (viewer.add_image(data, scale=(1, 4, 1, 1)) for data in series)
    denoiser.image.value, denoiser.phase.value = magnitude, phase
    denoiser.strength.value, denoiser.volumes.value = "0.5", "joint"
    status = run(denoiser)
    viewer.screenshot(tmp_path / "phase.png", canvas_only=False, flash=False)
    denoiser.strength.value, denoiser.volumes.value = "", "auto"
    assert "volumes joint (as requested), with the phase" in status
    assert viewer.layers[-1].metadata["mri_lra_record"]["strength"] == 0.5


def test_a_run_shows_progress_off_the_ui_thread_and_can_be_cancelled(window, monkeypatch):
    viewer, denoiser, _ = window
    viewer.add_image(np.ones((20, 20)))
    threads = []

    def endless(scan, progress, **options):
        threads.append(threading.current_thread())
        for _ in range(100 * PATIENCE_SECONDS):
            progress(2, 5)
            time.sleep(0.01)

    monkeypatch.setattr(mri_lra, "denoise", endless)
    press(denoiser.start_button)
    wait_until(lambda: denoiser.progress_bar.value == 40)
    press(denoiser.cancel_button)
    wait_until(lambda: denoiser.start_button.enabled)
    assert denoiser.status.value == "Cancelled."
    assert threads[0] is not threading.main_thread()
    assert len(viewer.layers) == 1


def test_labels_serve_as_a_mask_and_as_rois_on_any_image(window):
    viewer, denoiser, meter = window
    first, second = 100 + np.random.default_rng(0).normal(0, 5, (2, 60, 70))
    image = viewer.add_image(first, scale=(2, 1), translate=(10, 20))
    marks = np.zeros(first.shape, np.uint8)
    marks[10:50, 5:45] = 3
    denoiser.mask.value = meter.rois.value = viewer.add_labels(
        marks, scale=image.scale, translate=image.translate
    )
    denoiser.sigma.value = "5"
    run(denoiser)
    denoised = viewer.layers[-1]
    np.testing.assert_array_equal(denoised.extent.world, image.extent.world)
    np.testing.assert_allclose(denoised.data[marks == 0], first[marks == 0], rtol=1e-6)
    assert denoised.data[marks == 3].std() < 2
    meter.repeat.value = viewer.add_image(second, scale=image.scale, translate=image.translate)
    run(meter)
    row = next(r for r in meter.table.to_dict("records") if r["Method"] == "subtraction")
    assert (row["ROI"], float(row["SNR"])) == ("label-3", pytest.approx(20, rel=0.06))


def test_mistakes_are_explained_in_the_panel(window):
    viewer, denoiser, meter = window
    assert "Open a scan" in run(denoiser) and "Open a scan" in run(meter)
    viewer.add_image(np.ones((20, 20)))
    denoiser.sigma.value = "<b>high</b>"
    assert "'<b>high</b>'" in run(denoiser)
    denoiser.sigma.value = "-1"
    assert "0 or more" in run(denoiser)
    assert len(viewer.layers) == 1
