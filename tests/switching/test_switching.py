import dataclasses
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.special

from jaxssm import Status, lgssm, switching

pytestmark = pytest.mark.usefixtures("quick_compile")

STEPS, FRAME = 11, 3


def small(seed=0, sources=2, **changes):
    rng = np.random.default_rng(seed)
    model = switching.SwitchingModel(
        mixing=rng.standard_normal((3, sources)),
        dynamics=np.array([[0.9, -0.3], [-0.4, -0.2]])[:sources],
        levels=np.array([[0.05, 9.0], [0.2, 4.0]])[:sources],
        transition=rng.dirichlet([3, 3], (sources, 2)),
        unmixing=np.eye(3) + 0.3 * rng.standard_normal((3, 3)),
        background=0.3 * rng.standard_normal((3, 2)),
        background_var=rng.uniform(0.1, 0.3, 3),
        trust=np.ones(sources),
        frame=FRAME,
    )
    return dataclasses.replace(model, **changes), 2 * rng.standard_normal((STEPS, 3))


def filter_matrix(coefficients):
    column = np.zeros(STEPS)
    column[: len(coefficients) + 1] = 1, *-coefficients
    return scipy.linalg.toeplitz(column, np.zeros(STEPS))


class Dense:
    """The whitened data are z = Σ_k maps[k]·x_k + N(0, I)."""

    def __init__(self, model, y, counted=slice(2, None)):
        filters = [
            filter_matrix(a)[counted] / np.sqrt(v)
            for a, v in zip(model.background, model.background_var, strict=True)
        ]
        white = scipy.linalg.block_diag(*filters)
        self.model, self.z = model, white @ np.nan_to_num(model.unmixing @ y.T).ravel()
        patterns = (model.unmixing @ model.mixing).T
        self.maps = [white @ np.kron(w[:, None], np.eye(STEPS)) for w in patterns]
        self.drives = [filter_matrix(a) for a in model.dynamics]
        volume = np.linalg.slogdet(model.unmixing)[1] - np.log(model.background_var).sum() / 2
        self.constant = len(filters[0]) * volume - len(self.z) * np.log(2 * np.pi) / 2
        self.paths = np.array(list(itertools.product(range(2), repeat=-(-STEPS // FRAME))))

    def variances(self, k):
        return np.repeat(self.model.levels[k][self.paths], FRAME, axis=1)[:, :STEPS]

    def log_priors(self, k):
        before = np.pad(self.paths, ((0, 0), (1, 0)))[:, :-1]
        return np.log(self.model.transition[k][before, self.paths]).sum(axis=1)

    def log_evidence(self):
        roots = [m @ np.linalg.inv(d) for m, d in zip(self.maps, self.drives, strict=True)]
        options = [
            [((r * v) @ r.T, p) for v, p in zip(self.variances(k), self.log_priors(k), strict=True)]
            for k, r in enumerate(roots)
        ]
        terms = []
        for choice in itertools.product(*options):
            cov = np.eye(len(self.z)) + sum(c for c, _ in choice)
            fit = np.linalg.slogdet(cov)[1] + self.z @ np.linalg.solve(cov, self.z)
            terms.append(sum(p for _, p in choice) - fit / 2)
        return self.constant + scipy.special.logsumexp(terms)

    def one_more_sweep(self, found):
        """The means, level probabilities and bound after coordinate ascent over whole paths."""
        means, shares, total = np.array(found.means.T), [], self.constant
        for k, (seen, drive) in enumerate(zip(self.maps, self.drives, strict=True)):
            weights = np.repeat(found.probabilities[:, k] @ (1 / self.model.levels[k]), FRAME)
            cov = np.linalg.inv(seen.T @ seen + (drive.T * weights[:STEPS]) @ drive)
            means[k] = 0
            means[k] = cov @ seen.T @ (self.z - np.hstack(self.maps) @ means.ravel())
            energy = (drive @ means[k]) ** 2 + np.diag(drive @ cov @ drive.T)
            variances = self.variances(k)
            logs = self.log_priors(k) - np.sum(energy / variances + np.log(variances), axis=1) / 2
            shares.append(scipy.special.softmax(logs) @ self.paths)
            entropy = STEPS + np.linalg.slogdet(cov)[1]
            total += scipy.special.logsumexp(logs) + (entropy - np.trace(seen @ cov @ seen.T)) / 2
        residual = self.z - np.hstack(self.maps) @ means.ravel()
        return means.T, np.transpose(shares), total - residual @ residual / 2


def test_a_banded_chain_is_its_dense_gaussian():
    rng = np.random.default_rng(0)
    root = filter_matrix(rng.standard_normal(3) / 2)
    dense, shift = root.T @ root + np.eye(STEPS), rng.standard_normal(STEPS)

    def bands(matrix):
        return np.stack([np.pad(np.diag(matrix, d), (0, d)) for d in range(4)], axis=1)

    found = lgssm.smooth_banded(bands(dense), shift)
    np.testing.assert_allclose(found.means, np.linalg.solve(dense, shift))
    np.testing.assert_allclose(found.covs, bands(np.linalg.inv(dense)), atol=1e-12)
    assert found.log_det == pytest.approx(np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize("seed", range(3))
def test_each_sweep_is_coordinate_ascent_under_the_enumerated_evidence(seed):
    model, y = small(seed)
    dense, first, second = Dense(model, y), *(switching.smooth(model, y, sweeps=n) for n in (1, 2))
    means, on, bound = dense.one_more_sweep(first)
    np.testing.assert_allclose(second.means, means, atol=1e-9)
    np.testing.assert_allclose(second.probabilities[..., 1], on, atol=1e-9)
    assert second.bound == pytest.approx(bound, abs=1e-8)
    assert first.bound < second.bound < dense.log_evidence()


def test_the_bound_of_one_stationary_source_is_exact_across_a_gap():
    model, y = small(sources=1, levels=np.full((1, 2), 2.0))
    y[5] = np.nan
    found, counted = switching.smooth(model, y, np.arange(STEPS) != 5), [2, 3, 4, 8, 9, 10]
    assert found.bound == pytest.approx(exact := Dense(model, y, counted).log_evidence())
    silent = dataclasses.replace(model, mixing=np.zeros((3, 1)))
    without = Dense(silent, y, counted).log_evidence()
    assert found.evidence[0] == pytest.approx(exact - without)
    assert switching.smooth(silent, y, np.arange(STEPS) != 5).bound == pytest.approx(without)


def test_jit_vmap_and_grad():
    (model, y), (other, more) = small(0), small(1)

    @jax.jit
    @chex.assert_max_traces(n=3)
    def bound(model, y):
        return switching.smooth(model, y).bound

    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), model, other)
    each = jax.vmap(bound)(both, jnp.stack([y, more]))
    np.testing.assert_allclose(each, [bound(model, y), bound(other, more)])
    rng = np.random.default_rng(0)
    way = jax.tree.map(lambda leaf: leaf * rng.standard_normal(leaf.shape), model)
    slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, jax.grad(bound)(model, y), way)))
    ends = [bound(jax.tree.map(lambda a, b, h=h: a + h * b, model, way), y) for h in (1e-6, -1e-6)]
    np.testing.assert_allclose(slope, (ends[0] - ends[1]) / 2e-6, rtol=1e-5)


