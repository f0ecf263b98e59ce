"""One subject's fit, and the comparison of its models by their free energy."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxssm import dcm
from jaxssm.dcm import DCMStudy, Integrator, Scheme
from jaxssm.io import computing
from jaxssm.numerics import Fit, Status, check_count, warn
from jaxssm.workflows.dcm._result import DCMFit
from jaxssm.workflows.dcm._spm import read_dcm

StudyLike: TypeAlias = DCMStudy | str | os.PathLike[str]

_QUICK, _STARTS = 32, 8  # A longer ascent hints at several optima, so more starts follow it.
# Later starts lie this many prior deviations from the mean. SPM's scheme gets a mere nudge: from
# further off, its swinging noise would end in another phase than in SPM.
_SCATTER = {"spm": 1e-5, "converged": 1.0}
_SAME = 0.5  # posterior deviations
_FAINT = 0.1  # percent


def fit_dcm(
    study: StudyLike,
    integrator: Integrator = "spm",
    *,
    scheme: Scheme | None = None,
    restarts: int | None = None,
    max_iterations: int = 128,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> DCMFit:
    """Estimate one subject's connectivity by variational Laplace, with SPM12's priors.

    Args:
        study: or the path of a DCM.mat.
        integrator: "spm" for SPM's bilinear approximation, or "full" for the equations themselves.
        scheme: "spm" estimates the noise as SPM does, which may leave the free energy hundreds
            below its optimum. "converged" does not: use it to compare models. Default: "spm" with
            that integrator, else "converged".
        restarts: how many starts, of which the first is the prior mean. The best optimum is
            kept. Default: one, or 8 if that takes over 32 iterations.
        max_iterations: from each start.
        seed: of the later starts.
        progress: is called with a line of text for each start.

    Returns:
        The posterior, with its means `A`, `B` and `C` and its `free_energy`.

    Raises:
        ValueError: if `study` is neither a study nor a path, or an option is out of range.
        FloatingPointError: if the model explodes at its starting point.

    Examples:
        >>> import jaxssm
        >>> from jaxssm import simulate
        >>> study = simulate.fmri_groups(sizes=(1,), scans=100).studies[0]
        >>> found = jaxssm.fit_dcm(study, restarts=1)
        >>> print(found.A.shape, found.status)
        (2, 2) converged

    References:
        Yao (2015), "Model-based algorithm development with focus on biosignal processing", thesis,
        University of Wuppertal, section 4.2.
    """
    study = as_study(study)
    if restarts is not None:
        check_count("restarts", restarts, 1)
    scheme = scheme or ("spm" if integrator == "spm" else "converged")
    prior, subject = study.prior(), dcm.padded(study.subject(integrator))
    name, rng = study.name or "the study", np.random.default_rng(seed)

    def climb(number: int) -> Fit[dcm.Posterior]:
        if progress:
            progress(f"Fitting {name}" + (f" from start {number + 1}" if number else ""))
        distance = _SCATTER[scheme] if number else 0
        start = distance * rng.normal(scale=np.sqrt(prior.variances))
        found = dcm.fit(prior, subject, start, scheme=scheme, max_iterations=max_iterations)
        return jax.device_get(found)

    with computing():
        first = climb(0)
        count = restarts or (_STARTS if first.iterations > _QUICK else 1)
        fits = [first, *map(climb, range(1, count))]
        best = max(fits, key=lambda fit: float(fit.objective))
        best = first if _same_optimum(first, best) else best
        check_status(status := Status(int(best.status)), name)
        predicted = np.asarray(dcm.predict(best.params.mean, subject.design))
    if scheme == "spm" and not all(_same_optimum(fit, best) for fit in fits):
        warn(
            f"For {name}, SPM's scheme turns on rounding: nearly equal starts led to different "
            "optima. The best is kept, and SPM may give another."
        )
    return DCMFit(
        study=study,
        mean=best.params.mean.flatten(),  # type: ignore[arg-type]
        cov=np.asarray(best.params.cov),
        free_energy=float(best.objective),
        trace=np.asarray(best.trace[: best.iterations]),
        predicted=predicted / study.scale,
        noise_sd=np.exp(-best.params.log_precision / 2) / study.scale,
        integrator=integrator,
        scheme=scheme,
        starts=np.array([fit.objective for fit in fits]),
        status=status,
    )


def _same_optimum(fit: Fit[dcm.Posterior], best: Fit[dcm.Posterior]) -> bool:
    gaps = np.abs(fit.params.mean.flatten() - best.params.mean.flatten())
    near = np.all(gaps <= _SAME * np.sqrt(np.diag(best.params.cov)))
    return bool(np.isfinite(fit.objective) and near)


def compare_dcm(fits: Sequence[DCMFit] | Mapping[str, DCMFit]) -> pd.DataFrame:
    """Models of the same data, best first, with their probabilities if all were as likely before.

    Args:
        fits: by name, or named by their studies.

    Returns:
        A row for each `model`, with its `free_energy`, its `probability`, the share of variance
            `explained`, and the `difference`, which is the log Bayes factor against the best. Below
            −3 that is strong evidence.

    Raises:
        ValueError: if there is no fit, or the fits differ in their data, confounds or scheme.
    """
    if isinstance(fits, Mapping):
        names, fits = list(fits), list(fits.values())
    else:
        names = [fit.study.name or f"model {n + 1}" for n, fit in enumerate(fits)]
    if not fits:
        raise ValueError("There is nothing to compare. Give two fits or more.")
    for name, fit in zip(names, fits, strict=True):
        if not same_data(fit.study, fits[0].study):
            raise ValueError(
                f"{name} and {names[0]} differ in their data or confounds, so their free energies "
                "do not compare. Give models of one subject's series."
            )
        if fit.scheme != fits[0].scheme:
            raise ValueError(f"{name} and {names[0]} differ in their scheme. Fit both with one.")
    values = np.array([fit.free_energy for fit in fits])
    table = pd.DataFrame(
        {
            "model": names,
            "free_energy": values,
            "difference": values - values.max(),
            "probability": special.softmax(values),
            "explained": [fit.explained for fit in fits],
        }
    )
    return table.sort_values("free_energy", ascending=False, ignore_index=True)


def same_data(one: DCMStudy, other: DCMStudy) -> bool:
    if one.y.shape != other.y.shape or one.confounds.shape != other.confounds.shape:
        return False
    prepared = [study.scale * (study.y - study.y.mean(axis=0)) for study in (one, other)]
    return np.allclose(*prepared) and np.allclose(one.confounds, other.confounds)


def as_study(study: StudyLike) -> DCMStudy:
    if isinstance(study, str | os.PathLike):
        study = read_dcm(study)
    if not isinstance(study, DCMStudy):
        raise ValueError(f"Give a DCMStudy or the path of a DCM.mat, not a {type(study).__name__}.")
    if (size := np.ptp(study.y, axis=0).max()) < _FAINT:
        warn(
            f"The signal of {study.name or 'the study'} has a range of only {size:.2g}. The priors "
            "take it as percent signal change: rescale it."
        )
    return study


def check_status(status: Status, name: str) -> None:
    if status == Status.NON_FINITE:
        raise FloatingPointError(
            f"The model of {name} explodes at its starting point. Check that the inputs are of "
            "order 1, and the signal in percent."
        )
    if status != Status.CONVERGED:
        warn(f"In {name}: {status.message}")
