"""Draw the README's picture from the sample: ``python docs/generate_picture.py``."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

import mri_lra

DOCS = Path(__file__).parent
SLICE = 6


def main() -> None:
    (scan,) = mri_lra.read(DOCS.parent / "sample_data/head_noisy.nii.gz")
    clean, record = mri_lra.denoise(scan, full_output=True)
    before, after = (image.data[:, :, SLICE].T for image in (scan, clean))
    window, spread = (0, 0.9 * after.max()), 4 * record.noise.sigma
    panels = {
        "Before": (before, window),
        "After": (after, window),
        "Residual (±4σ)": (before - after, (-spread, spread)),
    }
    figure = Figure(figsize=(8.4, 3.55), layout="constrained")
    for axes, (title, (image, (low, high))) in zip(
        figure.subplots(1, 3), panels.items(), strict=True
    ):
        axes.imshow(image, cmap="gray", vmin=low, vmax=high, origin="lower")
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()
    figure.savefig(DOCS / "before-after.png", dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main()
