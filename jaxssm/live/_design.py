"""A `separation.Model` as causal filters. They have its background, patterns and ladders."""

from collections.abc import Collection

import numpy as np
import scipy
from threadpoolctl import threadpool_limits

from jaxssm import separation
from jaxssm.live._bursts import design_bursts
from jaxssm.live._heart import design_heart
from jaxssm.live._intake import design_intake
from jaxssm.live._oscillators import design_oscillators
from jaxssm.live._passing import design_passing
from jaxssm.live._spectra import grid
from jaxssm.live._step import LiveModel

_USUAL_BURST = 4  # its level on the ladder


@threadpool_limits.wrap(limits=1, user_api="blas")
def design(
    model: separation.Model,
    removed: np.ndarray,
    rhythms: np.ndarray,
    sfreq: float,
    delay: int,
    noises: Collection[str] = (),
) -> LiveModel:
    """For samples at `sfreq`, which may be faster than the model's, with `delay` in samples.

    `removed` is True for each slot to take out, and `rhythms` are combinations of the slots.
    `noises` are the kinds of noise without a slot that are taken out too.
    """
    steady, (scale, _, empty) = model._steady, model._sensors
    slower, faster, nodes = model.sfreq / steady.sfreq, sfreq / model.sfreq, steady.bins.hertz
    frequencies, used = grid(sfreq), np.flatnonzero(steady.active)
    inner = np.minimum(frequencies / slower, steady.sfreq / 2)

    def passed(hertz: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(hertz, nodes, steady.response))

    spectra = faster * (steady.background_at(inner).T * passed(inner) + steady.floor[:, None])
    peaks, widths = np.array([steady.frequencies, steady.widths])[:, used]
    sizes, spread = np.sqrt(passed(peaks)), np.linalg.inv(steady.unmixing)
    mixing, groups = spread @ steady.patterns[:, used] * sizes, steady.groups[used]
    hums, drifts = groups == 0, groups == 2
    lines = slower * peaks, slower * widths, hums, mixing
    followed = rhythms[:, used] * sizes
    oscillators = design_oscillators(*lines, np.array(steady.unmixing), spectra, followed, sfreq)
    # To a burst, the rhythms and drifts are part of the background.
    shapes = separation.density(inner, peaks[~hums], widths[~hums], steady.sfreq, np)
    parts = np.hstack([spread, mixing[:, ~hums]])
    powers = np.vstack([spectra, faster * shapes.T])
    step_gains = 4 * np.sin(np.pi * frequencies / sfreq) ** 2
    steps = parts**2 @ np.mean(powers * step_gains, axis=1)
    directions = _uncorrelated(parts, powers, frequencies)
    band = (frequencies > 0.1) & (frequencies < 8)
    cov = parts * powers[:, band].mean(axis=1) @ parts.T

    passing = None
    if noises and model._head and len(scale) > separation.FEWEST_TO_REPAIR:
        passing = design_passing(model, sfreq, delay, "transient" not in noises)

    bursts, chosen, sudden = None, np.zeros(0, int), np.zeros((len(scale), 0))
    loud = 0 * steps
    if model._slow and model._fast:
        kinds = np.append(model._slow.kinds, model._fast.kinds)
        chosen, slow = np.flatnonzero(kinds >= 0), np.arange(len(kinds)) < len(model._slow.kinds)
        sudden = np.hstack([model._slow.patterns, model._fast.patterns])[:, chosen]
    if len(chosen):
        power = faster * np.asarray(separation.burst_spectra(model))[:, chosen]
        power = np.exp(np.apply_along_axis(lambda x: np.interp(inner, nodes, x), 0, np.log(power)))
        weights = np.where(slow, model.settings.slow_weight, model.settings.fast_weight)[chosen]
        sources = sudden, np.moveaxis(power, 0, 2), slow[chosen], weights
        cov += sudden * power[band, :, -2].mean(axis=0) @ sudden.T
        loud = sudden**2 @ np.mean(power[..., _USUAL_BURST].T * step_gains, axis=1)
        noise = (directions @ parts) ** 2 @ powers
        ahead = delay - (passing.lead if passing else 0)
        bursts = design_bursts(directions - directions @ empty, noise, *sources, sfreq, ahead)

    # What is too slow for the filters goes to the drifts, as it does offline.
    weights, white = np.zeros(mixing.T.shape), steady.unmixing / np.sqrt(spectra[:, :1])
    weights[drifts] = np.linalg.pinv(white @ mixing[:, drifts], 1e-3) @ white
    lost = mixing * removed[used]
    gone = np.hstack([lost @ weights, lost, sudden * removed[len(steady.active) + chosen]])
    intake, heart = design_intake(cov, np.sqrt(steps), np.sqrt(loud), sfreq, bool(passing)), None
    if model._heart and (beating := removed[-len(model._heart.kinds) :]).any():
        heart = design_heart(model._heart, beating, model.sfreq, sfreq, delay)
    fields: tuple = scale, intake, oscillators, mixing * hums, bursts, sudden, gone, delay
    fields += model._head.noise if "electrode" in noises and model._head else None, heart, passing
    return LiveModel(*fields)


def _uncorrelated(patterns: np.ndarray, powers: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    """Directions in which independent sources are uncorrelated at low and at high frequencies."""
    bands = (hertz > 1.5) & (hertz < 8), (hertz > min(20, hertz[-1] / 2)) & (hertz < 45)
    covs = (patterns * powers[:, band].mean(axis=1) @ patterns.T for band in bands)
    return scipy.linalg.eigh(*covs)[1].T
