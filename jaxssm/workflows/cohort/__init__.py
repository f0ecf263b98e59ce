"""Decomposing many recordings."""

from jaxssm.workflows.cohort._folders import decompose_files
from jaxssm.workflows.cohort._listing import find_recordings
from jaxssm.workflows.cohort._many import decompose_many
from jaxssm.workflows.cohort._turns import Failure

__all__ = ["Failure", "decompose_many"]
