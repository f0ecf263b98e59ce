"""Sleep spindles, and other labelled segments, by the lattice filter and its fusion classifier."""

from jaxssm.workflows.spindles._classifier import LatticeClassifier
from jaxssm.workflows.spindles._detector import SpindleDetector, detect_spindles
from jaxssm.workflows.spindles._from_files import run
from jaxssm.workflows.spindles._table import to_annotations

__all__ = ["LatticeClassifier", "SpindleDetector", "detect_spindles", "to_annotations"]
