"""Linear algebra, the two fit loops, and the status of a fit.

Users take `Fit`, `JaxssmWarning`, `Status`, `map_subjects`, `trainable` and `tune` from `jaxssm`.
The rest may change.
"""

from jaxssm.numerics._acceleration import Slope, Total
from jaxssm.numerics._backend import has_float64, on_accelerator
from jaxssm.numerics._checks import (
    JaxssmWarning,
    as_counts,
    as_sequences,
    check_choice,
    check_count,
    check_shape,
    warn,
)
from jaxssm.numerics._compile import brief_stage, compiled, in_turn, stage_runner, staged
from jaxssm.numerics._devices import default_mesh, map_subjects, subject_axes
from jaxssm.numerics._double import in_float64
from jaxssm.numerics._gradient import ascend
from jaxssm.numerics._implicit import at_optimum, detached, following, refusing
from jaxssm.numerics._iteration import Iteration, climb, iterate, iterate_plainly, repeated, slowed
from jaxssm.numerics._linalg import (
    LOG_2PI,
    cholesky,
    dot,
    eigh,
    floor_eigenvalues,
    from_log_cholesky,
    full_precision,
    half_solve,
    inline_whitener,
    invert,
    psd_factor,
    psd_solve,
    psd_whitener,
    slogdet,
    solve,
    solve_triangular,
    stationary_cov,
    symmetrize,
    to_log_cholesky,
    triangularize,
    whitener,
)
from jaxssm.numerics._sealed import batched_alike
from jaxssm.numerics._serial import serial
from jaxssm.numerics._series import bridge, levels_of, round_up, runs, stretches, trend
from jaxssm.numerics._status import RUNNING, Fit, Scalar, Status, restate, verdict
from jaxssm.numerics._trees import cast, is_concrete, take
from jaxssm.numerics._tuning import tune
from jaxssm.numerics.charts import trainable

__all__: list[str] = []
