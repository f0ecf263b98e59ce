"""What the models see of an epoch."""

from jaxssm.classify.features._contrasts import Contrasts, Prior, Reference
from jaxssm.classify.features._levelling import Leveller, thin
from jaxssm.classify.features._scaling import Scaler
from jaxssm.classify.features._spectra import SlidingSpectra
