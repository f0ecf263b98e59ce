"""From samples to windows, and what is measured in them."""

from jaxssm.workflows.spindles.features._lattice import lattice_features
from jaxssm.workflows.spindles.features._measures import Measures, measure
from jaxssm.workflows.spindles.features._pieces import Labelled, padded, rounded_up, to_pieces
from jaxssm.workflows.spindles.features._prepared import Prepared, prepare
from jaxssm.workflows.spindles.features._windows import Windows
