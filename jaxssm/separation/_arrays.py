"""A model as plain arrays, to be saved; and a model from the parts of some other fit."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxssm.separation._bursts import Bursts
from jaxssm.separation._head import Head
from jaxssm.separation._heart import Heart
from jaxssm.separation._intake import Sensors
from jaxssm.separation._model import Model
from jaxssm.separation._settings import Settings
from jaxssm.separation._spectra import bins_of
from jaxssm.separation._start import internal_rate
from jaxssm.separation._steady import Steady
from jaxssm.separation._verdicts import Verdicts

_PARTS: dict[str, type] = {"settings": Settings, "_steady": Steady, "_heart": Heart}
_PARTS |= {"_slow": Bursts, "_fast": Bursts, "_head": Head, "_verdicts": Verdicts}


def to_arrays(model: Model) -> dict[str, Any]:
    def fields(part: Any) -> dict[str, Any]:
        return {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}

    state = fields(jax.device_get(model))
    parts = {name: fields(state[name]) for name in _PARTS if state[name] is not None}
    return state | parts | {"_sensors": state["_sensors"]._asdict()}


def from_arrays(state: dict[str, Any]) -> Model:
    parts = {name: kind(**state[name]) for name, kind in _PARTS.items() if state.get(name)}
    parts["_sensors"] = Sensors(**state["_sensors"])
    return Model(**state | parts)


def of_oscillators(
    sfreq: float,
    scale: np.ndarray,
    unmixing: np.ndarray,
    weights: np.ndarray,
    mixing: np.ndarray,
    groups: np.ndarray,
    frequencies: np.ndarray,
    widths: np.ndarray,
) -> Model:
    """Steady sources of unit variance in y / scale, in the order of their `groups`.

    `unmixing` may lack the directions that hold no signal, and `weights` those of later curves.
    """
    rank, channels = unmixing.shape
    empty = np.linalg.svd(unmixing)[2][rank:]
    unmixing = np.vstack([unmixing, empty * np.abs(unmixing).mean()])
    weights = np.vstack([weights, np.tile(weights.mean(axis=0), (channels - rank, 1))])
    weights = np.pad(weights, ((0, 0), (0, Steady.CURVES - weights.shape[1])))
    spread, lines = np.linalg.inv(unmixing), np.round(frequencies)
    cov = spread * weights.sum(axis=1) @ spread.T + mixing[:, groups < 2] @ mixing[:, groups < 2].T
    limits = np.array([lines - 1, lines + 1, widths, widths])
    patterns, rate = unmixing @ mixing, internal_rate(sfreq)
    active = np.any(mixing != 0, axis=0).astype(float)
    background = unmixing, weights, np.zeros(channels), np.zeros(len(bins_of(rate, ()).hertz))
    variances = 1e-12 * (patterns**2).mean(axis=0) * np.ones_like(patterns)
    sources = patterns, variances, frequencies, widths, limits, active, 0 * active
    counts = tuple(np.bincount(groups, minlength=3).tolist())
    parts: tuple = *background, *sources, counts, rate, ()
    sensors: tuple = scale, 2 * cov / np.trace(cov), empty.T @ empty
    return Model(Settings(), Sensors(*sensors), Steady(*parts), None, None, None, None, sfreq)


def with_switching(model: Model, other: Model) -> Model:
    """The first model with the sources that come and go in the other, whose scale may differ."""
    ratio = other._sensors.scale / model._sensors.scale

    def rescaled(part: Any) -> Any:
        changes = {"filter": part.filter / ratio} if isinstance(part, Heart) else {}
        changes |= {"patterns": part.patterns * ratio[:, None]} if part else {}
        return part and dataclasses.replace(part, **changes)

    parts = {name: rescaled(getattr(other, name)) for name in ("_slow", "_fast", "_heart")}
    cov = other._sensors.cov * np.outer(ratio, ratio)
    sensors = model._sensors._replace(cov=2 * cov / np.trace(cov))
    parts["_head"] = other._head and other._head.rescaled(ratio)
    return dataclasses.replace(model, _sensors=sensors, _usual=other._usual * ratio, **parts)  # type: ignore[operator]
