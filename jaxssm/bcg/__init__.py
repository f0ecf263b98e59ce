"""Ballistocardiograms: nonlinear noise reduction, a model of beats and waveform, its sampler."""

from jaxssm.bcg._fourier import FourierLikelihood
from jaxssm.bcg._lpnr import lpnr
from jaxssm.bcg._online import OnlineLPNR
from jaxssm.bcg._ppca import PPCAMixture, fit_ppca_mixture
from jaxssm.bcg._process import WaveformProcess
from jaxssm.bcg._renewal import Renewal
from jaxssm.bcg._sample import BeatDraws, sample_beats
from jaxssm.bcg._start import BeatEstimate, estimate_beats
from jaxssm.bcg._template import IntervalScores, Template

__all__ = [
    "BeatDraws",
    "BeatEstimate",
    "FourierLikelihood",
    "IntervalScores",
    "OnlineLPNR",
    "PPCAMixture",
    "Renewal",
    "Template",
    "WaveformProcess",
    "estimate_beats",
    "fit_ppca_mixture",
    "lpnr",
    "sample_beats",
]
