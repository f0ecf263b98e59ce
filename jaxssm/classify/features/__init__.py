"""What the models see of an epoch."""

from jaxssm.classify.features._contrasts import Contrasts, Prior, Reference
from jaxssm.classify.features._levelling import Leveller, Scaler, thin
from jaxssm.classify.features._spectra import SlidingSpectra
