"""How a recording is cut up and described."""

from dataclasses import dataclass

WINDOW = 0.625  # seconds
SHORTEST = 0.5  # the least duration of a spindle, in seconds
STRONG = 4  # times the band's median power, above which the seed rule sees a spindle
FLOOR = 0.3  # of the chain's median probability in labelled spindles; a burst is a run above it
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
        marking: the prior means of the slope on each piece of a burst's evidence, and of a scorer's
            strictness. By default the odds of a mark go in proportion to each ratio; in the chapter
            they are the hidden chain's own.
    """

    sfreq: float
    phases: int
    adapted: bool
    states: int
    marking: tuple[tuple[float, ...], float]


SETTINGS = {
    "default": Setting(51.2, phases=8, adapted=True, states=4, marking=((1, 1, 1, 1, 1, 0), 1.25)),
    "chapter": Setting(102.4, phases=1, adapted=False, states=10, marking=((0, 0, 0, 0, 0, 1), 0)),
}
