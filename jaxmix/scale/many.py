"""Many datasets, each with its own fit."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
from jax import Array

from jaxmix.core.arguments import naming, refuse_traced
from jaxmix.core.arrays import take
from jaxmix.core.devices import follows_its_data
from jaxmix.data.categories import Census, recoded
from jaxmix.data.convert import host_view, is_frame
from jaxmix.data.frequencies import as_histogram, refuse_too_little
from jaxmix.data.kinds import Kind, Missing
from jaxmix.data.outline import settled
from jaxmix.data.rows import Data, checked, suited
from jaxmix.data.table import Table, to_table
from jaxmix.em.batch import solve_each, stacked
from jaxmix.em.request import MAX_ITER, Request, component_count
from jaxmix.em.result import Fit, labelled, tally
from jaxmix.families.abilities import checking
from jaxmix.families.base import Family
from jaxmix.mixture import Mixture
from jaxmix.status import Status, warn


@follows_its_data
def fit_many(
    family: Family,
    datasets: Any,
    k: int | None = None,
    *,
    key: Array | None = None,
    init: str | Mixture = "auto",
    n_init: int | None = None,
    sample_weight: Any = None,
    labels: Any = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    stop: str = "likelihood",
    accelerate: bool = True,
    history: bool | str = False,
) -> Fit:
    """Fit a mixture to each dataset, in bounded memory. It is eager; under `jit` use `jax.vmap`.

    Datasets of similar lengths share compiled code and run in chunks. A slow one does not hold up
    the rest: a CPU's cores take them in turn, and an accelerator runs them in step with a small
    budget of passes, then regroups those that need more. The other arguments are `fit`'s.

    Args:
        datasets: A stack (m, n, ...), `Intervals` or a `Given` of stacks, or a sequence of datasets
            of any lengths.
        key: The PRNG key, which every dataset gets.
        init: As in `fit`, or a `Mixture` with a leading axis that gives each dataset its own start.
        sample_weight: One array, or None, for each dataset.
        labels: One array, or None, for each dataset.
        history: Whether to keep each pass; NaN pads the histories to `max_iter + 1` entries.

    Returns:
        A `Fit` with a leading axis, in the order of the datasets.

    Example:
        >>> fits = jm.fit_many(jm.Poisson(), [[1, 2, 3], [4, 4, 5, 7]], 1)
        >>> np.asarray(fits.mixture.params.rate).round(6).tolist()
        [[2.0], [5.0]]
    """
    request = Request.of(locals())
    traceable = (family, datasets, key, init, sample_weight, labels, tol, max_iter)
    refuse_traced("fit_many", traceable, instead="jax.vmap over jm.fit")
    datasets = _listed(datasets, "datasets")
    if not datasets:
        raise ValueError("there are no datasets")
    m = len(datasets)
    starts = _starts(init, m)
    k = component_count(family, k, starts[0])
    extras = _each(sample_weight, m, "sample_weight"), _each(labels, m, "labels")
    like = None if isinstance(starts[0], str) else starts[0]
    families, each = _read_each(family, k, like, zip(datasets, *extras, strict=True))
    jobs = (
        request._replace(init=start, repeats=m).job(as_histogram(data), k)
        for data, start in zip(each, starts, strict=True)
    )
    # The family that did the work may differ between datasets, so it is left out of the stack.
    fits = stacked([labelled(fit, None, each[0]) for fit, *_ in solve_each(jobs)])
    if (fits.status != Status.CONVERGED).any():
        warn(f"not every fit is sound (see status): {tally(fits.status)}")
    return jax.device_put(labelled(fits, stacked(families), each[0]))


def _listed(stack: Any, name: str) -> list[Any]:
    if isinstance(stack, Missing):
        return _listed(stack.x, name)
    if isinstance(stack, Kind):
        m = len(_listed(*next((own, name) for name, own in vars(stack).items())))
        fields = {name: _each(own, m, name) for name, own in vars(stack).items()}
        return [type(stack)(**{name: own[i] for name, own in fields.items()}) for i in range(m)]
    keyed = isinstance(stack, Mapping) or (is_frame(stack) and hasattr(stack, "columns"))
    if keyed or not isinstance(stack, Iterable):
        raise TypeError(
            f"{name} must be a stack or a list with an entry for each dataset, not "
            f"{type(stack).__name__}"
        )
    return list(host_view(stack))


def _each(given: Any, m: int, name: str) -> list[Any]:
    entries = [None] * m if given is None else _listed(given, name)
    if len(entries) != m:
        raise ValueError(
            f"{name} must have one entry for each of the {m} datasets, not {len(entries)}"
        )
    return entries


def _starts(init: Any, m: int) -> list[Any]:
    if not isinstance(init, Mixture):
        return [init] * m
    init = jax.device_get(init)
    if init.weights.ndim == 1:
        return [init] * m
    return [take(init, index) for index in range(len(_each(init.weights, m, "init")))]


def _read_each(
    family: Family, k: int, like: Mixture | None, arguments: Iterator[Any]
) -> tuple[list[Family], list[Data]]:
    """Each dataset's family with nothing left open, and its rows under one set of categories."""
    tables: list[Table] = []
    census, ends = Census(family, like), checking.open_ends(family)
    for index, (x, weight, labels) in enumerate(arguments):
        with naming(f"dataset {index}"):
            table = suited(family, to_table(x, weight, labels, ends), like)
            tables.append(table)
            if (table.rows.width, table.columns) != (tables[0].rows.width, tables[0].columns):
                raise ValueError("its columns differ from those of dataset 0")
            census.add(table)
    family, categories = census.settle()
    families: list[Family] = []
    each: list[Data] = []
    for index, table in enumerate(tables):
        with naming(f"dataset {index}"):
            data = checked(family, recoded(table, categories), k, like)
            refuse_too_little(data, k)
            own, data = settled(family, _like(each[0] if each else data, data), k)
            families.append(own)
            each.append(data)
    census.warn()
    return families, each


def _like(first: Data, data: Data) -> Data:
    """A dataset on one device or the host, with the float type of the first."""
    if data.rows.x.dtype != first.rows.x.dtype:
        raise TypeError(f"it is {data.rows.x.dtype}, but dataset 0 is {first.rows.x.dtype}")
    return (
        data if data.spread is None else data._replace(rows=jax.device_get(data.rows), spread=None)
    )
