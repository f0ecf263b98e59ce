"""An experiment's inputs and scan times, as the steps of an integrator."""

from typing import Literal, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxssm.numerics import check_choice, round_up

Integrator = Literal["spm", "full"]

_LONGEST = {"spm": 4.0, "full": 0.25}  # seconds


class Design(eqx.Module):
    """Steps of constant input. Steps with the same input and duration are of one kind.

    Attributes:
        inputs: of each kind.
        durations: of each kind, in seconds. Kind 0 lasts no time, and serves as padding.
        kinds: of each step.
        readings: the step at whose end each scan of each region is taken.
        integrator: "full" for the equations as they are, "spm" for SPM's bilinear approximation.
    """

    inputs: Float[Array, "kinds inputs"]
    durations: Float[Array, " kinds"]
    kinds: Int[Array, " steps"]
    readings: Int[Array, "scans regions"]
    integrator: Integrator = eqx.field(static=True)

    @classmethod
    def from_inputs(
        cls,
        inputs: Float[ArrayLike, "bins inputs"],
        tr: float,
        scans: int,
        delays: Float[ArrayLike, " regions"],
        integrator: Integrator = "spm",
        max_step: float | None = None,
    ) -> Self:
        """Lay out the steps. Their number depends on the values, so call this outside `jit`.

        Args:
            inputs: in bins of equal width that together span the scans.
            tr: the seconds from one scan to the next.
            scans: how many there are.
            delays: the seconds into a scan at which each region is read. As in SPM, the reading
                is taken at the start of the bin that ends nearest that time.
            integrator: "spm" or "full".
            max_step: in seconds. Default: 0.25 for "full", and 4 for "spm", whose steps are exact.

        Returns:
            The design, for `predict` or a `Subject`.

        Raises:
            ValueError: if the integrator is unknown, or `max_step` is not positive.
        """
        check_choice("integrator", integrator, Integrator)
        max_step = _LONGEST[integrator] if max_step is None else max_step
        if not max_step > 0:
            raise ValueError(f"max_step must be a positive number of seconds, got {max_step}.")
        u = np.asarray(inputs)
        width = tr * scans / len(u)
        lags = np.maximum(np.floor(np.asarray(delays) / width + 0.5).astype(int), 1) - 1
        read = -(-np.arange(scans)[:, None] * len(u) // scans) + lags
        changes = 1 + np.flatnonzero(np.diff(u, axis=0).any(axis=1))
        edges = np.union1d(read, [0, *changes[changes < read.max()]])
        lengths = np.diff(edges) * width
        pieces = np.ceil(lengths / max_step * (1 - 1e-9)).astype(int)
        stretches = np.column_stack([lengths / pieces, u[np.minimum(edges[:-1], len(u) - 1)]])
        rows = np.vstack([np.zeros(1 + u.shape[1]), stretches])
        table, kinds = np.unique(rows, axis=0, return_inverse=True)
        table = table.astype(u.dtype if u.dtype.kind == "f" else float)
        repeats = np.r_[1, pieces]
        readings = (np.cumsum(repeats) - 1)[np.searchsorted(edges, read)]
        kinds = np.repeat(kinds, repeats)
        return cls(table[:, 1:], table[:, 0], kinds, readings, integrator)  # type: ignore[arg-type]


def pad_design(design: Design) -> Design:
    """With idle kinds and steps up to round numbers, so that like designs compile once."""
    rows = (pad_rows(part, 32) for part in (design.inputs, design.durations, design.kinds))
    return Design(*rows, design.readings, design.integrator)  # type: ignore[arg-type, call-arg]


def pad_rows(rows: Array, least: int) -> np.ndarray:
    spare = round_up(len(rows), least, per_octave=8) - len(rows)
    return np.concatenate([rows, np.zeros((spare, *rows.shape[1:]), rows.dtype)])
