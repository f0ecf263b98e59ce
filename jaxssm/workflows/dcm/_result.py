"""What the two workflows return."""

import itertools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special, stats

from jaxssm.dcm import DCMStudy, Parameters, without_confounds
from jaxssm.io import Saveable
from jaxssm.numerics import Status
from jaxssm.report import tables_html


class _Matrices:
    """A, B and C in SPM's axis order, from `mean`."""

    mean: np.ndarray

    def _shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def parameters(self) -> Parameters:
        """All posterior means, with the haemodynamics."""
        return Parameters.unflatten(self.mean, *self._shape())  # type: ignore[arg-type]

    @property
    def A(self) -> Float[np.ndarray, "*subjects to source"]:
        """Coupling: in Hz, but on the diagonal the log-scaling of −0.5 Hz."""
        return np.asarray(self.parameters.A)

    @property
    def B(self) -> Float[np.ndarray, "*subjects to source inputs"]:
        """What each input adds to A."""
        return np.asarray(self.parameters.B)

    @property
    def C(self) -> Float[np.ndarray, "*subjects to inputs"]:
        """How each input drives each region."""
        return np.asarray(self.parameters.C)


def residual_of(study: DCMStudy, predicted: np.ndarray) -> np.ndarray:
    return without_confounds(study, study.y - study.y.mean(axis=0) - predicted)


def _explained(study: DCMStudy, predicted: np.ndarray) -> float:
    """SPM's measure, which leaves out what the confounds explain of the residual."""
    residual = residual_of(study, predicted)
    return float(np.sum(predicted**2) / (np.sum(predicted**2) + np.sum(residual**2)))


def _excess(study: DCMStudy, predicted: np.ndarray, noise_sd: np.ndarray) -> float:
    """The variance that the residuals give a slow estimate, over what the fit's noise would.

    SPM's prior holds the noise near one level whatever the data, and takes it for white.
    """
    residual = residual_of(study, predicted)
    power = np.maximum(np.mean(residual**2, axis=0), 1e-300)
    carry = np.clip(np.mean(residual[1:] * residual[:-1], axis=0) / power, 0, 0.8)
    return max(float(np.mean(power / noise_sd**2 * (1 + carry) / (1 - carry))), 1)


@dataclass(frozen=True, eq=False)
class DCMFit(_Matrices, Saveable):
    """One subject's posterior. `A`, `B` and `C` are its means.

    Attributes:
        study: what was fitted.
        mean: of all parameters, in the order of `dcm.Parameters.flatten`.
        cov: their covariance, as SPM gives it. Those that are switched off have zeros.
        free_energy: the approximate log evidence.
        trace: the free energy at each iteration.
        predicted: the signal that the model gives, in the unit of `study.y`, without confounds.
        noise_sd: of each region, in the same unit.
        integrator: as given to `fit_dcm`.
        scheme: as given to `fit_dcm`.
        starts: the free energy reached from each start that was tried.
        status: why the fit stopped.
    """

    study: DCMStudy
    mean: Float[np.ndarray, " entries"]
    cov: Float[np.ndarray, "entries entries"]
    free_energy: float
    trace: Float[np.ndarray, " iterations"]
    predicted: Float[np.ndarray, "scans regions"]
    noise_sd: Float[np.ndarray, " regions"]
    integrator: str
    scheme: str
    starts: Float[np.ndarray, " starts"]
    status: Status

    @property
    def explained(self) -> float:
        """The share of the variance that the model explains, as SPM reports it."""
        return _explained(self.study, self.predicted)

    @property
    def table(self) -> pd.DataFrame:
        """Each estimate, its `sd`, its 90% limits, and the `probability` of its sign.

        These allow for the size and the correlation of the residuals, which `cov` does not.
        """
        prior, excess = self.study.prior(), _excess(self.study, self.predicted, self.noise_sd)
        from_prior = (self.cov @ np.asarray(prior.basis)) ** 2 @ (1 / np.asarray(prior.variances))
        variance = np.diag(self.cov) + (excess - 1) * np.maximum(np.diag(self.cov) - from_prior, 0)
        return _parameter_table(self.study, self.mean, variance)

    def _repr_html_(self) -> str:
        return tables_html(self, self.table)

    def __repr__(self) -> str:
        return (
            f"<DCMFit {self.study.name!r}: free energy {self.free_energy:.2f}, "
            f"{self.explained:.0%} explained; {self.status!s}>"
        )

    def _shape(self) -> tuple[int, ...]:
        return self.study.c.shape

    def _state(self) -> dict[str, Any]:
        return vars(self) | {"study": dict(vars(self.study)), "status": self.status.name}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        state.update(study=DCMStudy(**state["study"]), status=Status[state["status"]])
        return cls(**state)


