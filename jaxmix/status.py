"""How a fit ended."""

import contextlib
import contextvars
import enum
import inspect
import warnings
from collections.abc import Iterator


class FitWarning(UserWarning):
    """A result came back, but should not be trusted as it is. The message says what to do."""


_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect this thread's messages in place of issuing them."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Issue a `FitWarning` from the nearest line of the caller's own code."""
    if (held := _held.get()) is not None:
        return held.append(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxmix":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


class Status(enum.IntEnum):
    """The codes in `Fit.status`.

    Example:
        >>> jm.Status(0)
        <Status.CONVERGED: 0>
        >>> jm.Status.MAX_ITER.message
        'EM ran out of passes before it converged: raise max_iter, ...'
    """

    CONVERGED = 0
    MAX_ITER = 1
    COLLAPSED = 2
    NOT_FINITE = 3
    INVALID_DATA = 4
    INTERRUPTED = 5

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: (
        "EM ran out of passes before it converged: raise max_iter, or continue with "
        "init=fit.mixture"
    ),
    Status.COLLAPSED: (
        "a component is empty, or has collapsed onto one value or a few rows (see fit.collapsed). "
        "An eager fit warns of which, and of what to do"
    ),
    Status.NOT_FINITE: (
        "the likelihood stopped being finite, and the last finite parameters came back: check "
        "that the start gives every row a density, and rescale extreme values"
    ),
    Status.INVALID_DATA: (
        "the data has too few rows, a bad weight or label, or a value outside the family's "
        "support: fit it outside jit and vmap to see which row, and wrap data that has NaN in "
        "jm.Missing"
    ),
    Status.INTERRUPTED: "the fit was interrupted: continue with init=fit.mixture",
}
