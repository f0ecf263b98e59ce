"""Dynamic causal models of fMRI: prediction, and variational Laplace.

The names outside `__all__`, such as those of embedded clustering, serve the rest of jaxssm and may
change.
"""

from jaxssm.dcm._ascent import fit_group, refine_group
from jaxssm.dcm._design import Design, Integrator, pad_design
from jaxssm.dcm._group import Group, GroupState
from jaxssm.dcm._integrate import predict
from jaxssm.dcm._laplace import Posterior, Scheme, fit, free_energy
from jaxssm.dcm._mixture import Population
from jaxssm.dcm._model import Parameters
from jaxssm.dcm._prior import NOISE, Prior
from jaxssm.dcm._restart import regroup
from jaxssm.dcm._study import DCMStudy, without_confounds
from jaxssm.dcm._subject import Subject, padded, stack

__all__ = [
    "Design",
    "Parameters",
    "Posterior",
    "Prior",
    "Subject",
    "fit",
    "free_energy",
    "predict",
    "stack",
]