def test_float32_stays_float32():
    model, y = small()
    found = switching.smooth(model, y.astype(np.float32))
    assert found.means.dtype == found.bound.dtype == np.float32
    np.testing.assert_allclose(found.means, switching.smooth(model, y).means, atol=1e-3)


def bursts(seed, size=1.0):
    """30 s at 160 Hz: a slow and a fast source, each on for an eighth of the time."""
    rng = np.random.default_rng(seed)
    on = np.stack([(np.arange(4800) + lag) % 640 < 80 for lag in (300, 500)])
    drives = size * on * rng.standard_normal(on.shape)
    x = np.stack(
        [
            scipy.signal.lfilter([2], np.poly([0.93, 0.85]), drives[0]),
            scipy.signal.lfilter([3, -3], [1, -0.2, 0.6], drives[1]),
        ]
    )
    noise = [scipy.signal.lfilter([1], [1, -a], rng.standard_normal(4800)) for a in (0, 0.5, 0.9)]
    patterns = rng.standard_normal((3, 2))
    return (patterns @ x + np.linalg.qr(rng.standard_normal((3, 3)))[0] @ noise).T, x, patterns, on


@pytest.mark.slow
def test_the_sources_their_number_and_their_activity_are_learnt():
    y, x, patterns, on = bursts(0)
    fit = switching.fit(switching.initialize(y, 160), y, tolerance=0)
    assert fit.status == Status.ITERATION_LIMIT  # A fall would have stopped it.
    found = switching.smooth(fit.params, y)
    kept = np.flatnonzero(found.evidence > 50)
    assert len(kept) == 2
    for k, n in enumerate(kept):
        truth = np.outer(x[k], patterns[:, k])
        error = np.outer(found.means[:, n], fit.params.mixing[:, n]) - truth
        assert np.sum(error**2) < 0.03 * np.sum(truth**2)
        active, near = found.probabilities[:, n, 0] < 0.5, np.convolve(on[k], np.ones(160), "same")
        assert active[on[k, 4::8]].mean() > 0.95 and active[near[4::8] == 0].mean() < 0.3