@dataclass(frozen=True, eq=False)
class DCMClusters(_Matrices, Saveable):
    """A group's posterior. Clusters are numbered from 0, largest first.

    `A`, `B` and `C` hold each subject's means, with the subjects along the first axis.

    Attributes:
        studies: what was fitted.
        responsibilities: the probability of each subject's being in each cluster.
        mean: of each subject's parameters, in the order of `dcm.Parameters.flatten`.
        cov: their covariances.
        centers: each cluster's mean parameters.
        center_sd: how uncertain those are.
        spread: how much the subjects of a cluster deviate from them.
        free_energy: the approximate log evidence.
        trace: the free energy at each iteration of the ascent that led here.
        sweep: the free energy for 1, 2, ... clusters offered; empty after pruning.
        predicted: each subject's signal, in the unit of its `y`, without confounds.
        noise_sd: of each subject's regions, in the same units.
        integrator: as given to `cluster_dcm`.
        status: why the fit stopped.
    """

    studies: list[DCMStudy]
    responsibilities: Float[np.ndarray, "subjects clusters"]
    mean: Float[np.ndarray, "subjects entries"]
    cov: Float[np.ndarray, "subjects entries entries"]
    centers: Float[np.ndarray, "clusters entries"]
    center_sd: Float[np.ndarray, "clusters entries"]
    spread: Float[np.ndarray, "clusters entries"]
    free_energy: float
    trace: Float[np.ndarray, " iterations"]
    sweep: Float[np.ndarray, " offered"]
    predicted: list[Float[np.ndarray, "scans regions"]]
    noise_sd: Float[np.ndarray, "subjects regions"]
    integrator: str
    status: Status

    @property
    def labels(self) -> Int[np.ndarray, " subjects"]:
        """Each subject's likeliest cluster."""
        return self.responsibilities.argmax(axis=1)

    @property
    def assignments(self) -> pd.DataFrame:
        """Each subject's cluster, its probability, and the share of variance explained."""
        table = pd.DataFrame({"subject": [study.name for study in self.studies]})
        table["cluster"], table["probability"] = self.labels, self.responsibilities.max(axis=1)
        return table.assign(explained=list(map(_explained, self.studies, self.predicted)))

    @property
    def table(self) -> pd.DataFrame:
        """Each subject's estimates, as in `DCMFit.table`."""
        tables = map(_parameter_table, self.studies, self.mean, np.diagonal(self.cov, 0, 1, 2))
        return _joined(list(tables), "subject", [study.name for study in self.studies])

    @property
    def cluster_table(self) -> pd.DataFrame:
        """Each cluster's mean connections likewise, and the `spread` of its subjects."""
        study, tables = self.studies[0], []
        for center, sd, spread in zip(self.centers, self.center_sd, self.spread, strict=True):
            table = _parameter_table(study, center, sd**2)
            table["spread"] = _parameter_table(study, center, spread**2)["sd"]
            tables.append(table[table["parameter"].isin(["A", "B", "C"])])
        return _joined(tables, "cluster", list(range(len(tables))))

    def _repr_html_(self) -> str:
        return tables_html(self, self.assignments, self.cluster_table)

    def __repr__(self) -> str:
        sizes = ", ".join(map(str, np.bincount(self.labels)))
        return (
            f"<DCMClusters of sizes {sizes}: free energy {self.free_energy:.2f}; {self.status!s}>"
        )

    def _shape(self) -> tuple[int, ...]:
        return self.studies[0].c.shape

    def _state(self) -> dict[str, Any]:
        studies = [dict(vars(study)) for study in self.studies]
        return vars(self) | {"studies": studies, "status": self.status.name}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        studies = [DCMStudy(**fields) for fields in state["studies"]]
        state.update(studies=studies, status=Status[state["status"]])
        return cls(**state)


def _parameter_table(study: DCMStudy, mean: np.ndarray, variance: np.ndarray) -> pd.DataFrame:
    """A row for each estimated parameter, from the flattened means and variances."""
    pairs = list(itertools.product(study.regions, repeat=2))
    rows = [
        *(("A", source, target, "") for target, source in pairs),
        *(("B", source, target, u) for target, source in pairs for u in study.inputs),
        *(("C", "", target, u) for target in study.regions for u in study.inputs),
        *(("transit", "", target, "") for target in study.regions),
        *((name, "", "", "") for name in ("decay", "epsilon")),
    ]
    haemodynamics = np.ones(len(study.regions) + 2, bool)
    free = np.r_[study.a.ravel(), study.b.ravel(), study.c.ravel(), haemodynamics]
    table = pd.DataFrame(rows, columns=["parameter", "source", "target", "input"])[free]
    mean, sd = mean[free], np.sqrt(variance[free])
    margin = stats.norm.ppf(0.95) * sd
    probability = special.ndtr(np.abs(mean) / np.maximum(sd, np.finfo(float).tiny))
    columns = {"mean": mean, "sd": sd, "low": mean - margin, "high": mean + margin}
    return table.assign(**columns, probability=probability).reset_index(drop=True)


def _joined(tables: list[pd.DataFrame], column: str, keys: list) -> pd.DataFrame:
    return pd.concat(tables, keys=keys, names=[column]).reset_index(0).reset_index(drop=True)
