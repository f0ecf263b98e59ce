"""The time of a fit against SPM's under Octave, and of the thesis's validation.

python -m benchmarks dcm.speed [--full] [--laterality]
"""

import resource
import sys
import time
import warnings

import jax

import jaxssm
from benchmarks.dcm.data import laterality, references
from jaxssm import simulate


def seconds(function, *arguments, cold=False, **options):
    if cold:
        jax.clear_caches()
    started = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - started


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*turns on rounding")
    for name, (study, reference) in references().items():
        if "delay" not in name:
            cold, warm = (seconds(jaxssm.fit_dcm, study, cold=cold) for cold in (True, False))
            spm = reference["wall_s"]
            print(
                f"{name}: {warm:.2f} s ({spm / warm:.0f}× SPM), and {cold:.1f} s "
                f"({spm / cold:.0f}×) with compilation",
                flush=True,
            )
    integrator = "full" if "--full" in sys.argv else "spm"
    studies = simulate.fmri_groups(integrator=integrator).studies
    cold, warm = (
        seconds(jaxssm.cluster_dcm, studies, integrator=integrator, cold=cold)
        for cold in (True, False)
    )
    print(f"40 simulated subjects, {integrator}: {warm:.1f} s, and {cold:.1f} s with compilation")
    if "--laterality" in sys.argv:
        cold = seconds(jaxssm.cluster_dcm, laterality(), integrator=integrator)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"60 laterality subjects, {integrator}: {cold:.0f} s with compilation, {peak:.2f} GB")
