"""The model's lower level: a hidden chain that finds bursts in a recording's windows."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxssm import lattice
from jaxssm.io import computing
from jaxssm.workflows.spindles import training
from jaxssm.workflows.spindles._settings import Setting
from jaxssm.workflows.spindles.features import Prepared, Windows

Labels = Int[np.ndarray, " windows"]

# A piece lasts 40 s. The posterior is narrow long before these, and more would add only time.
_MOST_SEEDED_PIECES, _MOST_MARKED_PIECES = 96, 32
_THINNING = 12  # sweeps from one draw to the next


class Chain(NamedTuple):
    """The fields are the detector's options."""

    setting: Setting
    band: tuple[float, float]
    screen: bool
    uncertainty: bool

    def worth_searching(self, windows: Windows) -> bool:
        return not self.screen or training.has_spindles(windows, self.band)

    def seed_labels(self, windows: Windows) -> Labels:
        labels = training.seed_labels(windows)
        return labels if self.worth_searching(windows) else np.minimum(labels, 0)

    def labels(self, one: Prepared, seeded: bool) -> Labels:
        """The chain learns all bursts, and leaves it to the upper level which ones are marked."""
        marked = one.labels()
        if seeded or self.setting.adapted:
            return np.where(marked == 1, 1, self.seed_labels(one.windows))
        return marked

    def sample(
        self, prepared: Sequence[Prepared], seed: int, **sizes: int
    ) -> tuple[lattice.Posterior, list[Labels]]:
        """The posterior, and the labels that it learnt from."""
        seeded, phases = all(one.marks is None for one in prepared), self.setting.phases
        labels = [self.labels(one, seeded) for one in prepared]
        given = labels if seeded else [one.labels() for one in prepared]
        if not any((known == 1).any() for known in given):
            raise ValueError(
                "No clear spindle was found to learn from. Give labels, or other recordings."
                if seeded
                else "The labels mark no spindle in the part that is searched. Check them, the "
                "hypnogram and the scored part."
            )
        runs = []
        for one, known in zip(prepared, labels, strict=True):
            # Of the interleaved sequences, the first that shows a spindle serves.
            phase = int(min(np.flatnonzero(known == 1) % phases, default=0))
            runs.append((self._features(one.windows, phase), known[phase::phases]))
        pieces = training.to_pieces(runs, _MOST_SEEDED_PIECES if seeded else _MOST_MARKED_PIECES)
        options: dict = {"tied": self.setting.adapted, "thinning": _THINNING, **sizes}
        return training.sample_pieces(pieces, seed, **options), labels

    def probabilities(
        self, posterior: lattice.Posterior, windows: Windows
    ) -> Float[np.ndarray, " windows"]:
        fitted, given = posterior.draws.means.shape[-2], len(windows.trace)
        if given != fitted:
            raise ValueError(
                f"The detector was fitted to {fitted} channel(s), but the recording has {given}. "
                "Give the same number, or choose them with --channels (channels= in Python)."
            )
        phases, chance = self.setting.phases, np.empty(len(windows.times))
        for phase in range(phases):
            features, turn = self._features(windows, phase), slice(phase, None, phases)
            chance[turn] = training.predict_windows(posterior, features, turn).probabilities[:, 1]
        chance = ndimage.uniform_filter1d(chance * windows.usable, phases // 2 + 1)
        return chance.clip(0, 1) * windows.usable

    def _features(self, windows: Windows, phase: int) -> lattice.Features:
        features = jax.tree.map(lambda x: x[phase :: self.setting.phases], windows.features)
        if self.uncertainty:
            return features
        with computing():
            return jax.tree.map(np.asarray, features.as_certain())
