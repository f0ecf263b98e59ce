"""Decomposing many recordings."""

from jaxssm.workflows.cohort._batches import Failure
from jaxssm.workflows.cohort._folders import decompose_files
from jaxssm.workflows.cohort._listing import find_recordings
from jaxssm.workflows.cohort._many import decompose_many

__all__ = ["Failure", "decompose_many"]
