"""How a recording is cut up and described."""

from dataclasses import dataclass

WINDOW = 0.625  # seconds
SHORTEST = 0.5  # the least duration of a spindle, in seconds
ORDER = 3
BROAD_BAND = (4.5, 23.0)  # Hz


@dataclass(frozen=True)
class Setting:
    """What a named setting fixes.

    Attributes:
        sfreq: the rate at which the lattice filter runs.
        phases: how many windows start within the length of one. Every `phases`-th window makes a
            sequence without overlap, which is what the model describes.
        adapted: whether band powers join the features, each recording is scaled to its own
            median and spread, and a sensor's reliability is the same in every state.
        states: the number of hidden states.
    """

    sfreq: float
    phases: int
    adapted: bool
    states: int


SETTINGS = {
    "default": Setting(sfreq=51.2, phases=8, adapted=True, states=4),
    "chapter": Setting(sfreq=102.4, phases=1, adapted=False, states=10),
}
