"""Draws from the posterior of the fusion model, and whether to trust them."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from jaxssm.lattice._model import FusionModel
from jaxssm.numerics import JaxssmWarning, check_count, warn

_MAX_R_HAT = 1.1
_MIN_ESS_PER_CHAIN = 10


class _MixingWarning(JaxssmWarning, RuntimeWarning):
    """Filters for either class catch it."""


class Posterior(eqx.Module):
    """Draws of a `FusionModel`, with leading axes (chains, draws).

    The states of two draws need not match, so convergence is judged on `summaries`, which no
    renumbering of the states changes:

    - `joint_log_likelihood`: of the segments and the known labels;
    - `label_log_likelihood`: of the known labels given the segments;
    - `class_share`: the expected share of the steps in each class;
    - `class_means`: the expected mean of the states that each class visits.

    Attributes:
        draws: the models.
        summaries: those above, by name.
    """

    draws: FusionModel
    summaries: dict[str, Float[Array, "chains draws ..."]]

    def thinned(self, size: int) -> FusionModel:
        """Fewer draws, for a cheaper `predict`.

        Args:
            size: the most to keep.

        Returns:
            Draws spaced evenly through all chains, on one leading axis.

        Raises:
            ValueError: if `size` is under 1.
        """
        check_count("size", size, 1)
        total = self.draws.initial[..., 0].size
        chosen = np.linspace(0, total - 1, min(size, total)).round().astype(int)
        return jax.tree.map(lambda x: x.reshape(total, *x.shape[2:])[chosen], self.draws)

    def diagnostics(self) -> dict[str, tuple[float, float]]:
        """Measure convergence.

        Returns:
            For each summary that varies, its largest split R-hat and least effective sample size.
        """
        found = {}
        for name, summary in self.summaries.items():
            values = np.asarray(summary).reshape(*summary.shape[:2], -1)
            rounding = 100 * np.finfo(values.dtype).eps * np.abs(values).max(axis=(0, 1))
            values = values[..., ~(np.ptp(values, axis=(0, 1)) <= rounding)].astype(float)
            if values.size:  # What the labels fix does not vary, and has nothing to mix.
                ess = np.nan_to_num(effective_sample_size(values))
                ess = np.where(ess < 0, values[..., 0].size, ess)
                found[name] = float(split_gelman_rubin(values).max()), float(ess.min())
        return found

    def check(self) -> bool:
        """Judge convergence. If it is poor, a `JaxssmWarning` names the worst summary.

        Returns:
            Whether the chains agree and have mixed.
        """
        least = _MIN_ESS_PER_CHAIN * len(self.draws.initial)
        each = self.diagnostics().items()
        poor = {name: (r, ess) for name, (r, ess) in each if not (r <= _MAX_R_HAT and ess >= least)}
        if poor:
            name, (r_hat, ess) = max(poor.items(), key=lambda item: item[1][0])
            warn(
                f"The chains have not mixed, least of all on {name} (R-hat {r_hat:.2f}, effective "
                f"sample size {ess:.0f}), so another seed may give other probabilities. More "
                "warmup and draws (--effort in a command), or fewer states, may help.",
                _MixingWarning,
            )
        return not poor

    def to_arviz(self) -> Any:
        """Export to ArviZ.

        Returns:
            Its data structure, with the summaries and the draws as the posterior group.

        Raises:
            ImportError: if ArviZ is not installed.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("This needs ArviZ: pip install 'jaxssm[arviz]'.") from error
        named = {name: np.asarray(x) for name, x in (self.summaries | vars(self.draws)).items()}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=named)
        return arviz.from_dict({"posterior": named})
