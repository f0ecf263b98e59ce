"""A decomposition as causal filters."""

from typing import NamedTuple

import numpy as np

from jaxssm import live
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._threads import one_thread
from jaxssm.workflows.decomposition.families import aperiodic_part
from jaxssm.workflows.decomposition.prepare import signal_basis

_NARROWEST = 1e-3  # Hz


class _Steady(NamedTuple):
    """Oscillators of unit variance in channels / scale, and the table's rows in terms of them."""

    frequencies: np.ndarray
    widths: np.ndarray
    mixing: np.ndarray
    unmixing: np.ndarray
    spectra: np.ndarray
    rows: np.ndarray


@one_thread
def live_model(found: FittedSources, chosen: list[int], delay: int) -> live.LiveModel:
    """For the usable channels at the input's rate, with `delay` in samples."""
    sfreq, unit, steady = found._input_rate, found._separator.scale, _steady(found)
    kinds = np.array(found.kinds[: found._steady], str)
    gone = np.isin(np.arange(len(found.kinds)), chosen)
    hums, drifts, removed = (
        np.count_nonzero(steady.rows[rows], axis=0) > 0
        for rows in (kinds == "mains", kinds == "drift", gone[: len(kinds)])
    )
    oscillators = live.design_oscillators(
        steady.frequencies,
        steady.widths,
        hums,
        steady.mixing,
        steady.unmixing,
        steady.spectra,
        steady.rows[kinds == "rhythm"],
        sfreq,
    )

    spread, frequencies = np.linalg.pinv(steady.unmixing), live.grid(sfreq)
    band = (frequencies > 1) & (frequencies < 40)
    rhythms = steady.mixing[:, ~hums & ~drifts]
    cov = spread * np.mean(steady.spectra * band, axis=1) @ spread.T + rhythms @ rhythms.T
    change = 4 * np.sin(np.pi * frequencies / sfreq) ** 2
    steps = spread**2 @ np.mean(steady.spectra * change, axis=1)
    steps += rhythms**2 @ np.interp(steady.frequencies[~hums & ~drifts], frequencies, change)

    bursts, patterns, out = None, np.zeros((len(unit), 0)), np.zeros(0, bool)
    if (artefacts := found._artefacts) and artefacts.bursts:
        ratio = artefacts.scale / unit
        reading, cov = artefacts.basis.T / ratio, artefacts.cov * np.outer(ratio, ratio)
        bursts = live.design_bursts(artefacts.bursts, reading, artefacts.rate, sfreq, delay)
        patterns = ratio[:, None] * artefacts.basis @ np.asarray(artefacts.bursts.mixing)
        out = gone[len(kinds) :][np.argsort(artefacts.order)][: patterns.shape[1]]

    # What is too slow for the filters goes to the drifts, as it does offline.
    weights = np.zeros(steady.mixing.T.shape)
    white = steady.unmixing / np.sqrt(steady.spectra[:, :1])
    weights[drifts] = np.linalg.pinv(white @ steady.mixing[:, drifts], 1e-3) @ white
    lost = steady.mixing * removed
    parts: tuple = (
        unit,
        live.design_intake(cov, np.sqrt(steps), sfreq),
        oscillators,
        steady.mixing * hums,
        bursts,
        patterns,
        np.hstack([lost @ weights, lost, patterns * out]),
        delay,
    )
    return live.LiveModel(*parts)


def _steady(found: FittedSources) -> _Steady:
    separator, frequencies = found._separator, live.grid(found._input_rate)
    faster, count = found._input_rate / found.sfreq, found._steady
    if aperiodic := aperiodic_part(separator):
        unmixing = aperiodic.unmixing
        spectra = faster * aperiodic.spectra(np.minimum(frequencies, found.sfreq / 2))
        if found._combination is not None:
            own = aperiodic.frequencies, np.maximum(aperiodic.widths, _NARROWEST), aperiodic.mixing
            return _Steady(*own, unmixing, spectra, found._combination)
    else:
        basis = signal_basis(separator.noise_cov)
        root = np.linalg.cholesky(basis.T @ separator.noise_cov @ basis)
        unmixing = np.linalg.inv(root) @ basis.T
        spectra = np.full((len(unmixing), len(frequencies)), faster)
    # Any other model is stood in for by one oscillator for each source.
    sizes = np.array([found.sources[..., n, :].std() or 1 for n in range(count)])
    return _Steady(
        found.frequencies[:count],
        np.maximum(found.bandwidths[:count], _NARROWEST),
        found.mixing[found._usable, :count] / separator.scale[:, None] * sizes,
        unmixing,
        spectra,
        np.diag(sizes),
    )
