"""One subject's data, and many subjects as one batch."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxssm.dcm._design import Design, pad_design, pad_rows
from jaxssm.dcm._integrate import predict, secants
from jaxssm.dcm._prior import Prior
from jaxssm.numerics import is_concrete


class Subject(eqx.Module):
    """What is known of one subject.

    Attributes:
        design: the experiment.
        y: the BOLD signal in percent.
        confounds: regressors of no interest, such as a constant. Columns of zeros are ignored.
        mask: True for the scans that count. The others may hold NaN.
    """

    design: Design
    y: Float[Array, "scans regions"]
    confounds: Float[Array, "scans confounds"]
    mask: Bool[Array, " scans"]


def check_subject(subject: Subject) -> None:
    """Shapes are always checked, and values unless they are traced."""
    y, mask = subject.y, subject.mask
    shapes = subject.design.readings.shape, subject.confounds.shape[:-1], mask.shape
    if shapes != (y.shape, y.shape[:-1], y.shape[:-1]):
        raise ValueError(
            f"y has shape {y.shape}, but the design's readings, the confounds' rows and "
            f"the mask have {shapes}. Give each the same scans."
        )
    if is_concrete(subject) and not np.isfinite(np.asarray(y)[np.asarray(mask)]).all():
        raise ValueError("y holds NaN or infinity. Set mask= to False for those scans.")


def masked(subject: Subject, values: Array) -> Array:
    """Any array over the scans, with zeros for those that do not count."""
    return jnp.where(subject.mask.reshape(-1, *[1] * (values.ndim - 1)), values, 0)


def linearize(
    prior: Prior, subject: Subject, w: Float[Array, " free"], as_spm: bool = False
) -> tuple[Float[Array, "scans regions"], Float[Array, "scans regions free"]]:
    """The residual at these coordinates, and the prediction's Jacobian, or SPM's secants."""

    def signal(w: Array) -> Array:
        return predict(prior.parameters(w), subject.design)

    if as_spm:
        jacobian, prediction = secants(signal, w), signal(w)
    else:
        jacobian, prediction = jax.jacfwd(lambda w: (signal(w),) * 2, has_aux=True)(w)
    return masked(subject, masked(subject, subject.y) - prediction), masked(subject, jacobian)


def padded(subject: Subject) -> Subject:
    """With a padded design, so that like subjects compile once."""
    return dataclasses.replace(subject, design=pad_design(subject.design))


def stack(subjects: Sequence[Subject]) -> Subject:
    """One batch for `jax.vmap`.

    Args:
        subjects: they may differ in their inputs' timing, their scans and their confounds.

    Returns:
        The subjects, padded to one shape, along a new first axis.

    Raises:
        ValueError: if they differ in their integrator, or their number of regions or inputs.
    """

    def stacked(*arrays: Array) -> np.ndarray:
        shape = np.max([array.shape for array in arrays], axis=0)
        return np.stack([np.pad(x, [(0, n) for n in shape - x.shape]) for x in arrays])

    kinds = {(s.y.shape[1], s.design.inputs.shape[1], s.design.integrator) for s in subjects}
    if len(kinds) != 1:
        raise ValueError(f"Subjects must share regions, inputs and integrator: {sorted(kinds)}.")
    batch = jax.tree.map(stacked, *subjects)
    steps = batch.design.kinds  # Round numbers, so that like groups compile once.
    return eqx.tree_at(lambda s: s.design.kinds, batch, pad_rows(steps.T, 32).T)
