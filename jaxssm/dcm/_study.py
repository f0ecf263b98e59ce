"""One subject's experiment and model, in plain arrays with names."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Bool, Float

from jaxssm.dcm._design import Design, Integrator
from jaxssm.dcm._prior import NOISE, Prior
from jaxssm.dcm._subject import Subject

_RANGE = 4.0  # percent; SPM shrinks any wider signal to this


@dataclass(frozen=True, eq=False)
class DCMStudy:
    """One subject's data, inputs and model. Vary it with `dataclasses.replace`.

    Attributes:
        y: the regions' series, time first. As in SPM, each loses its mean.
        u: the inputs, in bins of equal width that together span the scans; 16 a scan is usual.
        tr: the seconds from one scan to the next.
        a: which regions are coupled, indexed [to, from]. Self-connections are always on.
        b: which couplings each input modulates, [to, from, input]. Default: none.
        c: which regions each input drives, [to, input].
        confounds: regressors of no interest. Default: a constant.
        delays: the seconds into a scan at which each region is read. Default: tr / 2.
        regions: their names.
        inputs: their names.
        name: the subject's, for messages and tables.
        center: whether each input loses its mean.
        rescale: whether to shrink y to a range of 4 if it is wider, as SPM does.
        noise_prior: the mean and variance of the log noise precision, for `fit_dcm`.

    Raises:
        ValueError: if the shapes of the series, the inputs and the masks disagree.
    """

    y: Float[np.ndarray, "scans regions"]
    u: Float[np.ndarray, "bins inputs"]
    tr: float
    _: KW_ONLY
    a: Bool[np.ndarray, "regions regions"]
    b: Bool[np.ndarray, "regions regions inputs"] = None  # type: ignore[assignment]
    c: Bool[np.ndarray, "regions inputs"]
    confounds: Float[np.ndarray, "scans confounds"] = None  # type: ignore[assignment]
    delays: Float[np.ndarray, " regions"] = None  # type: ignore[assignment]
    regions: Sequence[str] = ()
    inputs: Sequence[str] = ()
    name: str = ""
    center: bool = False
    rescale: bool = True
    noise_prior: tuple[Any, Any] = NOISE

    def __post_init__(self) -> None:
        self._set(name=str(self.name), center=bool(self.center), rescale=bool(self.rescale))
        self._read_series()
        self._read_masks()
        self._read_timing()
        self._check_signal()

    def __repr__(self) -> str:
        return (
            f"<DCMStudy {self.name!r}: {len(self.y)} scans of {', '.join(self.regions)}; "
            f"inputs {', '.join(self.inputs)}>"
        )

    @property
    def scale(self) -> float:
        """The factor that takes y to the model's percent."""
        spread = np.ptp(self.y - self.y.mean(axis=0))
        return float(_RANGE / max(_RANGE, spread)) if self.rescale else 1.0

    def subject(self, integrator: Integrator = "spm") -> Subject:
        """The prepared data, for the functions of `jaxssm.dcm`.

        Args:
            integrator: "spm" for SPM's bilinear approximation, or "full" for the equations.

        Returns:
            The centred and scaled series, with their design and confounds.
        """
        u = self.u - self.u.mean(axis=0) if self.center else self.u
        design = Design.from_inputs(u, self.tr, len(self.y), self.delays, integrator)
        y = self.scale * (self.y - self.y.mean(axis=0))
        return Subject(design, y, self.confounds, np.ones(len(y), bool))  # type: ignore[arg-type]

    def prior(self, max_modes: int | None = 8) -> Prior:
        """SPM12's prior for this study's masks.

        Args:
            max_modes: with more regions than this, A keeps to so many leading modes of the data.
                None sets no limit.

        Returns:
            The prior, for the functions of `jaxssm.dcm`.
        """
        modes = None
        if max_modes is not None and len(self.regions) > max_modes:
            signal = without_confounds(self, self.y - self.y.mean(axis=0))
            modes = np.linalg.svd(signal, full_matrices=False)[2][:max_modes].T
        return Prior.from_masks(self.a, self.b, self.c, noise=self.noise_prior, modes=modes)

    def _set(self, **fields: object) -> None:
        vars(self).update(fields)

    def _refuse(self, problem: str) -> NoReturn:
        raise ValueError(f"In {self.name or 'the study'}, {problem}.")

    def _numbers(self, field: str, value: Any) -> np.ndarray:
        try:
            array = np.array(value, float, order="C")
        except (TypeError, ValueError):
            self._refuse(f"{field} is not an array of numbers. Give numbers alone")
        if not np.isfinite(array).all():
            row = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0] + 1
            place = f", first in {'scan' if field == 'y' else 'row'} {row}" if array.ndim else ""
            remedy = "Interpolate such scans, and give each a confound that is 1 there alone"
            self._refuse(
                f"{field} holds NaN or infinity{place}. {remedy if field == 'y' else 'Mend it'}"
            )
        return array

    def _table(self, field: str, value: Any) -> np.ndarray:
        table = self._numbers(field, value)
        if table.ndim not in (1, 2) or not table.size:
            self._refuse(f"{field} has shape {table.shape}. Give a 2-D array, time first")
        return table.reshape(len(table), -1)

    def _read_series(self) -> None:
        y, u = self._table("y", self.y), self._table("u", self.u)
        if len(y) <= y.shape[1]:
            self._refuse(f"y has shape {y.shape}. Give it as (scans, regions), time first")
        if len(u) < len(y):
            self._refuse(
                f"u has {len(u)} bins for {len(y)} scans. Give it as (bins, inputs), with a bin or "
                "more for each scan"
            )
        absent = self.confounds is None
        confounds = np.ones((len(y), 1)) if absent else self._table("confounds", self.confounds)
        if len(confounds) != len(y):
            self._refuse(
                f"the confounds have {len(confounds)} rows for {len(y)} scans. Give one for each"
            )
        for field, table, stem in (("regions", y, "R"), ("inputs", u, "u")):
            count = table.shape[1]
            names = [*map(str, getattr(self, field))] or [f"{stem}{n + 1}" for n in range(count)]
            if len(names) != count or len(set(names)) != count:
                self._refuse(f"the {count} {field} are named {names}. Give each a name of its own")
            self._set(**{field: tuple(names)})
        self._set(y=y, u=u, confounds=confounds)

    def _read_masks(self) -> None:
        regions, inputs = len(self.regions), len(self.inputs)
        shapes = {"a": (regions, regions), "b": (regions, regions, inputs), "c": (regions, inputs)}
        for field, shape in shapes.items():
            given = getattr(self, field)
            mask = np.zeros(shape) if given is None else self._numbers(field, given)
            if mask.shape + (1,) * (len(shape) - mask.ndim) != shape:
                self._refuse(
                    f"the mask {field} has shape {mask.shape}, but y has {regions} regions and u "
                    f"has {inputs} inputs. Give it the shape {shape}"
                )
            self._set(**{field: mask.reshape(shape) != 0})
        self._set(a=self.a | np.eye(regions, dtype=bool))

    def _read_timing(self) -> None:
        tr, regions = self._numbers("tr", self.tr), len(self.regions)
        if tr.size != 1 or not 0 < tr.item() <= 30:
            self._refuse(f"tr is {self.tr}. Give the seconds between scans, not milliseconds")
        delays = self._numbers("delays", tr / 2 if self.delays is None else self.delays).ravel()
        if len(delays) not in (1, regions) or delays.min() < 0 or delays.max() > 1.001 * tr:
            self._refuse(
                f"the delays are {delays.tolist()}. Give one, or one for each of the {regions} "
                f"regions, from 0 to {tr.item():g} s"
            )
        noise = [self._numbers("noise_prior", part).ravel() for part in self.noise_prior]
        if len(noise) != 2 or {len(part) for part in noise} - {1, regions} or min(noise[1]) <= 0:
            self._refuse("noise_prior is not a mean and a positive variance. Give such a pair")
        self._set(tr=tr.item(), delays=np.resize(delays, regions), noise_prior=tuple(noise))

    def _check_signal(self) -> None:
        if not (self.c.any(axis=0) & self.u.any(axis=0)).any():
            self._refuse("no input drives any region. Switch on an entry of c whose input is not 0")
        centered = self.y - self.y.mean(axis=0)
        left = np.abs(without_confounds(self, centered)).max(axis=0)
        for region, size, whole in zip(self.regions, left, np.abs(self.y).max(axis=0), strict=True):
            if size <= 1e-10 * whole:
                self._refuse(
                    f"region {region} is flat once the confounds are removed. Check its series, "
                    "or use fewer confounds"
                )


def without_confounds(study: DCMStudy, series: np.ndarray) -> np.ndarray:
    """What the confounds leave unexplained of any series, time first."""
    return series - study.confounds @ np.linalg.lstsq(study.confounds, series)[0]
