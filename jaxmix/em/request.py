"""A caller's arguments to a fit, checked and turned into a problem for the compiled code."""

from typing import Any

import jax
import numpy as np

from jaxmix.arguments import seed_of, whole_number
from jaxmix.arrays import is_traced, on_cpu
from jaxmix.data.blocks import bucketed, work
from jaxmix.data.rows import Data, Rows
from jaxmix.em.loop import Options
from jaxmix.em.problem import Job, Plan, Problem
from jaxmix.families.base import Family, check_family
from jaxmix.mixture import Mixture, check_mixture
from jaxmix.spares import room_for, with_spares

INITS = ("auto", "kmeans++", "range")
MAX_ITER = 2000
_PLAIN_STARTS = 4
_TOLERANCES = {"likelihood": 1e-7, "parameters": 1e-6}


def component_count(family: Family, k: Any, init: Any) -> int:
    """K, from the argument, the family or the start, which must agree."""
    check_family(family)
    if not isinstance(init, str):
        check_mixture(init)
    elif init not in INITS:
        raise ValueError(f"init must be a Mixture or one of {INITS}, not {init!r}")
    sources = {
        "k": None if k is None else whole_number(k, "k", 1),
        "the family": family.size,
        "init": None if isinstance(init, str) else len(init.weights),
    }
    given = {source: count for source, count in sources.items() if count is not None}
    if not given:
        raise TypeError("k, the number of components, is required")
    if len(set(given.values())) > 1:
        counts = " but ".join(f"{source} gives {count}" for source, count in given.items())
        raise ValueError(f"the number of components is ambiguous: {counts}")
    k = next(iter(given.values()))
    _check_fixed_weights(family, k)
    return k


def _check_fixed_weights(family: Family, k: int) -> None:
    if is_traced(family):
        return
    with jax.ensure_compile_time_eval():
        fixed = family.fixed_weights(k)
    if fixed is not None:
        spare = 1 - np.nansum(np.asarray(fixed))
        some_free = np.isnan(np.asarray(fixed)).any()
        if not (spare >= 1e-6 if some_free else abs(spare) <= 1e-6):
            raise ValueError(
                f"the fixed weights must sum to 1, or to less if some are free; got {fixed}"
            )


def loop_options(
    dtype: Any,
    tol: Any = None,
    max_iter: Any = MAX_ITER,
    stop: str = "likelihood",
    accelerate: bool = True,
    history: bool | str = False,
) -> Options:
    """Check how to iterate."""
    if stop not in _TOLERANCES:
        raise ValueError(f"stop must be 'likelihood' or 'parameters', not {stop!r}")
    if not isinstance(accelerate, bool | np.bool_):
        raise TypeError(f"accelerate must be True or False, not {accelerate!r}")
    if history not in (True, False, "log_likelihood"):
        raise ValueError(f"history must be True, False or 'log_likelihood', not {history!r}")
    tol = _TOLERANCES[stop] if tol is None else tol
    if not is_traced(tol) and (isinstance(tol, str) or np.ndim(tol) or not float(tol) >= 0):
        raise ValueError(f"tol must be a number, zero or more, not {tol!r}")
    if history or not is_traced(max_iter):
        max_iter = min(whole_number(max_iter, "max_iter", 0), 2**31 - 8)
    return Options(
        tol.astype(dtype) if is_traced(tol) else np.asarray(tol, dtype),
        max_iter.astype(np.int32) if is_traced(max_iter) else np.asarray(max_iter, np.int32),
        np.asarray(-np.inf, dtype),
        stop,
        bool(accelerate),
        max_iter + 1 if history else 0,
        history != "log_likelihood",
    )


