"""Independent checks of the sampler, in NumPy: enumeration, and simulation from the prior."""

import itertools

import jax
import numpy as np
from scipy import special, stats

from jaxssm import lattice

STEPS, STATES, CLASSES = 5, 2, 2
SIZES = {"states": STATES, "chains": 2, "warmup": 36, "draws": 50, "thinning": 4}
PRIOR = lattice.Prior(np.zeros((1, 1)), np.full((1, 1), 1.5), np.full((1, 1), 2.0))
NOISE = stats.norm(0, 3)  # of the estimate from an unreliable segment


def features_of(means, variances, observed):
    """One sensor with one feature. The weight makes NOISE the density that counts as 1."""
    return lattice.Features(
        means[..., None, None],
        variances[..., None, None],
        -NOISE.logpdf(means)[..., None],
        observed[..., None],
    )


def sample(key, features, labels, **sizes):
    """Posteriors for a batch of data sets, with the chains merged."""

    def one(arguments):
        return lattice.sample_posterior(*arguments, prior=PRIOR, **SIZES | sizes)

    keys = jax.random.split(key, len(labels))
    return jax.vmap(one)((keys, features, labels))


def _dirichlet_evidence(counts):
    size = counts.shape[-1]
    rows = special.gammaln(1 + counts).sum(-1) - special.gammaln(size + counts.sum(-1))
    return np.exp(np.sum(rows + special.gammaln(size)))


def enumerate_posterior(means, variances, observed, labels):
    """Exact posterior means of quantities that are the same under any numbering of the states.

    Paths, labels and indicators are enumerated; the tables, the means and β integrate in closed
    form; the two precisions are summed on a grid.
    """
    logs = np.linspace(-12, 12, 161)
    precisions = np.exp(logs)
    shape, g, h = PRIOR.shape, PRIOR.hyper_shape, PRIOR.hyper_rate.item()
    grid = np.outer(precisions, precisions) ** shape
    grid /= (h + precisions[:, None] + precisions) ** (g + 2 * shape)

    def fit(chosen):
        """For each precision: the evidence of these segments, and the state's expected mean."""
        weights = 1 / (variances[chosen] + 1 / precisions[:, None])
        precision = weights.sum(1) + PRIOR.spread.item() ** -2
        mean = weights @ means[chosen] / precision
        log = np.sum(np.log(weights / (2 * np.pi)) - weights * means[chosen] ** 2, 1)
        log += precision * mean**2 - np.log(precision)
        return np.exp(log / 2 - NOISE.logpdf(means[chosen]).sum()), mean

    totals = dict.fromkeys(("", "mean", "log_variance", "reliability", "stay", "share"), 0.0)
    for path in map(np.array, itertools.product(range(STATES), repeat=STEPS)):
        moves = np.zeros((STATES, STATES))
        np.add.at(moves, (path[:-1], path[1:]), 1)
        stay = np.mean((np.diag(moves) + 1) / (moves.sum(1) + STATES))
        labelled = share = 0.0
        for classes in itertools.product(*[range(CLASSES) if t < 0 else [t] for t in labels]):
            counts = np.zeros((STATES, CLASSES, CLASSES))
            np.add.at(counts, (path[1:], classes[:-1], classes[1:]), 1)
            labelled += _dirichlet_evidence(counts)
            share += _dirichlet_evidence(counts) * np.mean(classes)
        for flags in itertools.product(*[(0, 1) if seen else (0,) for seen in observed]):
            reliable = np.array(flags, bool)
            counts = np.zeros((STATES, 2))
            np.add.at(counts, (path[observed], reliable[observed] * 1), 1)
            (first, mean_0), (second, mean_1) = (fit(reliable & (path == d)) for d in (0, 1))
            weight = grid * np.outer(first, second) * labelled
            weight *= _dirichlet_evidence(moves) * _dirichlet_evidence(counts)
            values = {
                "": 1,
                "mean": (mean_0[:, None] + mean_1) / 2,
                "log_variance": -(logs[:, None] + logs) / 2,
                "reliability": np.mean((counts[:, 1] + 1) / (counts.sum(1) + 2)),
                "stay": stay,
                "share": share / labelled,
            }
            for name, value in values.items():
                totals[name] += np.sum(weight * value)
    return {name: total / totals[""] for name, total in totals.items() if name}


