"""Differentiable state-space inference for biosignals.

The names here are the workflows, and what all fits share. They load on first use, so that
importing a core package such as `jaxssm.lgssm` brings in neither MNE nor matplotlib.
"""

import importlib
import importlib.metadata
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxssm._load import load
    from jaxssm.dcm import DCMStudy
    from jaxssm.factorial import Source
    from jaxssm.numerics import Fit, Status, map_subjects, tune
    from jaxssm.workflows.beats import BCGComponents, Beats, detect_beats, separate_bcg
    from jaxssm.workflows.cohort import Failure, decompose_many
    from jaxssm.workflows.dcm import (
        DCMClusters,
        DCMFit,
        cluster_dcm,
        compare_dcm,
        dcm_from_events,
        fit_dcm,
        read_dcm,
    )
    from jaxssm.workflows.decomposition import Decomposition, LiveCleaner, clean, decompose
    from jaxssm.workflows.spindles import (
        LatticeClassifier,
        SpindleDetector,
        detect_spindles,
        to_annotations,
    )

__all__ = [
    "BCGComponents",
    "Beats",
    "DCMClusters",
    "DCMFit",
    "DCMStudy",
    "Decomposition",
    "Failure",
    "Fit",
    "LatticeClassifier",
    "LiveCleaner",
    "Source",
    "SpindleDetector",
    "Status",
    "clean",
    "cluster_dcm",
    "compare_dcm",
    "dcm_from_events",
    "decompose",
    "decompose_many",
    "detect_beats",
    "detect_spindles",
    "fit_dcm",
    "load",
    "map_subjects",
    "read_dcm",
    "separate_bcg",
    "to_annotations",
    "tune",
]
__version__ = importlib.metadata.version("jaxssm")

_HOMES = {
    "Decomposition": "workflows.decomposition",
    "LiveCleaner": "workflows.decomposition",
    "Source": "factorial",
    "Fit": "numerics",
    "Status": "numerics",
    "clean": "workflows.decomposition",
    "decompose": "workflows.decomposition",
    "SpindleDetector": "workflows.spindles",
    "detect_spindles": "workflows.spindles",
    "LatticeClassifier": "workflows.spindles",
    "to_annotations": "workflows.spindles",
    "BCGComponents": "workflows.beats",
    "Beats": "workflows.beats",
    "detect_beats": "workflows.beats",
    "separate_bcg": "workflows.beats",
    "DCMStudy": "dcm",
    "DCMClusters": "workflows.dcm",
    "DCMFit": "workflows.dcm",
    "cluster_dcm": "workflows.dcm",
    "compare_dcm": "workflows.dcm",
    "dcm_from_events": "workflows.dcm",
    "fit_dcm": "workflows.dcm",
    "read_dcm": "workflows.dcm",
    "load": "_load",
    "Failure": "workflows.cohort",
    "decompose_many": "workflows.cohort",
    "map_subjects": "numerics",
    "tune": "numerics",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxssm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxssm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
