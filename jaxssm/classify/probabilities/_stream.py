"""Class probabilities, chunk by chunk."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxssm.io import check_chunk
from jaxssm.numerics import bridge


class LiveClassifier:
    """Running class probabilities, from a classifier's `stream`."""

    def __init__(
        self,
        _predict: Callable[[np.ndarray], np.ndarray],
        _classes: int,
        _channels: int | None,
        _length: int,
        _hop: int,
    ) -> None:
        self._predict, self._channels, self._length, self._hop = _predict, _channels, _length, _hop
        self._latest, self._due = np.full(_classes, 1 / _classes), _length
        self._past: np.ndarray | None = None

    def push(self, chunk: ArrayLike) -> np.ndarray:
        """Take the next samples, and give each class's probability at each.

        They are equal until the first window is full. A few dropped samples (NaN) are bridged, and
        a window in which a channel has lost over half gives equal probabilities again.

        Args:
            chunk: (channels, samples), at the rate and in the units of the training data.

        Returns:
            An array of (classes, samples).

        Raises:
            ValueError: if the chunk has the wrong shape.
        """
        chunk = np.asarray(chunk)
        channels = self._channels if self._past is None else len(self._past)
        check_chunk(chunk, {channels or len(np.atleast_2d(chunk))})
        both = np.hstack([np.zeros((len(chunk), 0)) if self._past is None else self._past, chunk])
        count = chunk.shape[1]
        result, due = np.repeat(self._latest[:, None], count, axis=1), self._due
        while due <= count:
            stop = both.shape[1] - count + due
            result[:, due - 1 :] = self._classify(both[:, stop - self._length : stop])[:, None]
            due += self._hop
        if count:
            self._past, self._latest = both[:, -self._length :].copy(), result[:, -1].copy()
        self._due = due - count
        return result

    def _classify(self, window: np.ndarray) -> np.ndarray:
        missing = ~np.isfinite(window)
        if missing.mean(axis=1).max() > 0.5:
            return np.full_like(self._latest, 1 / len(self._latest))
        return self._predict(np.array([list(map(bridge, window, missing))]))[0]
