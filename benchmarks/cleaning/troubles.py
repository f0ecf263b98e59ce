"""Simulated troubles and brain events, to add to a minute of real EEG.

Each takes the channels' `Info` and a generator, and gives (channels, times) in units of the EEG's
own size.
"""

import mne
import numpy as np
import scipy.signal

from benchmarks.cleaning.cases import SFREQ, band_pass
from jaxssm.io import electrode_places

SECONDS = np.arange(60 * SFREQ) / SFREQ


def noise(rng, rows, band=None):
    """Of unit size at 1 to 45 Hz. Without a band, its spectrum falls as an electrode's does."""
    white = rng.standard_normal((rows, len(SECONDS)))
    x = band_pass(white, *band) if band else scipy.signal.lfilter([1, -0.6], [1, -0.97], white)
    return x / band_pass(x, 1, 45).std(axis=1, keepdims=True)


def during(start, seconds):
    return np.clip(10 * np.minimum(SECONDS - start, start + seconds - SECONDS), 0, 1)


def onsets(rng, count):
    return np.linspace(2, 56, count, endpoint=False) + rng.uniform(0, 25 / count, count)


def directions(info):
    places = electrode_places(info.ch_names)
    return places / np.linalg.norm(places, axis=1, keepdims=True)


def bad_channels(info, rng):
    count = info["nchan"]
    chosen = rng.permutation(count) < max(round(count / 10), 1)
    return 5 * chosen[:, None] * noise(rng, count)


def loose_contacts(info, rng):
    courses = [8 * during(t, rng.uniform(2, 6)) * noise(rng, 1)[0] for t in onsets(rng, 6)]
    for t in onsets(rng, 12):
        decay = np.exp(-np.abs(SECONDS - t) / rng.uniform(0.1, 0.6)) * (t <= SECONDS)
        courses.append(rng.choice([-15, 15]) * decay)
    return np.eye(info["nchan"])[:, rng.integers(info["nchan"], size=len(courses))] @ courses


def movements(info, rng):
    """Each has three new patterns: a slope over the head, and a part for each electrode."""
    total = 0
    for t in onsets(rng, 8):
        patterns = directions(info) @ rng.normal(size=(3, 3)) + rng.normal(size=(info["nchan"], 3))
        total += patterns @ noise(rng, 3, (0.7, 8)) * during(t, rng.uniform(0.5, 1.5))
    return 2.5 * total


def tension(info, rng):
    """Four muscles that never rest, each under an electrode of the cap's rim."""
    where = directions(info)
    rim = rng.choice(np.argsort(where[:, 2])[: max(len(where) // 2, 4)], 4, replace=False)
    return 2 * np.exp(15 * (where @ where[rim].T - 1)) @ noise(rng, 4, (15, 70))


def dipole(info, under):
    """A radial source at 70% of the radius of MNE's layered sphere."""
    sphere, out = (
        mne.make_sphere_model((0, 0, 0.04), 0.095),
        directions(mne.create_info([under], 1)),
    )
    source = mne.Dipole([0], 0.7 * 0.095 * out + sphere["r0"], [1], out, [1])
    field = mne.make_forward_dipole(source, sphere, info)[0]["sol"]["data"]
    return field / np.abs(field).max()


def waves(times, *parts):
    """A sum of Gaussian bumps at each time. A part has a height, a delay and a width."""
    lags = SECONDS - times[:, None]
    return sum(
        a * np.exp(-(((lags - delay) / width) ** 2) / 2).sum(axis=0) for a, delay, width in parts
    )


def spikes(info, rng):
    return dipole(info, "FT7") * waves(onsets(rng, 15), (-10, 0, 0.015), (-4, 0.16, 0.07))


def k_complexes(info, rng):
    return dipole(info, "Fz") * waves(onsets(rng, 8), (-9, 0, 0.11), (6, 0.35, 0.16))


def gamma_bursts(info, rng):
    on = sum(during(t, 0.8) for t in onsets(rng, 15))
    return dipole(info, "Oz") * on * noise(rng, 1, (30, 70))


TROUBLES = {each.__name__: each for each in (bad_channels, loose_contacts, movements, tension)}
EVENTS = {each.__name__: each for each in (spikes, k_complexes, gamma_bursts)}
