"""What the models see of an epoch."""

from jaxssm.classify.features._bands import span_of, split
from jaxssm.classify.features._contrasts import Contrasts, Prior, Reference
from jaxssm.classify.features._hierarchy import fit_population
from jaxssm.classify.features._levelling import Leveller, Scaler, thin
from jaxssm.classify.features._spectra import SlidingSpectra
