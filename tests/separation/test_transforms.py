"""From raw samples to clean data under `jit`, `vmap` and `grad`, in both precisions."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxssm
from jaxssm import separation, simulate
from jaxssm.io import electrode_places
from tests.separation.common import NAMES, RATE, TIMES, as_raw, blinks, brain, clenches, left
from tests.workflows.decomposition import test_accuracy as real

# Compiling a gradient of the whole model takes minutes.
pytestmark = [pytest.mark.slow, pytest.mark.timeout(1500), pytest.mark.usefixtures("quick_compile")]

HUM = 20 * np.cos(2 * np.pi * 50.02 * TIMES + np.arange(8)[:, None] / 4)
TRUTH = np.array([brain(n) for n in range(2)])
ADDED = np.array([blinks(n)[0] + clenches(n) + HUM for n in range(2)])
Y, PLACES = (TRUTH + ADDED).mT, electrode_places(NAMES)


def fitted(y, sfreq=RATE, places=PLACES):
    return separation.fit(separation.initialize(y, sfreq, places), y).params


@functools.cache
def models():
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(fitted, Y))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_batch_of_real_eeg_scores_as_the_workflow_does(data, dtype):
    parts = [real.cases(data, 8, kind) for kind in ("eyes", "muscle", "harm")]
    truth, added, scored = (np.concatenate(each) for each in zip(*parts, strict=True))
    places = electrode_places(real.MONTAGES[8].split())
    with jax.enable_x64(dtype == "float64"):
        batch = jax.jit(jax.vmap(lambda y: separation.clean(fitted(y, 160, places), y)))
        ours = np.asarray(batch((truth + added).mT.astype(dtype))).mT
    usual = np.array([jaxssm.clean(raw).get_data() for raw in real.as_raws(truth + added, 8)])
    assert ours.dtype == dtype
    for rows in np.arange(9).reshape(3, 3):
        scores = [
            real.mean_decibels((x - truth)[rows], truth[rows], scored[rows]) for x in (ours, usual)
        ]
        assert scores[0] == pytest.approx(scores[1], abs=1)


def test_the_models_of_a_cohort_stack_and_separate_together():
    kinds = [{separation.KINDS[kind] for kind in row if kind >= 0} for row in models().kinds]
    assert all({"rhythm", "mains", "eye", "muscle"} <= each for each in kinds)
    found = jax.vmap(separation.separate)(models(), Y)
    artefacts = np.isin(
        models().kinds, [separation.KINDS.index(k) for k in ("mains", "eye", "muscle")]
    )
    parts = np.asarray(models().mixing * artefacts[:, None] @ found.means.mT)
    for n, part in enumerate(parts):
        assert left(Y[n].T - part, TRUTH[n], ADDED[n]) < 0.04 and not found.unrepaired[n].any()
        assert left(jaxssm.clean(as_raw(Y[n].T)), Y[n].T - part, ADDED[n]) < 5e-3


def test_float32_works_at_a_high_rate_with_an_offset_and_x64_on():
    mixture = simulate.eeg(15, 2048, channels=4, blinks=30)
    added = mixture.mixing[:, -2:] @ mixture.sources[-2:]
    y = (mixture.data.T + 5e-3).astype(np.float32)
    model = fitted(y, 2048, None)
    cleaned = separation.clean(model, y)
    assert {leaf.dtype.name for leaf in jax.tree.leaves((model, cleaned))} == {"float32"}
    assert left(np.asarray(cleaned, float).T, mixture.data - added, added) < 0.05


def slopes(loss, at, step):
    """By autodiff and by central differences, for each entry of a vector."""
    both = jax.jit(jax.value_and_grad(loss))
    moved = [
        both(at + way * step * np.eye(len(at))[n])[0] for n in range(len(at)) for way in (1, -1)
    ]
    return both(at)[1], np.subtract(moved[::2], moved[1::2]) / (2 * step)


def test_gradients_through_a_batched_clean_match_differences():
    rng = np.random.default_rng(0)
    along = rng.standard_normal(Y.shape)

    def where(m):
        s = m.settings
        numbers = s.slow_weight, s.fast_weight, s.eye_activity, s.hum_bandwidth
        return *numbers, m._slow.patterns, m._fast.patterns, m._steady.patterns, m._steady.weights

    turns = [1 + 0.3 * rng.standard_normal(np.shape(x)) for x in where(models())]
    turns[1] *= 100  # The loss is so flat in `fast_weight` that a small step would show rounding.

    def loss(shifts):
        moved = [
            x * (1 + shift * turn)
            for x, shift, turn in zip(where(models()), shifts[1:], turns, strict=True)
        ]
        cleaned = jax.vmap(separation.clean)(
            eqx.tree_at(where, models(), moved), Y + shifts[0] * along
        )
        return jnp.mean((cleaned - TRUTH.mT) ** 2)

    exact, differences = slopes(loss, np.zeros(9), 1e-5)
    assert np.abs(differences).min() > 1e-6
    np.testing.assert_allclose(exact, differences, rtol=1e-3)


def test_gradients_through_a_fit_reach_the_data_and_the_starts_settings():
    start, along = (
        separation.initialize(Y[0], RATE, PLACES),
        np.random.default_rng(0).normal(size=Y[0].shape),
    )

    def loss(shifts):
        tuned = eqx.tree_at(lambda m: m.settings.slow_weight, start, 0.2 + shifts[0])
        fit = separation.fit(tuned, Y[0] + shifts[1] * along, max_iterations=6)
        return fit.objective / Y[0].size + jnp.sum(fit.params.mixing**2) / 100

    np.testing.assert_allclose(*slopes(loss, np.zeros(2), 1e-6), rtol=1e-3)
