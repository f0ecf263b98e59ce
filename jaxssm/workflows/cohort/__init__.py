"""Decomposing and cleaning many recordings."""

from jaxssm.workflows.cohort._cleaning import Cleaning
from jaxssm.workflows.cohort._folders import Decomposing, decompose_files
from jaxssm.workflows.cohort._listing import digest_of, find_recordings
from jaxssm.workflows.cohort._many import decompose_many
from jaxssm.workflows.cohort._outcome import Failure
from jaxssm.workflows.cohort._study import clean_study
from jaxssm.workflows.cohort._workers import Workers

__all__ = ["Failure", "decompose_many"]
