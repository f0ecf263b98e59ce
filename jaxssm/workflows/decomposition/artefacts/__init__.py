"""The sources that come and go: eyes, muscle, heart and transients."""

from jaxssm.workflows.decomposition.artefacts._bursts import WINDOW
from jaxssm.workflows.decomposition.artefacts._fit import (
    FoundArtefacts,
    artefact_rate,
    fit_artefacts,
    no_artefacts,
)
from jaxssm.workflows.decomposition.artefacts._model import UNREPAIRED, Artefacts, Separated
