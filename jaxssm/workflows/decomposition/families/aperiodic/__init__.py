"""Oscillators over an aperiodic background, fitted to the cross-spectra."""

from jaxssm.workflows.decomposition.families.aperiodic._family import Aperiodic, fit_spectra
from jaxssm.workflows.decomposition.families.aperiodic._separator import SpectralSeparator
from jaxssm.workflows.decomposition.families.aperiodic._sources import (
    groups_of,
    kinds_of,
    spectral_separator,
)
from jaxssm.workflows.decomposition.families.aperiodic._whittle import Whittle
