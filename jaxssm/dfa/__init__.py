"""Dynamical factor analysis: factors with nonlinear dynamics, learnt by variational Bayes.

    start = dfa.initialize(y, [(8, 12), (19, 21)], sfreq=200)
    found = dfa.fit(start, y)
    factors = found.params.factors

The names outside `__all__` serve the rest of jaxssm and may change.
"""

from jaxssm.dfa._arrays import from_arrays, to_arrays
from jaxssm.dfa._fit import bound, fit, fit_switching, infer
from jaxssm.dfa._forecast import forecast
from jaxssm.dfa._model import DFA
from jaxssm.dfa._start import initialize

__all__ = ["DFA", "bound", "fit", "fit_switching", "forecast", "infer", "initialize"]
