"""Denoise many scans: folders of them or a BIDS dataset, on this machine or on Dask."""

from mri_lra.cohort.batch import run_batch
from mri_lra.cohort.bids.app import run_bids, summarise_bids
from mri_lra.cohort.results import CohortResult, ScanResult

__all__ = ["CohortResult", "ScanResult", "run_batch", "run_bids", "summarise_bids"]
