"""Ballistocardiograms: nonlinear noise reduction, a model of beats and waveform, its sampler."""

from jaxssm.bcg._fourier import FourierLikelihood
from jaxssm.bcg._lpnr import lpnr
from jaxssm.bcg._model import beat_model
from jaxssm.bcg._online import OnlineLPNR
from jaxssm.bcg._ppca import PPCAMixture, fit_ppca_mixture
from jaxssm.bcg._process import WaveformProcess
from jaxssm.bcg._renewal import Renewal
from jaxssm.bcg._rhythm import Delay, rhythm_model, sample_rhythm
from jaxssm.bcg._sample import BeatDraws, ReversibleJump, sample_beats
from jaxssm.bcg._start import BeatEstimate, estimate_beats
from jaxssm.bcg._template import IntervalScores, Template

__all__ = [
    "BeatDraws",
    "BeatEstimate",
    "Delay",
    "FourierLikelihood",
    "IntervalScores",
    "OnlineLPNR",
    "PPCAMixture",
    "Renewal",
    "ReversibleJump",
    "Template",
    "WaveformProcess",
    "beat_model",
    "estimate_beats",
    "fit_ppca_mixture",
    "lpnr",
    "rhythm_model",
    "sample_beats",
    "sample_rhythm",
]
