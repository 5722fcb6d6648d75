"""Denoise folders of scans or a BIDS dataset, or measure a study, on this machine or on Dask."""

from mri_lra.cohort.batch import run_batch
from mri_lra.cohort.bids.app import run_bids, summarise_bids
from mri_lra.cohort.results import CohortResult, ScanResult
from mri_lra.cohort.study.results import StudyResult
from mri_lra.cohort.study.run import run_study

__all__ = [
    "CohortResult",
    "ScanResult",
    "StudyResult",
    "run_batch",
    "run_bids",
    "run_study",
    "summarise_bids",
]