@pytest.mark.slow
def test_a_fit_corrects_a_wrong_pattern_and_dynamics_under_vmap():
    ys, _, patterns, _ = map(np.stack, zip(*map(bursts, (0, 0)), strict=True))
    ys[1] *= 1e-6
    starts = [switching.initialize(y, 160) for y in ys]
    tilted = [dataclasses.replace(start, mixing=start.mixing + 0.03) for start in starts]
    fits = jax.vmap(switching.fit)(jax.tree.map(lambda *x: np.stack(x), *tilted), ys)
    np.testing.assert_allclose(*fits.params.mixing, rtol=1e-5)

    def angle(pattern):
        return scipy.linalg.subspace_angles(np.asarray(pattern)[:, None], patterns[0, :, 1:])[0]

    assert angle(fits.params.mixing[0, :, 1]) < angle(tilted[0].mixing[:, 1]) / 3
    truth = -np.poly([0.93, 0.85])[1:]
    after, before = fits.params.dynamics[0, 0], starts[0].dynamics[0]
    assert np.abs(after - truth).max() < np.abs(before - truth).max()


def test_steady_data_have_no_source():
    y = bursts(1, size=0)[0]
    model = switching.initialize(y, 160)
    assert switching.smooth(model, y).means.shape == (4800, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"levels": np.zeros((2, 2))}, "levels must be positive"),
        ({"trust": np.ones(3)}, r"trust must have shape \(sources\), got \(3,\): 2 sources"),
        ({"dynamics": np.zeros((2, 3))}, "Pad the shorter"),
        ({"frame": 0}, "frame must be a whole number"),
    ],
)
def test_a_wrong_model_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        switching.smooth(*small(**changes))


def test_wrong_data_are_named():
    model, y = small()
    with pytest.raises(ValueError, match="y has 2 channels"):
        switching.smooth(model, y[:, :2])
    with pytest.raises(ValueError, match="mask="):
        switching.fit(model, y * np.nan)
    with pytest.raises(ValueError, match="mask must be boolean"):
        switching.smooth(model, y, np.ones(STEPS))
    with pytest.raises(ValueError, match="constant"):
        switching.initialize(np.zeros((400, 2)), 100)
