import numpy as np


def eeg(samples, channels=4, seed=0):
    """In µV, with two decimals."""
    return np.round(np.random.default_rng(seed).normal(0, 20, (samples, channels)), 2)


def names_of(raw, kind):
    return [
        name for name, own in zip(raw.ch_names, raw.get_channel_types(), strict=True) if own == kind
    ]


def marks_of(raw):
    """Each annotation's sample and text."""
    samples = np.rint((raw.annotations.onset - raw.first_time) * raw.info["sfreq"]).astype(int)
    return sorted(zip(samples.tolist(), raw.annotations.description.tolist(), strict=True))


def pause_at(sample):
    return [(sample, "BAD boundary"), (sample, "EDGE boundary")]
