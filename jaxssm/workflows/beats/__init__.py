"""Breathing and heartbeats from a ballistocardiogram."""

from jaxssm.workflows.beats._detect import detect_beats
from jaxssm.workflows.beats._from_files import OUTPUTS, run
from jaxssm.workflows.beats._result import BCGComponents, Beats
from jaxssm.workflows.beats._separate import separate_bcg

__all__ = ["BCGComponents", "Beats", "detect_beats", "separate_bcg"]
