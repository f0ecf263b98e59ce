"""Dynamic causal models of fMRI: prediction, variational Laplace, and embedded clustering."""

from jaxssm.dcm._ascent import fit_group, refine_group
from jaxssm.dcm._design import Design
from jaxssm.dcm._group import Group, GroupState
from jaxssm.dcm._integrate import predict
from jaxssm.dcm._laplace import Posterior, fit, free_energy
from jaxssm.dcm._mixture import Population
from jaxssm.dcm._model import Parameters
from jaxssm.dcm._prior import Prior
from jaxssm.dcm._restart import regroup
from jaxssm.dcm._study import DCMStudy
from jaxssm.dcm._subject import Subject, stack

__all__ = [
    "DCMStudy",
    "Design",
    "Group",
    "GroupState",
    "Parameters",
    "Population",
    "Posterior",
    "Prior",
    "Subject",
    "fit",
    "fit_group",
    "free_energy",
    "predict",
    "refine_group",
    "regroup",
    "stack",
]
