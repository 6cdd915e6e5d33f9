"""The options of `fit`, which every function that fits shares: checked, and made into a job."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix.core.arguments import seed_of, whole_number
from jaxmix.core.arrays import as_array, as_float_type, is_traced
from jaxmix.core.devices import on_cpu
from jaxmix.data.blocks import bucketed, work
from jaxmix.data.rows import Data
from jaxmix.distribution.spares import room_for, with_spares
from jaxmix.em.loop import Options
from jaxmix.em.problem import Job, Plan, Problem
from jaxmix.families.abilities import freedom, starting, updating
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Family, check_family
from jaxmix.mixture import Mixture, check_mixture

INITS = ("auto", "kmeans++", "range")
MAX_ITER = 2000
_PLAIN_STARTS = 4
_TOLERANCES = {"likelihood": 1e-7, "parameters": 1e-6}


class Request(NamedTuple):
    """How to start and how to iterate, whatever the rows.

    Attributes:
        seed: The words of the PRNG key.
        init: As in `fit`.
        n_init: As in `fit`.
        options: How to iterate.
        largest: The greatest K that the caller is going to ask for, if it knows.
        repeats: About how many fits of one family it is going to make.
        at_least: Whether `"auto"` goes on past `n_init` starts until they agree.
    """

    seed: Any
    init: Any
    n_init: int | None
    options: Options
    largest: int = 0
    repeats: int = 1
    at_least: bool = False

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Request":
        """Check those of a public function's arguments that are options of `fit`."""
        init, n_init = arguments.get("init", "auto"), arguments.get("n_init")
        if isinstance(init, str) and init not in INITS:
            raise ValueError(f"init must be a Mixture or one of {INITS}, not {init!r}")
        n_init = None if n_init is None else whole_number(n_init, "n_init", 1)
        if isinstance(init, Mixture) and n_init not in (None, 1):
            raise ValueError("there is one run from a Mixture, so n_init must be 1 or None")
        return cls(seed_of(arguments.get("key")), init, n_init, _options(**arguments))

    @property
    def start(self) -> Mixture | None:
        return None if isinstance(self.init, str) else self.init

    def above(self, floor: Floor | None) -> "Request":
        """With the data's floor. Otherwise each job works that out for itself."""
        return self._replace(options=dataclasses.replace(self.options, floor=floor))

    def job(self, data: Data, k: int, spares: bool = True) -> Job:
        """The fit of k components to these rows. `spares` lets nearby K share its programs."""
        seed, init, n_init, options, largest, repeats, at_least = self
        rows, start, room = bucketed(data), None, k
        if spares and init != "range":
            many = 1 if largest else repeats  # many fits of one K are worth a program of their own
            room = room_for(data.family, k, many * work(rows, 1), largest)
        active: Any = np.arange(room) < k
        if self.start is not None:
            start = _start(data, init, room)
            seed, active, init, n_init = None, start.weights > 0, "given", 1
        elif n_init is None and (k == 1 or init != "auto"):
            n_init = 1 if k == 1 else _PLAIN_STARTS
        least, n_init = (
            (n_init or 0, None) if at_least and init == "auto" and k > 1 else (0, n_init)
        )
        sort = np.asarray(start is None and rows.labels is None)
        problem = Problem(
            data.family, active, start, seed, sort, as_float_type(options, rows.x.dtype)
        )
        sized_for = k if data.on_host and on_cpu() else room  # a whole program serves nearby K
        plan = Plan(init, n_init, least, sized_for, not is_traced(rows), data.spread, repeats)
        return Job(problem, rows, plan, k)


def _options(
    tol: Any = None,
    max_iter: Any = MAX_ITER,
    stop: str = "likelihood",
    accelerate: bool = True,
    history: bool | str = False,
    **_: Any,
) -> Options:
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
        as_array(tol, float),
        as_array(max_iter, np.int32),
        np.asarray(-np.inf),
        None,
        stop,
        bool(accelerate),
        max_iter + 1 if history else 0,
        history != "log_likelihood",
    )


def component_count(family: Family, k: Any, init: Any = "auto") -> int:
    """K, from the argument, the family or the start, which must agree. It counts any noise."""
    check_family(family)
    if not isinstance(init, str):
        check_mixture(init)
    sources = {
        "k": None if k is None else whole_number(k, "k", 1) + starting.n_added(family),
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
    updating.check_prior(family, True)
    return k


def _check_fixed_weights(family: Family, k: int) -> None:
    if is_traced(family):
        return
    with jax.ensure_compile_time_eval():
        fixed = freedom.fixed_weights(family, k)
    if fixed is not None:
        spare = 1 - np.nansum(np.asarray(fixed))
        some_free = np.isnan(np.asarray(fixed)).any()
        if not (spare >= 1e-6 if some_free else abs(spare) <= 1e-6):
            raise ValueError(
                f"the fixed weights must sum to 1, or to less if some are free; got {fixed}"
            )


def _start(data: Data, init: Mixture, room: int) -> Mixture:
    """`init` as a mixture of the family being fitted, whose parameters it must have."""
    ranks = [[s.ndim for s in jax.tree.leaves(f.supports)] for f in (init.family, data.family)]
    same = len({jax.tree.structure(init.params), jax.tree.structure(data.family.supports)}) == 1
    same &= starting.n_added(init.family) == starting.n_added(data.family)
    if not same or ranks[0] != ranks[1] or init.family.row_ndim != data.family.row_ndim:
        raise ValueError(f"init is a mixture of {init.family}, whose parameters the family lacks")
    start = Mixture(data.family, init.weights, init.params)
    return (start if is_traced(start) else with_spares(start, room)).astype(data.rows.x.dtype)
