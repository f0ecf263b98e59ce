"""A first model, from the data alone."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxssm.numerics import check_choice, is_concrete
from jaxssm.numerics.signals import Timeline
from jaxssm.separation import _checks
from jaxssm.separation._electrodes import fit_head
from jaxssm.separation._heart import fit_heart
from jaxssm.separation._intake import Steps, measure_sensors, take_steps
from jaxssm.separation._model import Model
from jaxssm.separation._naming import name_candidates
from jaxssm.separation._seeding import USUAL_SUPPLIES, seed_steady
from jaxssm.separation._settings import Settings
from jaxssm.separation._smooth import no_muscles, without_hum
from jaxssm.separation._spectra import cross_spectra
from jaxssm.separation._steady import Steady
from jaxssm.separation._verdicts import unjudged
from jaxssm.switching.candidates import BANDS, SPIKY, find_candidates, without_lines

SLOWEST = 40  # Hz. Slower data are no EEG, and are modelled as if they were sampled at _NOMINAL.
FIRST_BANDWIDTH = 0.3  # Hz, at which a hum is followed until it has been fitted

_NOMINAL = 100.0


def internal_rate(sfreq: float) -> float:
    return float(sfreq) if sfreq >= SLOWEST else _NOMINAL


def initialize(
    y: Float[ArrayLike, "steps channels"],
    sfreq: float,
    places: Float[ArrayLike, "channels *pair 3"] | None = None,
    mask: Bool[ArrayLike, " steps"] | Bool[ArrayLike, "steps channels"] | None = None,
    *,
    settings: Settings | None = None,
    types: Int[ArrayLike, " channels"] | None = None,
    references: Mapping[str, ArrayLike] | None = None,
    line_freq: float | Sequence[float] = USUAL_SUPPLIES,
    switching: bool = True,
    background: Literal["aperiodic", "colored", "white"] = "aperiodic",
    noise: Literal["full", "diagonal"] = "full",
) -> Model:
    """Find and name the sources that come and go, and seed more steady ones than are needed.

    Args:
        y: the raw data, in any unit.
        sfreq: the sampling rate in Hz. It sets shapes, so it cannot be traced.
        places: each electrode's position to the right, front and top, as MNE has it; NaN if it is
            not known. They help to tell artefacts from the brain, and to repair bad channels. For a
            bipolar montage, give both electrodes of each channel, as (channels, 2, 3).
        mask: True where observed. The other entries may hold anything. After a gap of 0.1 s or
            more the data start afresh, so epochs can be laid end to end with such gaps.
        settings: the priors and thresholds.
        types: a number for each channel's type, such as magnetometer, if they are not all alike.
            A channel is compared with those of its own type, and repaired from them.
        references: "eog", "ecg" or "motion" channels, each as (steps, channels). They help to name
            the sources, and are never needed.
        line_freq: the frequencies that the mains may have, in Hz. The data choose among them.
        switching: whether to have slots for eyes, muscle, heart and transients. Under 40 Hz there
            are none.
        background: with "aperiodic", each direction has a smooth spectrum of its own. "colored"
            gives them all one, and "white" a flat one, as in Chiappa and Barber (2007).
        noise: with "diagonal", the background's directions are the channels.

    Returns:
        The model, for `fit` to start from.

    Raises:
        ValueError: if a shape or an option is wrong, y holds NaN that is not masked, or a
            derivative by y is asked for.

    Examples:
        >>> from jaxssm import separation, simulate
        >>> y = simulate.eeg(seconds=20, channels=4, blinks=20).data.T
        >>> model = separation.fit(separation.initialize(y, 250), y).params
        >>> sorted({separation.KINDS[kind] for kind in model.kinds if kind >= 0})
        ['drift', 'eye', 'mains', 'rhythm']
        >>> separation.clean(model, y).shape
        (5000, 4)
    """
    if not (is_concrete(sfreq) and np.ndim(sfreq) == 0 and 0 < sfreq < math.inf):
        raise ValueError(f"sfreq must be a positive rate in Hz that is not traced, got {sfreq}.")
    check_choice("background", background, ("aperiodic", "colored", "white"))
    check_choice("noise", noise, ("full", "diagonal"))
    data, seen = _checks.as_recording(y, mask)
    data, places = _checks.as_constant(data), _checks.as_places(places, data)
    types = _checks.as_types(types, data)
    settings = _checks.in_dtype(Settings() if settings is None else settings, data.dtype)
    fixed = settings if is_concrete(settings) else jax.lax.stop_gradient(settings)
    rate = internal_rate(sfreq)
    supplies = tuple(map(float, np.atleast_1d(line_freq))) if rate == sfreq else ()
    time = Timeline.of(rate, len(data))
    helpers = _checks.reference_spectra(references, data, time)

    sensors = measure_sensors(data, seen, rate)
    steps = take_steps(sensors, data, seen, rate)

    def seeded(steps: Steps) -> Steady:
        spectra = cross_spectra(steps, rate, supplies)
        return seed_steady(spectra, sensors.empty, fixed, rate, supplies, background, noise)

    if not (switching and rate == sfreq):
        steady, none = seeded(steps), (None,) * 4
        return Model(settings, sensors, steady, *none, float(sfreq), None, unjudged(steady))  # type: ignore[call-arg]
    bandwidth = np.array(FIRST_BANDWIDTH, data.dtype)
    spectrum = without_hum(seeded(steps), no_muscles(steps), steps, bandwidth, time)[1]
    both = spectrum, (spectrum := without_lines(spectrum, time))
    head, directions, usual = fit_head(sensors, *both, steps.seen, places, types, fixed, time)
    found, heart = find_candidates(spectrum, steps.seen, time), None
    sensed = head, directions, usual, helpers
    slow, fast, rest = name_candidates(found, spectrum, steps, *sensed, fixed, time)
    if rate >= 2 * BANDS[SPIKY][1]:
        ecg = helpers.get("ecg")
        heart = fit_heart(found, spectrum, steps.present, ecg, fixed.min_confidence, time)
    steady = seeded(rest)
    return Model(settings, sensors, steady, slow, fast, heart, usual, rate, head, unjudged(steady))
