"""Linear algebra, the two fit loops, and the status of a fit.

Users take `Fit`, `JaxssmWarning`, `Status`, `map_subjects` and `tune` from `jaxssm`. The rest may
change.
"""

from jaxssm.numerics._acceleration import Slope as Slope
from jaxssm.numerics._acceleration import Total as Total
from jaxssm.numerics._checks import as_sequences as as_sequences
from jaxssm.numerics._checks import check_count as check_count
from jaxssm.numerics._checks import check_shape as check_shape
from jaxssm.numerics._compile import compiled as compiled
from jaxssm.numerics._compile import in_turn as in_turn
from jaxssm.numerics._devices import default_mesh as default_mesh
from jaxssm.numerics._devices import map_subjects as map_subjects
from jaxssm.numerics._devices import subject_axes as subject_axes
from jaxssm.numerics._gradient import ascend as ascend
from jaxssm.numerics._implicit import at_optimum as at_optimum
from jaxssm.numerics._implicit import detached as detached
from jaxssm.numerics._iteration import Iteration as Iteration
from jaxssm.numerics._iteration import iterate as iterate
from jaxssm.numerics._linalg import cholesky as cholesky
from jaxssm.numerics._linalg import dot as dot
from jaxssm.numerics._linalg import eigh as eigh
from jaxssm.numerics._linalg import floor_eigenvalues as floor_eigenvalues
from jaxssm.numerics._linalg import from_log_cholesky as from_log_cholesky
from jaxssm.numerics._linalg import full_precision as full_precision
from jaxssm.numerics._linalg import psd_factor as psd_factor
from jaxssm.numerics._linalg import psd_solve as psd_solve
from jaxssm.numerics._linalg import psd_whitener as psd_whitener
from jaxssm.numerics._linalg import slogdet as slogdet
from jaxssm.numerics._linalg import solve as solve
from jaxssm.numerics._linalg import solve_triangular as solve_triangular
from jaxssm.numerics._linalg import stationary_cov as stationary_cov
from jaxssm.numerics._linalg import symmetrize as symmetrize
from jaxssm.numerics._linalg import to_log_cholesky as to_log_cholesky
from jaxssm.numerics._linalg import triangularize as triangularize
from jaxssm.numerics._linalg import whitener as whitener
from jaxssm.numerics._serial import serial as serial
from jaxssm.numerics._series import bridge as bridge
from jaxssm.numerics._series import round_up as round_up
from jaxssm.numerics._series import runs as runs
from jaxssm.numerics._status import RUNNING as RUNNING
from jaxssm.numerics._status import Fit as Fit
from jaxssm.numerics._status import Status as Status
from jaxssm.numerics._trees import cast as cast
from jaxssm.numerics._trees import is_concrete as is_concrete
from jaxssm.numerics._tuning import tune as tune
from jaxssm.numerics._warnings import JaxssmWarning as JaxssmWarning
from jaxssm.numerics._warnings import warn as warn

__all__: list[str] = []
