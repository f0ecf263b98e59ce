"""Hidden Markov models: exact inference given any log-emissions, and EM for two families."""

from jaxssm.hmm._autoregressive import AutoregressiveHMM
from jaxssm.hmm._fit import fit
from jaxssm.hmm._gaussian import GaussianMixtureHMM
from jaxssm.hmm._inference import filter, log_likelihood, sample_path, smooth, viterbi
from jaxssm.hmm._recursions import Filtered, Path, Smoothed
from jaxssm.hmm._start import initialize

__all__ = [
    "AutoregressiveHMM",
    "Filtered",
    "GaussianMixtureHMM",
    "Path",
    "Smoothed",
    "filter",
    "fit",
    "initialize",
    "log_likelihood",
    "sample_path",
    "smooth",
    "viterbi",
]
