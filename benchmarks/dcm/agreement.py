"""Agreement with SPM, and the clusters of the laterality study.

python -m benchmarks dcm.agreement spm | laterality [spm | full] [prune | sweep]
"""

import resource
import sys
import time

import numpy as np

import jaxssm
from benchmarks.dcm.data import laterality, references


def largest_error(fit: jaxssm.DCMFit, reference: dict) -> float:
    labels = {
        "A": "A[{0.target}<-{0.source}]",
        "B": "B[{0.target}<-{0.source}|{0.input}]",
        "C": "C[{0.target}|{0.input}]",
    }
    rows = [row for row in fit.table.itertuples() if row.parameter in labels]
    return max(abs(row.mean - reference["mean"][labels[row.parameter].format(row)]) for row in rows)


def against_spm() -> None:
    print(f"{'':32} SPM's F    ours less it  A, B, C off by  starts  converged F")
    for name, (study, reference) in references().items():
        fit, converged = jaxssm.fit_dcm(study), jaxssm.fit_dcm(study, scheme="converged")
        print(
            f"{name:32} {reference['F']:.2f} {fit.free_energy - reference['F']:14.3f} "
            f"{largest_error(fit, reference):15.4f} {len(fit.starts):7} "
            f"{converged.free_energy:12.2f}",
            flush=True,
        )


def cluster_laterality(integrator: str = "spm", selection: str = "prune") -> None:
    started = time.perf_counter()
    found = jaxssm.cluster_dcm(
        laterality(), integrator=integrator, selection=selection, progress=print
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{found} in {time.perf_counter() - started:.0f} s and {peak:.2f} GB")
    print("Sweep:", found.sweep.round(1), "Least step:", np.diff(found.trace).min())
    print(found.assignments.groupby("cluster")[["probability", "explained"]].median())


if __name__ == "__main__":
    task, *options = sys.argv[1:] or ["spm"]
    {"spm": against_spm, "laterality": cluster_laterality}[task](*options)
