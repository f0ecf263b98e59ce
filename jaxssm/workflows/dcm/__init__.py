"""Dynamic causal models of fMRI: one subject at a time, or a group in clusters."""

from jaxssm.workflows.dcm._cluster import cluster_dcm
from jaxssm.workflows.dcm._events import dcm_from_events
from jaxssm.workflows.dcm._fit import compare_dcm, fit_dcm
from jaxssm.workflows.dcm._from_files import run_clustering, run_fits
from jaxssm.workflows.dcm._result import DCMClusters, DCMFit
from jaxssm.workflows.dcm._spm import read_dcm

__all__ = [
    "DCMClusters",
    "DCMFit",
    "cluster_dcm",
    "compare_dcm",
    "dcm_from_events",
    "fit_dcm",
    "read_dcm",
]
