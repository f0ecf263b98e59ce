"""Results of formats 1 and 2. Each keeps the smoother that it had, so it removes what it did."""

from jaxssm.workflows.legacy._artefacts import Artefacts
from jaxssm.workflows.legacy._formats import migrated, with_artefacts
