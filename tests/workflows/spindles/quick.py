"""One set of shapes for every test that samples, so that the sampler compiles once."""

from jaxssm.simulate import sleep_eeg
from jaxssm.workflows.spindles._events import event_f1

OPTIONS = {"warmup": 40, "draws": 6}  # what --effort 0.1 gives


def night(sfreq=100, **options):
    return sleep_eeg(300, sfreq, channels=2, **options)


def f1(events, truth):
    return event_f1(events[["onset", "duration"]].to_numpy(), truth)
