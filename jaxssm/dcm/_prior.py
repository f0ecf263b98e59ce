"""SPM's priors."""

from typing import Self

import equinox as eqx
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxssm.dcm._model import Parameters

NOISE = (6.0, 1 / 128)  # the mean and variance of a log precision


class Prior(eqx.Module):
    """The flattened parameters are mean + basis·w, with independent w ~ N(0, variances).

    Attributes:
        mean: of the parameters. Whatever the basis does not span stays there.
        basis: orthonormal columns; those of the haemodynamics come last.
        variances: along each column.
        noise_mean: of each region's log noise precision.
        noise_variance: of the same.
    """

    mean: Parameters
    basis: Float[Array, "entries free"]
    variances: Float[Array, " free"]
    noise_mean: Float[Array, " regions"]
    noise_variance: Float[Array, " regions"]

    @classmethod
    def from_masks(
        cls,
        a: Bool[ArrayLike, "regions regions"],
        b: Bool[ArrayLike, "regions regions inputs"],
        c: Bool[ArrayLike, "regions inputs"],
        *,
        noise: tuple[ArrayLike, ArrayLike] = NOISE,
        modes: Float[ArrayLike, "regions modes"] | None = None,
    ) -> Self:
        """SPM12's prior for the entries that the masks switch on. Call this outside `jit`.

        Args:
            a: the mask of A, whose diagonal is always free.
            b: the mask of B.
            c: the mask of C.
            noise: the mean and variance of the log noise precision.
            modes: orthonormal spatial patterns, onto which A's covariance is projected.

        Returns:
            The prior. Entries that are switched off stay at zero, unless `modes` mixes them.

        Raises:
            ValueError: if the masks' shapes disagree.
        """
        a, b, c = (np.asarray(mask) != 0 for mask in (a, b, c))
        if c.ndim != 2 or a.shape != (len(c),) * 2 or b.shape != (len(c), *c.shape):
            raise ValueError(
                "The masks need shapes (regions, regions), (regions, regions, inputs) and "
                f"(regions, inputs); got {a.shape}, {b.shape} and {c.shape}."
            )
        own = np.eye(len(c), dtype=bool)
        variances = np.r_[(a | own).ravel() / 64, b.ravel(), c.ravel(), [1 / 256] * (len(c) + 2)]
        mean, basis = np.zeros_like(variances), np.eye(len(variances))
        mean[: a.size] = (a & ~own).ravel() / 128
        if modes is not None:
            keep = np.kron(*[np.asarray(modes) @ np.asarray(modes).T] * 2)
            block = slice(a.size)
            variances[block], basis[block, block] = np.linalg.eigh(keep * variances[block] @ keep)
        free = variances > 1e-12
        noise_mean, noise_variance = (np.full(len(c), value, float) for value in noise)
        means = Parameters.unflatten(mean, *c.shape)
        return cls(means, basis[:, free], variances[free], noise_mean, noise_variance)  # type: ignore[arg-type]

    def parameters(self, w: Float[Array, "*batch free"]) -> Parameters:
        """From the prior's coordinates to a model.

        Args:
            w: coordinates in `basis`.

        Returns:
            The parameters mean + basis·w.
        """
        shift = Parameters.unflatten(w @ self.basis.T, *self.mean.C.shape)
        return optax.tree.add(self.mean, shift)
