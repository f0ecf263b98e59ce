"""SPM's DCM.mat."""

import os
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxssm.dcm import NOISE, DCMStudy
from jaxssm.io import check_readable
from jaxssm.numerics import warn

_OPTIONS = {
    "two_state": "two-state",
    "stochastic": "stochastic",
    "endogenous": "stochastic",
    "nonlinear": "nonlinear",
    "induced": "spectral",
    "hidden": "hidden-region",
}
_FIELDS = ("a", "b", "c", "U.u", "U.dt", "Y.y", "Y.dt")
_DELAY = 1.0  # seconds; SPM's when the file has none
_MODES, _ITERATIONS, _PRECISION = 8, 128, 64  # SPM's defaults


def read_dcm(path: str | os.PathLike[str], name: str | None = None) -> DCMStudy:
    """The study in a DCM.mat that SPM specified or estimated. Its estimates are not read.

    Args:
        path: the file. Only bilinear, one-state, deterministic models of fMRI are accepted.
        name: the study's. Default: the file's, without its suffix.

    Returns:
        The study, for `fit_dcm` or `cluster_dcm`.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if the model is of another kind or lacks a field, or its inputs and scans differ
            in length.
    """
    path = check_readable(path)
    model = _load(path)
    if variants := _variants(model):
        raise ValueError(
            f"{path} is a {' and '.join(variants)} DCM, which jaxssm does not fit. Specify a "
            "bilinear, one-state, deterministic model of the time series, or fit this one in SPM."
        )
    if missing := [field for field in _FIELDS if _get(model, field) is None]:
        raise ValueError(f"{path} lacks DCM.{missing[0]}. Specify the model in SPM, for fMRI.")
    y, u = _columns(_get(model, "Y.y")), _columns(_get(model, "U.u"))
    regions, inputs = y.shape[1], u.shape[1]
    shapes = {"a": (regions, regions), "b": (regions, regions, inputs), "c": (regions, inputs)}
    study = DCMStudy(
        y,
        u,
        _get(model, "Y.dt"),
        **{field: _unsqueeze(_get(model, field), shape) for field, shape in shapes.items()},
        confounds=_get(model, "Y.X0"),
        delays=_get(model, "delays", np.minimum(_DELAY, _get(model, "Y.dt"))),
        regions=_names(_get(model, "Y.name")),
        inputs=_names(_get(model, "U.name")),
        name=path.stem if name is None else name,
        center=bool(np.any(_get(model, "options.centre", 0))),
        noise_prior=(_get(model, "options.hE", NOISE[0]), _get(model, "options.hC", NOISE[1])),
    )
    width, scanned = float(_get(model, "U.dt")), len(y) * study.tr
    if not abs(len(u) * width - scanned) <= width:
        raise ValueError(
            f"In {path}, the inputs last {len(u) * width:g} s and the scans {scanned:g} s. Make "
            "them agree; inputs taken from SPM.mat have 32 leading bins to drop."
        )
    if unused := [what for what, differs in _departures(model, study).items() if differs]:
        warn(
            f"{path} has {' and '.join(unused)}. jaxssm uses SPM12's defaults instead, so its "
            "result will differ from SPM's for this file."
        )
    return study


