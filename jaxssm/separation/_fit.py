"""Fitting a model, and its bound."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxssm.numerics import Fit, check_count, restate, staged
from jaxssm.separation import _checks
from jaxssm.separation._band import heard
from jaxssm.separation._bursts import Bursts
from jaxssm.separation._intake import Steps, take_steps
from jaxssm.separation._kinds import UNUSED
from jaxssm.separation._learning import fit_steady, posterior
from jaxssm.separation._model import Model
from jaxssm.separation._rhythms import judge
from jaxssm.separation._smooth import Switching, find_artefacts, less_switching
from jaxssm.separation._spectra import CrossSpectra, cross_spectra
from jaxssm.separation._start import FIRST_BANDWIDTH
from jaxssm.separation._verdicts import unjudged

Samples = Float[ArrayLike, "steps channels"]
Mask = Bool[ArrayLike, " steps"] | Bool[ArrayLike, "steps channels"] | None
References = Mapping[str, ArrayLike] | None

TOLERANCE = 3e-5
_LEAST_EVIDENCE = 10  # nats, for a source that comes and goes


def fit(
    start: Model,
    y: Samples,
    mask: Mask = None,
    *,
    references: References = None,
    max_iterations: int = 100,
    tolerance: float = TOLERANCE,
    rhythms: bool = True,
) -> Fit[Model]:
    """Learn the background and the steady sources, and free the slots that are not needed.

    The sources that come and go are first estimated under `start`, and taken out. Variational EM
    then raises `bound` on what is left. A gradient is that of the iterations that were made, and
    takes the time and memory of `max_iterations` of them.

    Args:
        start: from `initialize`, or an earlier fit.
        y: the raw data.
        mask: True where observed.
        references: as for `initialize`. Only "ecg" is used here.
        max_iterations: the most E-steps.
        tolerance: stop when an iteration gains less than this many nats a step and channel.
        rhythms: whether then to tell rhythms of one frequency apart, and to give those that would
            not be found again back to the background. Cleaning does not need it.

    Returns:
        The fit, whose `params` are the model.

    Raises:
        ValueError: if the shapes of the model, y and the mask disagree.
    """
    check_count("max_iterations", max_iterations, 1)
    start, spectra, found, steps = _spectra(start, y, mask, references)
    least = _checks.in_dtype(tolerance, spectra.counts.dtype)
    fitted = _fit(start, spectra, found, max_iterations, least)
    return _judged(fitted, spectra, found, steps) if rhythms else fitted


def bound(
    model: Model, y: Samples, mask: Mask = None, *, references: References = None
) -> Float[Array, ""]:
    """A variational lower bound on the log evidence of the background and the steady sources.

    The likelihood is Whittle's, of y less the sources that come and go, and averaged over their
    posterior. Those are estimated anew under `model`, so where it has some, this differs a little
    from the objective of its fit.

    Args:
        model: the parameters.
        y: the raw data.
        mask: True where observed.
        references: as for `fit`.

    Returns:
        The bound, in nats.

    Raises:
        ValueError: if the shapes of the model, y and the mask disagree.
    """
    return _bound(*_spectra(model, y, mask, references)[:3])


def _spectra(
    model: Model, y: ArrayLike, mask: Mask, references: References
) -> tuple[Model, CrossSpectra, Switching | None, Steps]:
    model, data, seen, time = _checks.checked(model, y, mask)
    steps, found = take_steps(model._sensors, data, seen, time.sfreq), None
    if model._switching:
        ecg = _checks.reference_spectra(references, data, time, ["ecg"]).get("ecg")
        found = find_artefacts(model, steps, ecg, np.array(FIRST_BANDWIDTH, data.dtype), time)[1]
    if found is not None:
        steps = less_switching(model, steps, found)
    return model, cross_spectra(steps, time.sfreq, model._steady.supplies), found, steps


def _expected(model: Model, spectra: CrossSpectra, found: Switching | None) -> tuple[tuple, Array]:
    """The steady model's arguments, and what the data's units add to its bound."""
    if found is not None:
        patterns = jnp.hstack([part.patterns for part in model._switching[:2]])
        unknown = patterns * found.errors[:, None] @ patterns.T
        spectra = spectra._replace(cross=spectra.cross + unknown)
    weights = heard(model._steady.bins, spectra.cross, model._steady.response)
    offset = -2 * spectra.counts @ weights * jnp.log(model._sensors.scale).sum()
    return (model._steady, spectra, model._sensors.empty, model.settings), offset


@staged
def _bound(model: Model, spectra: CrossSpectra, found: Switching | None) -> Array:
    problem, offset = _expected(model, spectra, found)
    return posterior(*problem)[0].bound + offset


@staged
def _fit(
    model: Model, spectra: CrossSpectra, found: Switching | None, iterations: int, tolerance: Array
) -> Fit[Model]:
    problem, offset = _expected(model, spectra, found)
    fitted = fit_steady(*problem, iterations, tolerance)  # type: ignore[call-arg]
    model = dataclasses.replace(model, _steady=fitted.params, _verdicts=unjudged(fitted.params))
    if found is not None and model._slow is not None and model._fast is not None:
        slow, fast = jnp.split(found.evidence, [len(model._slow.kinds)])
        needed = _needed(model._slow, slow), _needed(model._fast, fast)
        model = dataclasses.replace(model, _slow=needed[0], _fast=needed[1])
    return restate(fitted, model, offset)


@staged
def _judged(fitted: Fit, spectra: CrossSpectra, found: Switching | None, steps: Steps) -> Fit:
    model = fitted.params
    expected = _expected(model, spectra, found)[0][1]
    given = model._steady, model._sensors, model._head, model.settings
    steady, verdicts = judge(*given, expected, expected.cross - spectra.cross, steps)
    return restate(fitted, dataclasses.replace(model, _steady=steady, _verdicts=verdicts), 0)


def _needed(bursts: Bursts, evidence: Array) -> Bursts:
    kept = evidence > _LEAST_EVIDENCE
    kinds = jnp.where(kept, bursts.kinds, UNUSED)
    patterns = bursts.patterns * kept
    return dataclasses.replace(bursts, patterns=patterns, kinds=kinds, evidence=evidence)
