"""Differentiable state-space inference for biosignals.

The names here are the workflows, and what all fits share. They load on first use, so that
importing a core package such as `jaxssm.lgssm` brings in neither MNE nor matplotlib.
"""

import importlib.metadata

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = importlib.metadata.version("jaxssm")
