"""`fit_stream`: the one EM loop, with each pass's totals added up from batches."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arguments import naming, numpy_generator, refuse_traced
from jaxmix.core.arrays import eps, take
from jaxmix.core.devices import follows_its_data, on_cpu
from jaxmix.core.programs import compiled
from jaxmix.data.blocks import accumulate, bucket, to_blocks
from jaxmix.data.rows import checked
from jaxmix.data.table import Rows
from jaxmix.distribution.density import density_of_rows
from jaxmix.distribution.evaluate import name_impossible_row
from jaxmix.em import advice, loop, sampling
from jaxmix.em.loop import Options, State
from jaxmix.em.problem import Job
from jaxmix.em.progress import close_run, drive, open_run
from jaxmix.em.request import MAX_ITER, Request, component_count
from jaxmix.em.result import Fit, labelled, without_padding
from jaxmix.em.solve import find_start, improve
from jaxmix.em.sweep import Totals, sweep
from jaxmix.families.abilities import checking
from jaxmix.families.base import Family
from jaxmix.mixture import Mixture
from jaxmix.scale.checkpoint import Checkpoint, checkpoint_path
from jaxmix.scale.checksum import Checksum
from jaxmix.scale.source import Source, counted, read_ahead, recut
from jaxmix.scale.survey import Reservoir, Survey, fitted_to_stream, survey

# A chunk is what one compiled call sweeps. It must be worth the call and the kernel's set-up.
_CHUNK_CELLS = 2**19  # on a CPU; 32 times as many elsewhere
_FEWEST_ROWS = 4096

Pass = Callable[[Mixture], Totals]


@follows_its_data
def fit_stream(
    family: Family,
    batches: Callable[[], Iterable[Any]],
    k: int | None = None,
    *,
    key: Array | None = None,
    init: str | Mixture = "auto",
    n_init: int | None = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    stop: str = "likelihood",
    accelerate: bool = True,
    history: bool | str = False,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    """`fit`, for data that does not fit in memory. It is exact EM, reading the data once a pass.

    A first pass checks every batch, and draws the sample of the whole stream that starts are
    tried on. From the same start, the result is that of `fit` on all the rows. The other
    arguments are `fit`'s.

    Args:
        batches: A function that returns a fresh iterator over the same rows, in any order. Each
            batch is anything that `fit` takes as `x`, or a tuple `(x, sample_weight)`, of any
            length. The function and its iterator run on another thread, ahead of the computation.
        key: The PRNG key for the sample and the starts.
        progress: Whether to show a bar. Ctrl-C then returns the fit so far.
        checkpoint: A file to save to after every pass, and to resume from if it exists.

    Raises:
        ValueError: For a bad batch, which is named; for rows that change between passes; and for
            a checkpoint of another problem.

    Example:
        >>> def batches():
        ...     yield [1, 2, 3]
        ...     yield [6], [2]  # one row, twice
        >>> start = jm.Mixture.create(jm.Poisson(), [1], rate=[1])
        >>> jm.fit_stream(jm.Poisson(), batches, init=start).mixture.params.rate.tolist()
        [3.6]
    """
    request, k = Request.of(locals()), component_count(family, k, init)
    refuse_traced("fit_stream", family, request)
    path = None if checkpoint is None else checkpoint_path(checkpoint)
    start = request.start
    names = (start.columns, start.categories) if start else (None, None)
    source = Source(batches, checking.open_ends(family), *names)
    family = fitted_to_stream(source.settle(family, start), source, k, start)

    stream = survey(family, source, k, start, numpy_generator(key))
    advice.warn_about_rows(stream.sample, stream.floor)
    job = request.above(stream.floor).job(stream.sample, k, spares=False)
    file = None if path is None else Checkpoint(path, job.problem, job.plan, stream)
    totals = functools.partial(_totals, source, stream)
    state = _run(
        _open(job, source, stream, totals, file), totals, job.problem.options, file, progress
    )
    result = close_run(state, job.problem.sort)
    return _reported(labelled(result, family, stream.sample), source, stream)


def _open(job: Job, source: Source, stream: Survey, totals: Pass, file: Checkpoint | None) -> State:
    """The saved state if there is one, or else the state before the first pass."""
    problem, rows, plan, _ = job

    def begin(start: Mixture) -> State:
        return open_run(start, rows.x.dtype.type(stream.n_rows), problem.options)

    if file is None or not file.path.exists():
        return begin(_checked_start(job, source, stream))
    state = file.load(jax.eval_shape(lambda p: begin(find_start(p, rows, plan)[0]), problem))
    # Families built from different functions can print alike, but they do not score alike.
    if np.isfinite(saved := float(loop.log_likelihood(jax.device_get(state)))):
        score = float(totals(state.kept.mixture).log_likelihood)
        if not abs(score - saved) <= 100 * eps(rows.x) * (abs(saved) + stream.n_rows):
            raise file.refusal("is from another problem: its family gives another likelihood")
    return state


def _checked_start(job: Job, source: Source, stream: Survey) -> Mixture:
    """The start from the sample, or from a second one if the worst-fitted rows call for that."""
    problem, rows, plan, k = job
    start, sample = find_start(problem, rows, plan)[0], stream.sample.rows
    if plan.n_init == 1 or len(sample.weight) == stream.checksum.n:
        return start
    start, random = jax.device_get(start), np.random.default_rng(problem.seed)
    density = density_of_rows(start, sample)
    level, deviation = sampling.usual_density(density, sample.weight)
    worst = Reservoir(sampling.sample_size(problem.family, k, sample.width) // 2, random)
    with read_ahead(recut(_unchanged(source, stream), _chunk_size(stream), sample.x)) as chunks:
        for chunk in chunks:
            worst.add(
                take(chunk, sampling.misfit(density_of_rows(start, chunk), chunk.weight, level) > 0)
            )
    if not worst.held:
        return start
    # The first sample stands for the rows that fit, and this one for the rest.
    parts = take(sample, density >= level), worst.rows(sample.x.dtype)
    rows = jax.tree.map(lambda *a: np.concatenate(a), *parts)
    misfit = sampling.misfit(density_of_rows(start, rows), rows.weight, level)
    if not sampling.is_suspect(misfit, rows.weight, deviation):
        return start
    rows = sampling.subsample(
        rows, misfit, problem.seed, sampling.sample_size(problem.family, k, sample.width)
    )
    return improve(problem._replace(start=start), rows, plan)


def _chunk_size(stream: Survey) -> int:
    most = max(_FEWEST_ROWS, _CHUNK_CELLS * (1 if on_cpu() else 32) // stream.sample.rows.width)
    return min(most, bucket(stream.checksum.n))


def _run(
    state: State, totals: Pass, options: Options, file: Checkpoint | None, progress: bool
) -> State:
    def go_on(state: State) -> State:
        state = _advance(state, totals(state.point.mixture), options)
        if file:
            file.save(state)
        return state

    if file and not int(state.passes):
        file.save(state)
    return drive(state, go_on, int(options.max_iter), progress)


def _totals(source: Source, stream: Survey, mixture: Mixture) -> Totals:
    """One pass. Every chunk has the same shape, so one program sweeps them all."""
    like, sums = stream.sample.rows.x, None
    chunks = recut(_unchanged(source, stream), _chunk_size(stream), like)
    size = stream.checksum.n * len(mixture.weights) * (stream.sample.rows.width + 4)
    with read_ahead(chunks) as ready:
        for chunk in ready:
            term = _sweep.sized(size)(mixture, chunk)
            # Waiting for the chunk before keeps the device's queue, and so the memory, bounded.
            sums = _add(jax.block_until_ready(sums), term)
    assert sums is not None
    return sums[0]


def _unchanged(source: Source, stream: Survey) -> Iterator[Rows]:
    """The rows that count. Their checksum stands in for checking their values again."""
    checksum, expected = Checksum(), stream.checksum
    for number, table in source.batches():
        rows = counted(table.rows)
        if rows.width != stream.sample.rows.width:
            raise _changed(f"batch {number} has another number of columns")
        if len(rows.weight):
            checksum = checksum.add(rows)
        if checksum.n > expected.n:
            raise _changed(f"batch {number} goes past the {expected.n} rows of the first")
        yield rows
    if checksum.n < expected.n:
        raise _changed(f"{checksum.n} rows came, and {expected.n} on the first")
    if checksum != expected:
        raise _changed("their values or weights are not those of the first")


def _changed(how: str) -> ValueError:
    return ValueError(
        f"batches() yielded different rows on a later pass: {how}. Each call must return a fresh "
        "iterator over the same rows; for rows that are seen once, use jm.online_update"
    )


def _reported(result: Fit, source: Source, stream: Survey) -> Fit:
    """Raise or warn as `fit` does, and cut the history to the passes that were made."""
    if not np.isfinite(float(result.log_likelihood)):
        for number, table in source.batches():
            with naming(f"batch {number}"):
                name_impossible_row(result.mixture, checked(result.mixture.family, table), True)
    advice.warn_about_fit(result, stream.sample, is_sample=True)
    return without_padding(result)


@compiled()
def _sweep(mixture: Mixture, chunk: Rows) -> Totals:
    return sweep(mixture, to_blocks(chunk, mixture))


@compiled()
def _add(sums: tuple[Totals, Totals] | None, term: Totals) -> tuple[Totals, Totals]:
    if sums is None:
        return term, jax.tree.map(jnp.zeros_like, term)
    return accumulate(sums, term)


_advance = compiled()(loop.advance)
