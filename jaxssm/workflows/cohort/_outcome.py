"""What became of one recording. Whatever it raises or warns of stays with it."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NoReturn

from jaxssm.io import computing
from jaxssm.numerics import Status

_EXPECTED = ValueError, OSError, MemoryError, FloatingPointError


@dataclasses.dataclass(frozen=True)
class Failure:
    """The result of a recording that could not be decomposed. It is false in an `if`.

    Attributes:
        reason: what went wrong.
        status: always `Status.FAILED`.
    """

    reason: str
    status: Status = dataclasses.field(default=Status.FAILED, init=False, repr=False)

    def __bool__(self) -> bool:
        return False

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"This recording failed, so it has no {name}: {vars(self).get('reason')}"
        )


@dataclasses.dataclass
class Outcome:
    result: Any = None
    warnings: list[str] = dataclasses.field(default_factory=list)

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        with warnings.catch_warnings(record=True, action="default") as caught, computing():
            try:
                yield
            except Exception as error:
                kind = "" if isinstance(error, _EXPECTED) else f"{type(error).__name__}: "
                self.result = Failure(kind + " ".join(str(error).split()))
        self.warnings += [str(warning.message) for warning in caught or []]
