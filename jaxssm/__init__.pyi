# `lazy_loader` reads these imports at run time, as type checkers and the manual do.
from ._load import load
from .dcm import DCMStudy
from .factorial import Source
from .numerics import Fit, JaxssmWarning, Status, map_subjects, trainable, tune
from .workflows.beats import BCGComponents, Beats, detect_beats, separate_bcg
from .workflows.cohort import Failure, decompose_many
from .workflows.dcm import (
    DCMClusters,
    DCMFit,
    cluster_dcm,
    compare_dcm,
    dcm_from_events,
    fit_dcm,
    read_dcm,
)
from .workflows.decomposition import Decomposition, LiveCleaner, clean, decompose
from .workflows.spindles import LatticeClassifier, SpindleDetector, detect_spindles, to_annotations

__all__ = [
    "BCGComponents",
    "Beats",
    "DCMClusters",
    "DCMFit",
    "DCMStudy",
    "Decomposition",
    "Failure",
    "Fit",
    "JaxssmWarning",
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
    "trainable",
    "tune",
]
__version__: str
