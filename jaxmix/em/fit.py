"""`fit`."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmix.core.arrays import is_traced
from jaxmix.core.devices import follows_its_data, is_eager
from jaxmix.data.frequencies import as_histogram, refuse_too_little
from jaxmix.data.outline import settled
from jaxmix.data.resolution import floor_of
from jaxmix.data.rows import Data, read
from jaxmix.distribution.evaluate import name_impossible_row
from jaxmix.em import advice
from jaxmix.em.batch import solve_lane, solve_one
from jaxmix.em.implicit import as_optimum
from jaxmix.em.loop import log_prior
from jaxmix.em.problem import Job
from jaxmix.em.progress import solve_with_progress
from jaxmix.em.request import MAX_ITER, Request, component_count
from jaxmix.em.result import Fit, labelled, without_padding
from jaxmix.families.base import Family
from jaxmix.mixture import Mixture
from jaxmix.status import Status

_USUAL_HISTORY = 2048  # entries


@follows_its_data
def fit(
    family: Family,
    x: Any,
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
    progress: bool = False,
) -> Fit:
    """Fit a mixture by maximum likelihood, with EM. It works under `jit`, `vmap` and `grad`.

    Args:
        family: The kind of component.
        x: Rows (n,) or (n, d) as an array, a list or a data frame, or `Intervals`. NaN means
            missing; under `jit` or `vmap`, say so with `Missing(x)`.
        k: The number of components, unless `family` or `init` gives it.
        key: The PRNG key for the starts. None is a fixed key, so the call is repeatable.
        init: `"auto"` tries varied starts briefly and finishes the most promising. `"kmeans++"`
            and `"range"` (uniform draws over the data's range) finish every start. Components
            come back sorted by their mean in the first column. From a `Mixture` there is one run,
            and components keep their order, as they do with `labels`.
        n_init: The number of starts. By default `"auto"` stops once independent starts agree, at
            48 at most, and the others make 4.
        sample_weight: Frequencies (n,). A weight of 3 is three rows, and 0 is no row.
        labels: The component (n,) of the rows where it is known, and -1 elsewhere.
        tol: Where to stop; 1e-7 for `"likelihood"` and 1e-6 for `"parameters"`. 0 never stops.
        max_iter: The most passes over the data in a run.
        stop: `"likelihood"` stops on an estimate of the total log-likelihood still to be gained.
            `"parameters"` stops on the largest change in a step, relative to a component's spread.
        accelerate: Whether to extrapolate along EM's path. With False and `tol=0`, the fit is
            exactly `max_iter` iterations of plain EM.
        history: Whether to keep the parameters and log-likelihood after each pass.
            `"log_likelihood"` keeps only that and the weights, which takes little memory.
        progress: Whether to show a bar. Ctrl-C then returns the fit so far. Not under `jit`.

    Returns:
        A `Fit`. If it did not converge or has a collapsed component, an eager call also warns.

    Raises:
        ValueError: For a wrong shape or option, or a bad value in concrete data. Bad values in
            traced data set `status`.

    Example:
        >>> fit = jm.fit(jm.MultivariateNormal(), jm.datasets.old_faithful(), 2)
        >>> np.round(np.asarray(fit.mixture.weights), 3), bool(fit.converged)
        (array([0.356, 0.644]...), True)
    """
    return fit_as_asked(Request.of(locals()), family, x, k, sample_weight, labels, progress)


def fit_as_asked(
    request: Request, family: Family, x: Any, k: Any, weight: Any, labels: Any, progress: bool
) -> Fit:
    """`fit`, once its options are checked."""
    k = component_count(family, k, request.init)
    data = read(family, x, weight, labels, k=k, like=request.start)
    refuse_too_little(data, k, weighted=weight is not None)
    family, data = settled(family, data, k)
    eager = is_eager(data.family, data.rows, request)
    floor = floor_of(data.family, data.rows, data.spread) if eager else None
    job = request.above(floor).job(as_histogram(data), k, spares=eager)
    if eager:
        advice.warn_about_rows(data, floor)
        result = solve_eagerly(job, progress)
        return _reported(labelled(result, family, data), data)
    if progress:
        raise ValueError("progress=True needs an eager call: it cannot work under jit or vmap")
    return labelled(_solve_traced(job), family, data)


def solve_eagerly(job: Job, progress: bool, entries: int = _USUAL_HISTORY) -> Fit:
    """A history takes the room that a usual run needs, whatever `max_iter` allows."""
    options = job.problem.options
    if options.history:
        needed = 1 << (options.history - 1).bit_length() if options.history_of_params else entries
        options = dataclasses.replace(options, history=min(needed, entries))
    sized = job._replace(problem=job.problem._replace(options=options))
    result, _, rival = (solve_with_progress(sized), None, None) if progress else solve_one(sized)
    if options.history and result.n_iter >= options.history and result.status != Status.INTERRUPTED:
        return solve_eagerly(job, progress, 2 << int(result.n_iter).bit_length())
    return result.replace(set_aside=rival) if rival and np.isfinite(rival.weights[0]) else result


def _solve_traced(job: Job) -> Fit:
    problem, rows, plan, _ = job
    frozen = jax.tree.map(
        lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, (problem, rows)
    )
    result = solve_lane(frozen[0], frozen[1], plan).fit
    found = (result.mixture.weights, result.mixture.params, result.log_posterior, result.collapsed)
    weights, params, log_posterior = as_optimum(plan.spread, found, problem.family, rows)
    mixture = result.mixture.replace(weights=weights, params=params)
    log_likelihood = log_posterior - log_prior(mixture.replace(family=problem.family))
    return result.replace(
        mixture=mixture, log_likelihood=log_likelihood, log_posterior=log_posterior
    )


def _reported(result: Fit, data: Data) -> Fit:
    """Raise or warn about a concrete fit, and cut its history to the passes that were made."""
    if int(result.status) == Status.INVALID_DATA:
        raise ValueError("x has fewer rows than components, or a column with no value at all")
    if not np.isfinite(float(result.log_likelihood)):
        name_impossible_row(result.mixture, data)
    advice.warn_about_fit(result, data)
    return without_padding(result)
