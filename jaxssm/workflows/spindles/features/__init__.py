"""From samples to windows, and what is measured in them."""

from jaxssm.workflows.spindles.features._lattice import lattice_features
from jaxssm.workflows.spindles.features._prepared import Prepared, prepare
from jaxssm.workflows.spindles.features._windows import Measures, Windows, measure