def invariants(model):
    """Quantities of each draw that label switching leaves alone."""
    return {
        "mean": np.mean(model.means, axis=(-3, -2, -1)),
        "log_variance": np.mean(np.log(model.variances), axis=(-3, -2, -1)),
        "reliability": np.mean(model.reliability, axis=(-2, -1)),
        "stay": np.trace(model.transition, axis1=-2, axis2=-1) / STATES,
        "gap": np.ptp(np.asarray(model.means), axis=-3)[..., 0, 0],
        "label_stay": np.trace(model.label_transition, axis1=-2, axis2=-1).mean(-1) / CLASSES,
        "first_label": np.sum(model.initial * model.label_initial[..., 1], axis=-1),
    }


def against_enumeration(key, repeats):
    """For each quantity: the exact value, the sampler's, and the latter's standard error."""
    data = (
        np.array([-1.9, -1.4, 1.6, 0.0, 2.2]),
        np.array([0.05, 0.3, 0.1, 1.0, 0.6]),
        np.array([True, True, True, False, True]),
        np.array([0, 0, -1, -1, 1]),
    )
    *parts, labels = (np.tile(x, (repeats, 1)) for x in data)
    posterior = sample(key, features_of(*parts), labels)
    drawn = invariants(posterior.draws) | {"share": posterior.summaries["class_share"][..., 1]}
    runs = {name: np.asarray(values).mean(axis=(1, 2)) for name, values in drawn.items()}
    return {
        name: (exact, runs[name].mean(), stats.sem(runs[name]))
        for name, exact in enumerate_posterior(*data).items()
    }


def _simulate(rng, steps):
    rate = rng.gamma(PRIOR.hyper_shape, 1 / PRIOR.hyper_rate.item())
    model = lattice.FusionModel(
        initial=rng.dirichlet(np.ones(STATES)),
        transition=rng.dirichlet(np.ones(STATES), STATES),
        label_initial=rng.dirichlet(np.ones(CLASSES), STATES),
        label_transition=rng.dirichlet(np.ones(CLASSES), (STATES, CLASSES)),
        reliability=rng.uniform(size=(STATES, 1)),
        means=rng.normal(0, PRIOR.spread.item(), (STATES, 1, 1)),
        variances=1 / rng.gamma(PRIOR.shape, 1 / rate, (STATES, 1, 1)),
    )
    path = [rng.choice(STATES, p=model.initial)]
    labels = [rng.choice(CLASSES, p=model.label_initial[path[0]])]
    for _ in range(steps - 1):
        path.append(rng.choice(STATES, p=model.transition[path[-1]]))
        labels.append(rng.choice(CLASSES, p=model.label_transition[path[-1], labels[-1]]))
    variances = rng.uniform(0.02, 0.5, steps)
    means = rng.normal(model.means[path, 0, 0], np.sqrt(model.variances[path, 0, 0] + variances))
    reliable = rng.uniform(size=steps) < model.reliability[path, 0]
    features = features_of(
        np.where(reliable, means, rng.normal(0, NOISE.std(), steps)),
        variances,
        rng.uniform(size=steps) < 0.9,
    )
    return model, features, np.where(rng.uniform(size=steps) < 0.6, labels, -1)


def calibration(key, repeats, steps=STEPS, **sizes):
    """For each quantity: the p-value that the truth's ranks are uniform, and 90% coverage."""
    rng = np.random.default_rng(0)
    cases = [_simulate(rng, steps) for _ in range(repeats)]
    truth, features, labels = jax.tree.map(lambda *x: np.stack(x), *cases)
    drawn, found = invariants(sample(key, features, labels, **sizes).draws), {}
    for name, true in invariants(truth).items():
        draws = np.asarray(drawn[name]).reshape(repeats, -1)[:, :99]
        ranks = np.sum(draws < true[:, None], axis=1)
        uniform = stats.chisquare(np.bincount(ranks // 10, minlength=10)).pvalue
        found[name] = uniform, np.mean((ranks >= 5) & (ranks < 95))
    return found
