"""A decomposition as a generator, which hands out its iterations for others to run.

One recording runs each at once. A cohort gathers those of one shape, and runs them together.
Whoever drives the generator turns on float64.
"""

from collections.abc import Generator
from typing import NamedTuple, TypeVar

from jaxtyping import Array, ArrayLike, Float, Int

from jaxssm.factorial import Run
from jaxssm.io import computing

T = TypeVar("T")


class Iterations(NamedTuple):
    """Some iterations of one fit."""

    run: Run
    y: Float[Array, "pieces steps channels"]
    length: Int[Array, ""]
    steps: Int[ArrayLike, ""]
    tolerance: Float[ArrayLike, ""]

    def advance(self) -> Run:
        return self.run.advance(*self[1:])


class MemoryNeed(NamedTuple):
    """The bytes that a recording needs from now on."""

    held: float  # in the host's memory
    fit: float  # in the device's, while iterations run


Resumable = Generator[Iterations | MemoryNeed, Run | None, T]


def complete(work: Resumable[T]) -> T:
    reply = None
    with computing():
        while True:
            try:
                request = work.send(reply)
            except StopIteration as end:
                return end.value
            reply = request.advance() if isinstance(request, Iterations) else None