def _load(path: os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            content = scipy.io.loadmat(file, simplify_cells=True, variable_names=["DCM", "GCM"])
        except NotImplementedError as error:
            raise ValueError(
                f"{path} is in MATLAB's format 7.3. Save it again: save('DCM.mat', 'DCM', '-v7')."
            ) from error
        except Exception as error:  # SciPy's reader fails in many ways on a damaged file.
            raise ValueError(
                f"{path} is damaged, or is not a MATLAB file. Give a DCM.mat from SPM."
            ) from error
    if not isinstance(content.get("DCM"), dict):
        raise ValueError(
            f"{path} holds no single struct called DCM. Give each subject's own DCM.mat, not an "
            "SPM.mat, a region's file or a GCM array."
        )
    return content["DCM"]


def _get(model: Any, path: str, default: Any = None) -> Any:
    """A field by its dotted path, dense. One that is absent or empty gives the default."""
    for key in path.split("."):
        model = model.get(key) if isinstance(model, dict) else None
    if scipy.sparse.issparse(model):
        model = model.toarray()
    return default if model is None or getattr(model, "size", 1) == 0 else model


def _variants(model: dict[str, Any]) -> list[str]:
    found = {kind for key, kind in _OPTIONS.items() if np.any(_get(model, f"options.{key}", 0))}
    if np.any(_get(model, "d", 0)):
        found.add("nonlinear")
    if str(_get(model, "options.analysis")).upper() == "CSD" or _get(model, "Y.csd") is not None:
        found.add("spectral")
    return sorted(found)


def _columns(array: Any) -> np.ndarray:
    array = np.atleast_1d(array)
    return array[:, None] if array.ndim == 1 else array


def _unsqueeze(mask: Any, shape: tuple[int, ...]) -> Any:
    """Reading drops every axis of length 1."""
    return np.reshape(mask, shape) if np.shape(mask) == tuple(n for n in shape if n > 1) else mask


def _names(cells: Any) -> list[str]:
    """SPM lets names repeat, so later ones get a number."""
    names = [] if cells is None else [str(cell).strip() for cell in np.atleast_1d(cells)]
    return [f"{name} {n + 1}" if name in names[:n] else name for n, name in enumerate(names)]


def _departures(model: dict[str, Any], study: DCMStudy) -> dict[str, Any]:
    """Whether the file has each thing that SPM's estimation heeds, and a study cannot hold."""

    def first(*fields: str) -> Any:
        return next((x for field in fields if (x := _get(model, field)) is not None), None)

    regions, prior = len(study.regions), study.prior()
    modes = min(first("options.maxnodes", "options.nmax") or _MODES, regions)
    precision = np.exp(_get(model, "options.precision", np.log(_PRECISION)))
    iterations = first("M.Nmax", "options.maxit", "options.nN") or _ITERATIONS
    weighted = [field for field in "bc" if not np.isin(_get(model, field), (0, 1)).all()]
    mean, cov = (_flat(first(f"M.{key}", f"options.{key}")) for key in ("pE", "pC"))
    usual = (prior.basis * prior.variances) @ prior.basis.T
    return {
        "priors of its own": _differs(mean, prior.mean.flatten()) or _differs(cov, usual),
        "options.precision": not np.allclose(precision, _PRECISION),
        f"options.maxnodes of {modes:g}": modes != min(_MODES, regions),
        f"a limit of {iterations:g} iterations (options.maxit)": iterations != _ITERATIONS,
        f"prior variances other than 1 in {' and '.join(weighted)}": weighted,
        "starting values (options.P or M.P)": first("M.P", "options.P") is not None,
        "a model of the noise (Y.Q)": _differs(_flat(model["Y"].get("Q")), np.ones(study.y.size)),
    }


def _flat(value: Any) -> np.ndarray:
    """The numbers in an array, or in a struct or cell of arrays, less the zeros of sparse ones."""
    if scipy.sparse.issparse(value):
        return value.data
    value = list(value.values()) if isinstance(value, dict) else [] if value is None else value
    if isinstance(value, list) or np.asarray(value).dtype == object:
        return np.concatenate([[], *map(_flat, value)])
    return np.ravel(value)


def _differs(given: np.ndarray, usual: Any) -> bool:
    """But for zeros and the order, which MATLAB has otherwise."""
    size = max(np.size(usual), given.size)
    ours, theirs = (np.sort(np.pad(np.ravel(x), (0, size - np.size(x)))) for x in (usual, given))
    return bool(given.size) and not np.allclose(ours, theirs, atol=1e-6)
