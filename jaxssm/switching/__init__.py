"""Sources that come and go, over a coloured background of full rank.

    model = switching.initialize(y, sfreq=250)
    model = switching.fit(model, y).params
    sources = switching.smooth(model, y).means

The names outside `__all__` serve the rest of jaxssm and may change.
"""

from jaxssm.switching._fit import fit
from jaxssm.switching._inference import smooth, update_alone
from jaxssm.switching._model import Posterior, SwitchingModel
from jaxssm.switching._start import (
    FAST_MOVES,
    LADDER,
    SLOW_MOVES,
    SLOW_SECONDS,
    band_pass,
    initialize,
    slow_dynamics,
)

__all__ = ["Posterior", "SwitchingModel", "fit", "initialize", "smooth"]
