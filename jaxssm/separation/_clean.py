"""The sources of a recording, and the recording without some of them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxssm.numerics import compiled
from jaxssm.numerics.signals import mean_of
from jaxssm.separation import _checks
from jaxssm.separation._fit import Mask, References, Samples
from jaxssm.separation._intake import take_steps
from jaxssm.separation._kinds import GROUPS, KINDS, NOISE
from jaxssm.separation._model import Model, Sources
from jaxssm.separation._smooth import Switching, find_artefacts, smooth_waves


class Estimates(NamedTuple):
    """Each group of slots, with time last. All but the waves are padded as the timeline is."""

    hums: Array
    waves: Array | None  # the rhythms and drifts, if they were asked for
    switching: Switching | None
    variances: Array | None  # of every slot, along with the waves


def estimate(
    model: Model, y: ArrayLike, mask: Mask, references: References, waves: bool
) -> Estimates:
    """Drifts are measured from zero in y."""
    model, data, seen, time = _checks.checked(model, y, mask)
    steps = take_steps(model._sensors, data, seen, time.sfreq)
    ecg = _checks.reference_spectra(references, data, time, ["ecg"]).get("ecg")
    hums, found = find_artefacts(model, steps, ecg, model.settings.hum_bandwidth, time)
    if not waves:
        return Estimates(hums, None, found, None)
    means, variances = smooth_waves(model, data, seen, steps, hums, found, time)
    return Estimates(hums, means, found, variances)


def separate(
    model: Model, y: Samples, mask: Mask = None, *, references: References = None
) -> Sources:
    """Every slot's time course, given all of y. Drifts are measured from each channel's mean.

    Args:
        model: the parameters.
        y: the raw data, in the units of the fit. They need not be the fitted ones.
        mask: True where observed.
        references: as for `fit`.

    Returns:
        The courses, with their uncertainty and activity. An unused slot has zeros.

    Raises:
        ValueError: if the shapes of the model, y and the mask disagree.
    """
    model, data, seen, time = _checks.checked(model, y, mask)
    found = estimate(model, _centered(data, seen), seen, references, waves=True)
    return _sources(model, found, len(data), time.frame)


def clean(
    model: Model,
    y: Samples,
    mask: Mask = None,
    remove: str | Iterable[str] | Float[ArrayLike, " slots"] = "artefacts",
    *,
    references: References = None,
) -> Float[Array, "steps channels"]:
    """y less some of its sources. What is masked comes back as it was.

    Args:
        model: the parameters.
        y: the raw data, in the units of the fit. They need not be the fitted ones.
        mask: True where observed.
        remove: kinds of source, of which "artefacts" stands for mains, eye, muscle, heart,
            transient and electrode. Or an array with the share of each slot to remove, which leaves
            the noise that has no slot.
        references: as for `fit`.

    Returns:
        The cleaned data. `grad` reaches them from y, the model and its settings.

    Raises:
        ValueError: if a kind is not known, or the shapes of the model, y and the mask disagree.
    """
    model, data, seen, _ = _checks.checked(model, y, mask)
    chosen = remove if isinstance(remove, jax.Array | np.ndarray) else _checks.as_kinds(remove)  # type: ignore[arg-type]
    waves = not (isinstance(chosen, tuple) and {KINDS[n] for n in chosen} <= {*GROUPS["artefacts"]})
    found = estimate(model, _centered(data, seen) if waves else data, seen, references, waves)
    return _without(model, data, seen, found, chosen)


@compiled
def _centered(y: Array, mask: Array) -> Array:
    y = jnp.where(mask, y, 0)
    return y - mean_of(y.T, mask.T.astype(y.dtype))


def _means(model: Model, found: Estimates, steps: int) -> Float[Array, "slots steps"]:
    idle = jnp.zeros((sum(model._steady.counts[1:]), steps), found.hums.dtype)
    rows = [found.hums[:, :steps], idle if found.waves is None else found.waves]
    rows += [] if found.switching is None else [found.switching.means[:, :steps]]
    return jnp.vstack(rows)


@compiled
def _sources(model: Model, found: Estimates, steps: int, frame: int) -> Sources:
    assert found.variances is not None
    activity, unrepaired = jnp.tile(model._steady.active, (steps, 1)), jnp.zeros(steps, bool)
    used = model.kinds >= 0
    if found.switching is not None:
        on, unrepaired = (jnp.repeat(x, frame, axis=-1)[..., :steps] for x in found.switching[1:3])
        activity = jnp.hstack([activity, on.T])
    noise = jnp.zeros((steps, len(model._sensors.scale)), found.hums.dtype)
    if found.switching and found.switching.passing:
        noise = found.switching.passing.means[:, :steps].T * model._sensors.scale
    means = _means(model, found, steps).T * used
    return Sources(means, found.variances, activity * used, unrepaired, noise)


@compiled
def _without(model: Model, y: Array, mask: Array, found: Estimates, chosen: Any) -> Array:
    kinds = [KINDS[n] for n in chosen] if isinstance(chosen, tuple) else []
    if isinstance(chosen, tuple):
        chosen = jnp.isin(model.kinds, np.array(chosen, int))
    if chosen.shape != model.kinds.shape:
        raise ValueError(
            f"remove must have one entry for each of {len(model.kinds)} slots, got {chosen.shape}."
        )
    gone = model.mixing * chosen.astype(y.dtype) @ _means(model, found, len(y))
    scale = model._sensors.scale[:, None]
    if found.switching and found.switching.passing and {*kinds} & {*NOISE}:
        gone += scale * found.switching.passing.of_kinds(kinds)[:, : len(y)]
    if model._head and "electrode" in kinds:
        gone += scale * model._head.noise @ ((_centered(y - gone.T, mask) * mask).T / scale)
    return y - mask * gone.T
