"""Hidden Markov models: exact inference in a discrete chain, given each step's log-emissions."""

from jaxssm.hmm._inference import filter, log_likelihood, sample_path, smooth, viterbi
from jaxssm.hmm._results import Filtered, Path, Smoothed

__all__ = [
    "Filtered",
    "Path",
    "Smoothed",
    "filter",
    "log_likelihood",
    "sample_path",
    "smooth",
    "viterbi",
]
