"""Chiappa and Barber's factorial state-space model, fitted to the time series."""

from jaxssm.workflows.decomposition.families.linear._family import Linear
