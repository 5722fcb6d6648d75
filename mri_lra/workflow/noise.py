"""The operation that estimates noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mri_lra.api.inputs import Request
from mri_lra.api.plan import Plan
from mri_lra.core.outcome import refusal
from mri_lra.core.scan import Scan
from mri_lra.core.threads import thread_count
from mri_lra.denoising.family import join, model_of
from mri_lra.errors import InputError, warn
from mri_lra.grouping.families import contrasts_with
from mri_lra.io import StrPath
from mri_lra.io.contents import Group, Selectors, Stack
from mri_lra.io.formats.volume import files_written
from mri_lra.io.output.sinks import require_grid, stage_like
from mri_lra.io.output.transaction import Output, Staging
from mri_lra.noise.estimation.estimate import estimate
from mri_lra.noise.estimation.noise_volumes import count_noise_volumes
from mri_lra.noise.model import NoiseModel
from mri_lra.noise.storage import save_model
from mri_lra.workflow.run import Operation, Run

# A stack's noise model, and the stack with its sigma map in place of its voxels.
Estimate = tuple[NoiseModel, Scan]


@dataclass
class NoiseOperation(Operation[Estimate]):
    """Estimates each stack's noise. The maps and models of all stacks are written together."""

    plan: Plan
    request: Request
    map_path: Path | None = None
    model_path: Path | None = None

    def files(self) -> list[Path]:
        maps = [file for path in self._places(self.map_path) for file in files_written(path)]
        return maps + self._places(self.model_path)

    def apply(self, group: Group, output: Output) -> list[Estimate]:
        found: dict[Stack, Estimate] = {}
        for stack in group.stacks:
            if self.map_path:
                require_grid(stack)
            if stack not in found:
                found |= self._with_relatives(stack, group)
        return [found[stack] for stack in group.stacks]

    def _with_relatives(self, stack: Stack, group: Group) -> dict[Stack, Estimate]:
        """Related stacks share one model, as they do when they are denoised."""
        options = self.request.options
        apart = options.volumes == "separate" or isinstance(options.noise, NoiseModel)
        family = [one.parts[0] for one in contrasts_with(stack, () if apart else group.stacks, ())]
        scans = [one.load() for one in family]
        doubts = tuple(dict.fromkeys(doubt for scan in scans for doubt in scan.warnings))
        shared = estimate_scan(replace(join(scans), warnings=doubts), self.request, len(scans))
        return {
            one: _with_map(model_of(shared, index, len(scans)), scan)
            for index, (one, scan) in enumerate(zip(family, scans, strict=True))
        }

    def finish(self, results: Sequence[Estimate], staging: Staging) -> None:
        for path, (_, levels) in zip(self._places(self.map_path), results, strict=False):
            stage_like(levels, levels.data, path, staging)
        for path, (model, _) in zip(self._places(self.model_path), results, strict=False):
            save_model(model, staging.path(path))

    def _places(self, path: Path | None) -> list[Path]:
        return [self.plan.place(path, stack.name) for stack in self.plan.stacks] if path else []


def _with_map(model: NoiseModel, scan: Scan) -> Estimate:
    one_volume = model.sigma_map.size == scan.data.size
    levels = model.sigma_map.reshape(scan.data.shape) if one_volume else model.sigma_map
    return model, replace(scan, data=levels)


def survey_noise(
    source: StrPath,
    map_path: Path | None,
    model_path: Path | None,
    series: Selectors,
    force: bool,
    **keywords: Any,
) -> Run[Estimate]:
    """The work behind ``mri-lra noise``. The run that it returns has been executed."""
    request = Request(keywords)
    plan = request.plan(source, series=series, measuring=True)
    plan.require_work("no image with MR noise")
    run = Run(plan, NoiseOperation(plan, request, map_path, model_path), request.paths, force)
    run.execute()
    return run


def estimate_scan(scan: Scan, request: Request, echoes: int = 1) -> NoiseModel:
    if refused := refusal(scan, measuring=True):
        raise InputError(
            f"{scan.name}: no image with MR noise ({refused.reason}). Give a magnitude image."
        )
    options = request.options_for(scan)
    if options.slice_axis is not None:
        scan = replace(scan, slice_axis=options.slice_axis)
    for doubt in scan.warnings:
        warn(f"{scan.name}: {doubt}", stacklevel=4)
    if scan.already_denoised:
        warn(f"{scan.name}: mri-lra has denoised it, so this is not the scanner's noise.", 4)
    model = estimate(
        scan, options, thread_count(options.threads), count_noise_volumes(scan, echoes)
    )
    for message in (doubt.message for doubt in model.doubts):
        warn(f"{scan.name}: {message}", stacklevel=4)
    return model
