"""What both workflows check, before and after a fit."""

import os

import numpy as np

from jaxssm.dcm import DCMStudy
from jaxssm.numerics import Status, warn
from jaxssm.workflows.dcm._spm import read_dcm

_FAINT = 0.1  # percent


def as_study(study: DCMStudy | str | os.PathLike[str]) -> DCMStudy:
    if isinstance(study, str | os.PathLike):
        study = read_dcm(study)
    if not isinstance(study, DCMStudy):
        raise ValueError(f"Give a DCMStudy or the path of a DCM.mat, not a {type(study).__name__}.")
    if (size := np.ptp(study.y, axis=0).max()) < _FAINT:
        warn(
            f"The signal of {study.name or 'the study'} has a range of only {size:.2g}. The priors "
            "take it as percent signal change: rescale it."
        )
    return study


def check_status(status: Status, name: str) -> None:
    if status == Status.NON_FINITE:
        raise FloatingPointError(
            f"The model of {name} explodes at its starting point. Check that the inputs are of "
            "order 1, and the signal in percent."
        )
    if status != Status.CONVERGED:
        warn(f"In {name}: {status.message}")
