"""Denoise folders and files of scans into a mirrored tree."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Unpack

from mri_lra.api.config import configurable
from mri_lra.cohort.execution import Scheduler, execute
from mri_lra.cohort.outliers import with_outliers
from mri_lra.cohort.planning import list_inputs, plan_batch
from mri_lra.cohort.results import CohortResult
from mri_lra.cohort.summary import require_summary_writable, write_summary
from mri_lra.cohort.task import checked_settings
from mri_lra.core.announcing import announce
from mri_lra.core.notice import Notice
from mri_lra.core.progress import Progress
from mri_lra.errors import InputError
from mri_lra.io import StrPath
from mri_lra.io.contents import Selectors
from mri_lra.options import Keywords


@configurable
def run_batch(
    inputs: StrPath | Iterable[StrPath],
    output: StrPath,
    *,
    series: Selectors = None,
    keep_dtype: bool = False,
    reports: bool = True,
    noise_maps: bool = False,
    dry_run: bool = False,
    force: bool = False,
    scheduler: Scheduler = None,
    config: StrPath | None = None,
    progress: Progress | None = None,
    **options: Unpack[Keywords],
) -> CohortResult:
    """Denoise every scan in `inputs`, each with its own noise estimate, and summarise them.

    A scan that fails does not stop the others, and raises nothing: see the result's `failed`.
    Scans that an earlier run completed from the same content and settings are not redone.

    Parameters
    ----------
    inputs
        Files and folders of DICOM, zips of DICOM, NIfTI, NRRD, MetaImage and MGZ, in any mix.
    output
        The folder for the mirrored tree, ``reports/``, ``summary.csv``, ``summary.json`` and
        ``cohort.html``.
    series
        One or more series numbers, or parts of a description or file name. Default: all.
    keep_dtype
        Write volumes in their stored type and scaling, instead of float32.
    reports
        Write a quality report for each scan. Its SNR is measured either way.
    noise_maps
        Write each stack's noise SD, from the model that was used, under ``noise_maps/``.
    dry_run
        Write nothing; the scans that would be denoised have the status ``"pending"``.
    force
        Redo every scan, and replace files that are in the way. An input is never replaced.
    scheduler
        A ``distributed.Client``, or the address of a Dask scheduler. Default: this process.
    config
        A TOML file whose ``[denoise]`` table gives the keywords that the call leaves out.
    progress
        Called as ``progress(done, total)`` after each scan. An exception in it cancels the run.
    **options
        The method and noise options of `mri_lra.denoise`. A noise map or model must be a file.

    Raises
    ------
    InputError
        If there is no scan in `inputs`.
    OutputError
        If `output` or the summary cannot be written.
    OptionError
        If an option has a wrong value.

    Examples
    --------
    >>> import mri_lra, numpy as np
    >>> _ = mri_lra.write(np.random.default_rng(0).normal(0, 10, (48, 48)), "scans/a.nii")
    >>> result = run_batch("scans", "cohort", reports=False, dry_run=True)
    >>> [(scan.name, scan.status) for scan in result.scans]
    [('a.nii', 'pending')]
    """
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    settings = checked_settings(
        output, options, series, keep_dtype, reports, force, dry_run, noise_maps
    )
    folder = settings.output
    listing = list_inputs(paths, folder)
    require_summary_writable(folder, force)
    count = sum(map(len, listing.folders.values()))
    announce(Notice.note("progress", f"Reading the headers of {count} files."))
    tasks, ignored = plan_batch(listing, folder)
    if not tasks:
        raise InputError(
            f"{paths[0]}: no scan was found{' in any input' if len(paths) > 1 else ''}. "
            "Give DICOM, NIfTI, NRRD, MetaImage or MGZ files, or folders that hold them."
        )
    scans = with_outliers(execute(tasks, settings, scheduler, progress))
    result = CohortResult(scans=scans, ignored=tuple((file.name, file.reason) for file in ignored))
    return result if dry_run else write_summary(result, folder, force)
