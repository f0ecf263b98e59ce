"""Changes of structure, made on the host between runs of a fit. Each gives a start for `fit`."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import scipy

from jaxssm.factorial._model import FLGSSM, in_use
from jaxssm.factorial._regression import Weights
from jaxssm.numerics import take


def drop(model: FLGSSM, sources: list[int]) -> FLGSSM:
    """Switch sources off. The shapes stay, so a compiled fit serves again."""
    active = np.array(in_use(model))
    active[sources] = False
    return eqx.tree_at(lambda model: model._prior.active, model, active)


def shrink(model: FLGSSM, kept: np.ndarray | None = None) -> FLGSSM:
    """The same fitted model with only the sources `kept`, by default those not dropped."""
    model = jax.device_get(model)
    kept = np.flatnonzero(in_use(model)) if kept is None else kept
    mean, noise_cov, precision, moment = model._mixing
    mixing = Weights(mean[:, kept], noise_cov, precision[kept], moment[kept][:, kept])
    spread = model._mixing_spread._replace(columns=model._mixing_spread.columns[kept])
    dynamics, dynamics_spread = take((model._dynamics, model._dynamics_spread), kept)
    return FLGSSM(model._prior.select(kept), mixing, dynamics, spread, dynamics_spread)


def merge(model: FLGSSM, kept: int, spare: int) -> FLGSSM:
    """Give one source the work of two that have much the same pattern, and drop the other."""
    model = jax.tree.map(np.array, model)
    prior, mixing, dynamics = model._prior, model._mixing, model._dynamics
    view = np.linalg.solve(mixing.noise_cov, mixing.mean[:, kept])
    share = view @ mixing.mean[:, spare] / (view @ mixing.mean[:, kept])
    if np.any(prior.radius[kept]):
        variances = np.diag(mixing.moment)
        dynamics.noise_cov[kept] *= 1 + share**2 * variances[spare] / variances[kept]
        return drop(model, [spare])

    def pair(blocks: np.ndarray) -> np.ndarray:
        sizes = {n: prior.orders[n] for n in (kept, spare)}
        return scipy.linalg.block_diag(*(blocks[n, :k, :k] for n, k in sizes.items()))

    order = prior.orders[kept]
    own, other = (prior.projection[n, : prior.orders[n]] for n in (kept, spare))
    both = pair(dynamics.mean), pair(dynamics.noise_cov), np.concatenate([own, share * other])
    transition, noise, readout = _truncate(*both, order)
    # A reflection turns the reduced readout into the source's own, but for its length.
    gain = np.linalg.norm(readout) / np.linalg.norm(own)
    gain = -gain if readout @ own > 0 else gain
    normal = readout - gain * own
    mirror = np.eye(order) - 2 * np.outer(normal, normal) / (normal @ normal)
    count = np.trace(dynamics.moment[kept, :order, :order]) / order
    dynamics.mean[kept, :order, :order] = mirror @ transition @ mirror
    dynamics.noise_cov[kept, :order, :order] = mirror @ noise @ mirror
    dynamics.moment[kept] = count * np.eye(dynamics.moment.shape[-1])
    dynamics.precision[kept] = order**2 / np.sum(transition**2)
    mixing.mean[:, kept] *= gain
    mixing.precision[kept] /= gain**2
    moment = np.diag(np.diag(mixing.moment))
    return drop(dataclasses.replace(model, _mixing=mixing._replace(moment=moment)), [spare])


def _truncate(
    transition: np.ndarray, noise: np.ndarray, readout: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Balanced truncation to `order` states, each of about unit variance."""
    transition = transition / max(1, np.abs(np.linalg.eigvals(transition)).max() / 0.9999)

    def root(matrix: np.ndarray, source: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(scipy.linalg.solve_discrete_lyapunov(matrix, source))
        return vectors * np.sqrt(np.maximum(values, 1e-12 * values[-1]))

    reached, seen = root(transition, noise), root(transition.T, np.outer(readout, readout))
    left, values, right = np.linalg.svd(seen.T @ reached)
    down, up = (seen @ left[:, :order] / values[:order]).T, reached @ right[:order].T
    return down @ transition @ up, down @ noise @ down.T + 1e-3 * np.eye(order), readout @ up
