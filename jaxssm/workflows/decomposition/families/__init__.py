"""The models, each of which is fitted to a recording and then finds its sources in any."""

from jaxssm.workflows.decomposition.families._artefact_fit import FoundArtefacts as FoundArtefacts
from jaxssm.workflows.decomposition.families._artefact_fit import artefact_rate as artefact_rate
from jaxssm.workflows.decomposition.families._artefact_fit import fit_artefacts as fit_artefacts
from jaxssm.workflows.decomposition.families._artefact_fit import no_artefacts as no_artefacts
from jaxssm.workflows.decomposition.families._artefacts import UNREPAIRED as UNREPAIRED
from jaxssm.workflows.decomposition.families._artefacts import Artefacts as Artefacts
from jaxssm.workflows.decomposition.families._artefacts import Separated as Separated
from jaxssm.workflows.decomposition.families._bands import FACTOR_MODELS as FACTOR_MODELS
from jaxssm.workflows.decomposition.families._bands import (
    check_factor_options as check_factor_options,
)
from jaxssm.workflows.decomposition.families._bands import count_units as count_units
from jaxssm.workflows.decomposition.families._bursts import WINDOW as WINDOW
from jaxssm.workflows.decomposition.families._factor_background import (
    WhitenedFactorSeparator as WhitenedFactorSeparator,
)
from jaxssm.workflows.decomposition.families._factor_separator import (
    FactorSeparator as FactorSeparator,
)
from jaxssm.workflows.decomposition.families._separator import LinearSeparator as LinearSeparator
from jaxssm.workflows.decomposition.families._separator import Separator as Separator
from jaxssm.workflows.decomposition.families._separator import levels_of as levels_of
from jaxssm.workflows.decomposition.families._spectral_separator import (
    SpectralSeparator as SpectralSeparator,
)
from jaxssm.workflows.decomposition.families._steady import KALMAN_SAMPLES as KALMAN_SAMPLES
from jaxssm.workflows.decomposition.families._steady import fit_series as fit_series
from jaxssm.workflows.decomposition.families._steady import fit_spectra as fit_spectra
from jaxssm.workflows.decomposition.families._steady import (
    fit_whitened_factors as fit_whitened_factors,
)
from jaxssm.workflows.decomposition.families._threads import one_thread as one_thread
from jaxssm.workflows.decomposition.families._work import Claim as Claim
from jaxssm.workflows.decomposition.families._work import Stretch as Stretch
from jaxssm.workflows.decomposition.families._work import Work as Work
from jaxssm.workflows.decomposition.families._work import complete as complete

__all__: list[str] = []
