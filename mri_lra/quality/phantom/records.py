"""QA's result types, under the names that released programs and pickles know."""

from mri_lra.phantom.measures import Measure
from mri_lra.phantom.reading import Reading
from mri_lra.phantom.records import LeftOut, LimitCheck, QaResult, QaScan
from mri_lra.phantom.status import Verdict

__all__ = ["LeftOut", "LimitCheck", "Measure", "QaResult", "QaScan", "Reading", "Verdict"]
