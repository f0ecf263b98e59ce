"""Breathing and heartbeats from a ballistocardiogram."""

from jaxssm.workflows.beats._detect import detect_beats
from jaxssm.workflows.beats._job import OUTPUTS as OUTPUTS
from jaxssm.workflows.beats._job import run as run
from jaxssm.workflows.beats._result import BCGComponents, Beats
from jaxssm.workflows.beats._separate import separate_bcg

__all__ = ["BCGComponents", "Beats", "detect_beats", "separate_bcg"]