def pose(
    data: Data,
    k: int,
    key: Any,
    init: Any,
    n_init: Any,
    options: Options,
    *,
    spares: bool = True,
    largest: int = 0,
    repeats: int = 1,
) -> Job:
    """Check how to start, and split the call into what is traced and what is static.

    Args:
        data: The rows.
        k: The number of components.
        key: As in `fit`.
        init: As in `fit`.
        n_init: As in `fit`.
        options: How to iterate.
        spares: Whether to add components, so that nearby K share a program.
        largest: The greatest K that the caller is going to ask for, if it knows.
        repeats: About how many such fits it is going to make.
    """
    n_init = None if n_init is None else whole_number(n_init, "n_init", 1)
    seed, rows, start, room = seed_of(key), bucketed(data), None, k
    if spares and init != "range":
        many = repeats if not largest else 1  # many fits of one K are worth a program of their own
        room = room_for(data.family, k, many * work(rows, 1), largest)
    active: Any = np.arange(room) < k
    if isinstance(init, Mixture):
        if n_init not in (None, 1):
            raise ValueError("there is one run from a Mixture, so n_init must be 1 or None")
        start = _start(data, init, room)
        seed, active, init, n_init = None, start.weights > 0, "given", 1
    elif n_init is None and (k == 1 or init != "auto"):
        n_init = 1 if k == 1 else _PLAIN_STARTS
    sort = np.asarray(start is None and rows.labels is None)
    sized_for = k if data.on_host and on_cpu() else room  # a whole program serves nearby K
    plan = Plan(init, n_init, sized_for, not is_traced(rows), data.spread, repeats)
    return Job(Problem(data.family, active, start, seed, sort, options), rows, plan, k)


def refuse_too_little(data: Data, k: int, weighted: bool = True) -> None:
    """Raise `ValueError` if the data is known to be too little to fit."""
    x, weight, _ = data.rows
    n_rows: Any = len(weight)
    if weighted:
        if not isinstance(weight, np.ndarray):
            return
        n_rows = max(np.count_nonzero(weight), weight.sum())
        if not n_rows:
            raise ValueError("every sample_weight is zero, so there are no rows")
    refuse_too_few(n_rows, k)
    if data.family.allows_nan and data.on_host:
        for j in np.flatnonzero(np.isnan(x[weight > 0]).reshape(-1, x[0].size).all(0)):
            column = data.columns[j] if data.columns else int(j)
            raise ValueError(f"column {column!r} of x has no value at all: drop it")


def refuse_too_few(n_rows: float, k: int) -> None:
    """Raise `ValueError` unless there is a row for each component."""
    if n_rows < k:
        raise ValueError(f"there are fewer rows ({n_rows:g}) than components ({k}): lower k")


def as_histogram(data: Data) -> Data:
    """Concrete discrete rows as their distinct values and frequencies, if that is shorter."""
    x, weight, labels = data.rows
    if not (data.on_host and data.family.discrete and x.ndim == 1 and labels is None):
        return data
    if not weight.all():
        x, weight = x[weight > 0], weight[weight > 0]
    low = x.min()
    if x.max() - low < 4 * len(x) and np.array_equal(offsets := (x - low).astype(np.intp), x - low):
        values, index = low + np.arange(offsets.max() + 1), offsets
    else:
        values, index = np.unique(x, return_inverse=True)
    frequency = np.bincount(index, weight)
    seen = frequency > 0
    # With weights below 1 the number of rows matters too, and merging them would change it.
    if 2 * seen.sum() > len(x) or frequency.sum() < len(x):
        return data
    return data._replace(rows=Rows(values[seen].astype(x.dtype), frequency[seen].astype(x.dtype)))


def _start(data: Data, init: Mixture, room: int) -> Mixture:
    """`init` as a mixture of the family being fitted, whose parameters it must have."""
    ranks = [[s.ndim for s in jax.tree.leaves(f.supports)] for f in (init.family, data.family)]
    same = len({jax.tree.structure(init.params), jax.tree.structure(data.family.supports)}) == 1
    if not same or ranks[0] != ranks[1] or init.family.row_ndim != data.family.row_ndim:
        raise ValueError(f"init is a mixture of {init.family}, whose parameters the family lacks")
    start = Mixture(data.family, init.weights, init.params)
    return (start if is_traced(start) else with_spares(start, room)).astype(data.rows.x.dtype)
