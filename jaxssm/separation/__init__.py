"""The model that decomposes and cleans raw EEG or MEG, from samples to clean data, in pure JAX.

    start = separation.initialize(y, sfreq=250)
    model = separation.fit(start, y).params
    cleaned = separation.clean(model, y)

Each function works under `jit` and `vmap`. The names outside `__all__` serve the rest of jaxssm
and may change.
"""

from jaxssm.numerics.signals import Timeline
from jaxssm.separation._arrays import from_arrays, of_oscillators, to_arrays, with_switching
from jaxssm.separation._bursts import Bursts
from jaxssm.separation._clean import Estimates, clean, estimate, separate
from jaxssm.separation._electrodes import FEWEST_TO_REPAIR, noise_by_place
from jaxssm.separation._fast import count_bands
from jaxssm.separation._fit import TOLERANCE, bound, fit
from jaxssm.separation._head import Head, band_gains
from jaxssm.separation._heart import HEART_LEAD, Heart
from jaxssm.separation._intake import HUM_PERIOD
from jaxssm.separation._kinds import GROUPS, KINDS, NOISE, SWITCHING
from jaxssm.separation._model import Model, Sources
from jaxssm.separation._passing import HOP, Expected, expected_in, is_local, noise_in
from jaxssm.separation._rhythms import STRETCHES
from jaxssm.separation._seeding import USUAL_SUPPLIES
from jaxssm.separation._settings import Settings
from jaxssm.separation._sharing import adopt, candidates, common, share
from jaxssm.separation._smooth import burst_spectra
from jaxssm.separation._start import SLOWEST, initialize, internal_rate
from jaxssm.separation._steady import autoregression, curves, density, seen_through
from jaxssm.separation._verdicts import NAMES, Verdicts, alike, best_filters, closure, plain_kinds

__all__ = [
    "KINDS",
    "Model",
    "Settings",
    "Sources",
    "bound",
    "clean",
    "fit",
    "initialize",
    "separate",
    "share",
]
