"""Time, memory and the machine's own rate."""

import ctypes
import functools
import gc
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.common import timed

FEW, MANY = 1, 6  # iterations
_BUDGET = 2.5  # seconds of repeats for one figure
_TURNS, _LONG = 5, 11  # repeats and iterations, for a ratio near 1


class Timing(NamedTuple):
    """Seconds, and bytes."""

    first_call: float
    iteration: float
    whole_call: float
    memory: float
    result: Any


def iterations(fit: Callable[[int], Any]) -> Timing:
    """An iteration is the difference between the best times for MANY and FEW, over their gap."""
    first, _ = timed(lambda: fit(FEW))
    if first < _BUDGET * 2:
        fit(MANY)  # a library may compile for each number of iterations
    few, many, began = [], [], time.perf_counter()
    while not few or time.perf_counter() - began < _BUDGET:
        if not few:
            memory, (seconds, result) = peak_memory(lambda: timed(lambda: fit(MANY)))
        else:
            seconds, result = timed(lambda: fit(MANY))
        many.append(seconds)
        few.append(timed(lambda: fit(FEW))[0])
    return Timing(first, (min(many) - min(few)) / (MANY - FEW), min(many), memory, result)


def in_turn(*fits: Callable[[int], Any]) -> np.ndarray:
    """Seconds an iteration for several fits, which take turns so that all meet the same load."""
    for fit in fits:
        fit(FEW)
    times = [
        [[timed(functools.partial(fit, m))[0] for m in (FEW, _LONG)] for fit in fits]
        for _ in range(_TURNS)
    ]
    few, many = np.min(times, 0).T
    return (many - few) / (_LONG - FEW)


def peak_memory(fn: Callable[[], Any]) -> tuple[float, Any]:
    """How far a call raises the process's resident memory, in bytes. NaN except on Linux."""
    gc.collect()
    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    except (OSError, AttributeError, TypeError):
        return np.nan, fn()
    before, result = _status("VmRSS"), fn()
    return _status("VmHWM") - before, result


def _status(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def product_rate(dtype: type) -> float:
    """FLOP/s of a large matrix product: the better of NumPy's and the JAX device's."""
    a = np.ones((1500, 1500), dtype)
    b = jax.device_put(a)
    with jax.default_matmul_precision("highest"):
        return 2 * len(a) ** 3 / min(timed(lambda: a @ a, 3)[0], timed(lambda: b @ b, 4)[0])
