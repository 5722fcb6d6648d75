"""Find the method that the options name, and choose between its slice and volume form."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mri_lra.core.notice import Notice, spelled
from mri_lra.core.scan import Scan
from mri_lra.errors import OptionError
from mri_lra.methods import Context, Method
from mri_lra.methods.registry import find_method
from mri_lra.options import DenoiseOptions, Mode

THICKEST_MM = 3.0
# Slice thickness over slice spacing, below which the stack has gaps.
LEAST_COVERAGE = 0.85


def require_method(options: DenoiseOptions) -> Method[Any]:
    """The chosen method. Raises OptionError if it lacks the mode or a setting that is asked for."""
    method = find_method(options.method)
    if options.mode == "volume" and not method.has_volume_form:
        raise OptionError(
            f"Method {method.name} has no volume form. Use {spelled('mode', 'slice')}, or "
            f"{spelled('method', 'apcas')}."
        )
    method.defaults(Context(volume=options.mode == "volume", preset=options.preset)).updated(
        options.setting_changes()
    )
    return method


def setting_notices(options: DenoiseOptions) -> Iterator[Notice]:
    """What a user should hear before the work begins."""
    context = Context(volume=options.mode != "slice", preset=options.preset)
    method = require_method(options)
    if method.name == "apcas" and (changes := options.setting_changes()):
        from mri_lra.methods.apcas import SLOW_PATCH_VOXELS

        settings = method.defaults(context).updated(changes)
        if (voxels := settings.patch**2 * settings.patch_depth) > SLOW_PATCH_VOXELS:
            text = f"Patches of {voxels} voxels are very slow to denoise."
            yield Notice.warning("slow-patch", text, "Lower patch or patch_depth.")


def choose_mode(scan: Scan, method: Method[Any], asked: Mode) -> tuple[bool, str]:
    """Whether to use volume mode, and why."""
    slices = scan.volumes.shape[scan.slice_axis]
    if asked != "auto" and slices > 1:
        return asked == "volume", "as requested"
    if not method.has_volume_form:
        return False, f"{method.name} has no volume form"
    obstacle = why_not_volume(scan)
    spacing = scan.spacing[scan.slice_axis]
    return obstacle is None, obstacle or f"{slices} contiguous slices, {spacing:.3g} mm apart"


def why_not_volume(scan: Scan) -> str | None:
    slices, spacing = scan.volumes.shape[scan.slice_axis], scan.spacing[scan.slice_axis]
    if not scan.regular:
        return "the slices are unevenly spaced"
    if slices == 1:
        return "there is one slice"
    if spacing > THICKEST_MM * 1.01:
        return f"the slices are {spacing:.3g} mm apart"
    if scan.slice_thickness and scan.slice_thickness < LEAST_COVERAGE * spacing:
        return f"the {scan.slice_thickness:.3g} mm slices have gaps between them"
    return None
