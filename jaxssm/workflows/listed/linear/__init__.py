"""The factorial model in time, with white noise."""

from jaxssm.workflows.listed.linear._separator import LinearSeparator
from jaxssm.workflows.listed.linear._sources import fit_linear
