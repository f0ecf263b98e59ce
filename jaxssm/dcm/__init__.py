"""Dynamic causal models of fMRI: prediction, and variational Laplace.

The names outside `__all__`, such as those of embedded clustering, serve the rest of jaxssm and may
change.
"""

from jaxssm.dcm._ascent import fit_group as fit_group
from jaxssm.dcm._ascent import refine_group as refine_group
from jaxssm.dcm._design import Design
from jaxssm.dcm._design import Integrator as Integrator
from jaxssm.dcm._design import pad_design as pad_design
from jaxssm.dcm._group import Group as Group
from jaxssm.dcm._group import GroupState as GroupState
from jaxssm.dcm._integrate import predict
from jaxssm.dcm._laplace import Posterior, fit, free_energy
from jaxssm.dcm._laplace import Scheme as Scheme
from jaxssm.dcm._mixture import Population as Population
from jaxssm.dcm._model import Parameters
from jaxssm.dcm._prior import NOISE as NOISE
from jaxssm.dcm._prior import Prior
from jaxssm.dcm._restart import regroup as regroup
from jaxssm.dcm._study import DCMStudy as DCMStudy
from jaxssm.dcm._study import without_confounds as without_confounds
from jaxssm.dcm._subject import Subject, stack
from jaxssm.dcm._subject import padded as padded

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
