"""Checks that need four devices. `test_sharding.py` runs them, in a process of their own."""

import contextlib
import json
import math
import re
import sys
import traceback
import unittest.mock
import warnings

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxmix as jm
from jaxmix.em.stages import Stages

LOWEST = 4 * 4096  # once a fit, each of the four shards gives so many values of each column
AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit
FAMILY = jm.MultivariateNormal("diag")
RANDOM = np.random.default_rng(0)
X = np.concatenate([RANDOM.normal(0, 1, (250, 2)), RANDOM.normal(3, 1, (150, 2))])

# The axes' types, how rows are split over them, and whether the mesh is set.
LAYOUTS = {
    "auto": ((AUTO,), ("a",), False),
    "explicit": ((EXPLICIT,), ("a",), False),
    "auto-set": ((AUTO,), ("a",), True),
    "explicit-set": ((EXPLICIT,), ("a",), True),
    "auto-grid": ((AUTO, AUTO), (("a", "b"),), False),
    "auto-grid-half": ((AUTO, AUTO), ("a",), True),
    "explicit-grid": ((EXPLICIT, EXPLICIT), (("b", "a"),), True),
    "explicit-grid-half": ((EXPLICIT, EXPLICIT), ("b",), False),
    "explicit-columns-too": ((EXPLICIT, EXPLICIT), ("a", "b"), True),
    "mixed": ((EXPLICIT, AUTO), (("a", "b"),), True),
    "mixed-unset": ((EXPLICIT, AUTO), (("a", "b"),), False),
}


class Layout:
    def __init__(self, name):
        types, self.spec, self.is_set = LAYOUTS[name]
        shape = (4,) if len(types) == 1 else (2, 2)
        self.mesh = jax.make_mesh(shape, ("a", "b")[: len(types)], axis_types=types)

    def put(self, a):
        return jax.device_put(a, NamedSharding(self.mesh, PartitionSpec(*self.spec[: a.ndim])))

    def run(self, fn, *arrays):
        with jax.set_mesh(self.mesh) if self.is_set else contextlib.nullcontext():
            return fn(*map(self.put, arrays))

    def agrees(self, fn, *arrays, transform=lambda fn: fn):
        assert_close(self.run(transform(fn), *arrays), fn(*arrays))


def start():
    return jm.Mixture.create(FAMILY, [0.5, 0.5], mean=[[0, 0], [2, 2]], cov=np.ones((2, 2)))


def fit(x, weight=None, labels=None):
    return jm.fit(FAMILY, x, init=start(), sample_weight=weight, labels=labels)


def assert_close(got, expected, tol=1e-8):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tol, atol=tol, equal_nan=False)


def spoilt(a, row, value):
    a = a.copy()
    a[row] = value
    return a


def eager_fit(layout):
    layout.agrees(fit, X)


def jitted_fit(layout):
    jitted = jax.jit(fit)
    assert_close(layout.run(jitted, X), fit(X))
    assert layout.run(jitted, spoilt(X, 333, np.inf)).status == jm.Status.INVALID_DATA


def weights_with_a_whole_shard_of_garbage(layout):
    weight = spoilt(np.arange(400.0) % 3, slice(200), 0)
    layout.agrees(fit, spoilt(X, weight == 0, np.inf), weight)
    layout.agrees(lambda x: fit(x, weight), X)


def missing_cells_and_labels(layout):
    layout.agrees(
        fit, spoilt(X, (slice(310, 350), 0), np.nan), np.ones(400), np.arange(400) % 9 // 8 - 1
    )


def default_start(layout):
    def default(x):
        found = jm.fit(FAMILY, x, 2, tol=1e-14)
        return found.mixture, found.log_likelihood

    best = jm.fit(FAMILY, X, init=start(), tol=1e-14)
    assert_close(layout.run(default, X), (best.mixture, best.log_likelihood), 1e-6)


def bad_rows_are_named(layout):
    with pytest.raises(ValueError, match="row 233 of x"):
        layout.run(fit, spoilt(X, [233, 301], np.inf))
    with pytest.raises(ValueError, match="row 101 of sample_weight"):
        layout.run(fit, X, spoilt(np.ones(400), 101, -1))


def evaluation(layout):
    for fn in (jm.log_prob, jm.log_likelihood, jm.responsibilities, jm.predict):
        layout.agrees(lambda x, fn=fn: fn(start(), x), X)
    assert not layout.run(lambda x: jm.log_prob(start(), x), X).is_fully_replicated
    with pytest.raises(ValueError, match="row 399 of x is outside"):
        layout.run(lambda x: jm.predict(start(), x), spoilt(X, 399, 1e200))


def steps(layout):
    def by_hand(x):
        resp = jm.responsibilities(start(), x)
        online = jm.online_update(jm.online_init(start()), x, 1.0)
        return jm.q_function(start(), x, resp), jm.em_step(start(), x), online

    layout.agrees(jax.jit(by_hand), X)


def gradients(layout):
    def both(x):
        score = jax.grad(jm.log_likelihood)(start(), x)
        return score, jax.grad(lambda x: fit(x).mixture.params.mean[0, 0])(x)

    layout.agrees(jax.jit(both), X)


def inference(layout):
    fitted = jax.device_get(fit(X).mixture)
    layout.agrees(lambda x: (jm.standard_errors(fitted, x), jm.bic(fitted, x)), X)


def uneven_rows(layout):
    x, weight = X[:397], np.arange(397.0) % 3
    rows, padded = layout.run(lambda: jm.shard_rows(x, layout.mesh, sample_weight=weight))
    assert [shard.data.shape for shard in rows.addressable_shards] == [(100, 2)] * 4
    np.testing.assert_array_equal(np.asarray(rows)[:397], x)
    assert_close(layout.run(lambda: fit(rows, padded)), fit(x, weight))
    assert np.asarray(layout.run(lambda: jm.shard_rows(x[:1]))[1]).tolist() == [1, 0, 0, 0]


def intervals(layout):
    def score(x, weight=None):
        mixture = jm.Mixture.create(jm.Exponential(), [1], rate=[2])
        return jm.log_likelihood(mixture, x, sample_weight=weight)

    rows = jm.Intervals(np.arange(7.0), np.full(7, np.inf))
    assert_close(layout.run(lambda: score(*jm.shard_rows(rows, layout.mesh))), -2 * 21)


def exchanges(text):
    """The kind and number of values of each collective in a compiled program."""
    kinds = (
        "all-reduce|all-gather|all-to-all|collective-permute|collective-broadcast|reduce-scatter"
    )
    return [
        (kind, sum(math.prod(json.loads(shape)) for shape in re.findall(r"\[[\d,]*\]", result)))
        for result, kind in re.findall(rf" = (.*?) ({kinds})(?:-start)?\(", text)
    ]


def _nothing_grows_with_n(layout, fn, kind=""):
    n = 400_000
    text = layout.run(lambda x: jax.jit(fn).lower(x).compile().as_text(), np.zeros((n, 2)))
    assert max(size for _, size in exchanges(text)) <= LOWEST * 2
    sizes = [size for own, size in exchanges(text) if kind in own]
    assert sizes
    assert f"[{n}" not in text.partition("\n")[2]  # no device ever holds an entry for every row
    return max(sizes)


def only_statistics_are_exchanged(layout):
    # The log-likelihood, and a count, 2 first moments and 2 second moments for each component.
    assert _nothing_grows_with_n(layout, fit, "all-reduce") <= 1 + 2 * 5


def only_a_bounded_sample_is_gathered(layout):
    assert _nothing_grows_with_n(layout, lambda x: jm.fit(FAMILY, x, 2)) <= LOWEST * 2


def a_pass_exchanges_what_the_manual_says(layout):
    # The larger pass is repaired by component, which sends one more count for each.
    for d, k, values, counts in [(4, 4, 61, 1), (32, 16, 8977, 2)]:
        family = jm.MultivariateNormal()
        init = jm.Mixture.create(family, [1 / k] * k, mean=np.eye(k, d), cov=[np.eye(d)] * k)
        jitted = jax.jit(lambda x, init: jm.fit(init.family, x, init=init))
        lowered = layout.run(lambda x, f=jitted, m=init: f.lower(x, m), np.zeros((40_000, d)))
        found = exchanges(lowered.compile().as_text())
        assert ("all-reduce", values) in found, found
        added = [size for kind, size in found if kind == "all-reduce"]
        assert max(added) == 1 + k * (counts + d + d * d), found


@contextlib.contextmanager
def devices_that_ran():
    """The devices that the runs of EM give their results on, in whichever thread."""
    used, call = set(), Stages._call

    def spy(stages, program, *arguments):
        result = program.sized(stages._work)(*arguments)
        used.update(*(a.devices() for a in jax.tree.leaves(result)))
        return call(stages, program, *arguments)

    with unittest.mock.patch.object(Stages, "_call", spy):
        yield used


def work_follows_committed_data(_):
    second = jax.devices()[1]
    x = jax.device_put(X, second)
    with devices_that_ran() as used:
        fitted = jm.fit(FAMILY, x, 2)
        stack = jm.fit_many(FAMILY, jax.device_put(np.stack([X, X]), second), 2)
        best = jm.select(FAMILY, x, [1, 2]).best
    assert used == {second}
    calls = jm.predict, jm.log_prob, jm.responsibilities, jm.log_likelihood, jm.bic, jm.em_step
    results = [fitted, stack, *(call(start(), x) for call in calls)]
    results += [jm.sample(jax.random.key(0), fitted.mixture, 3), jm.mean(fitted.mixture)]
    assert all(a.committed and a.devices() == {second} for a in jax.tree.leaves(results))
    assert best.log_likelihood.devices() == {second}
    assert_close(fitted, jm.fit(FAMILY, X, 2))


def work_follows_the_default_device(_):
    third = jax.devices()[2]
    with jax.default_device(third), devices_that_ran() as used:
        results = jm.fit_many(FAMILY, [X, X, X], 2), jm.fit_stream(FAMILY, lambda: [X], 2)
    assert used.union(*(a.devices() for a in jax.tree.leaves(results))) == {third}


def the_floor_and_rare_rows_are_those_of_one_device(layout):
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(0, 1, (50_000, 2)), rng.normal(6, 1, (49_900, 2)), np.full((100, 2), 30)]
    with pytest.warns(jm.FitWarning, match=r"100 rows on the value \[30, 30\]"):
        mixture = layout.run(lambda x: jm.fit(FAMILY, x, 3), x.round(1)).mixture
    np.testing.assert_allclose(mixture.params.cov[2], 0.1**2 / (2 * np.pi), 1e-6)


def boxes_errors_and_entries(layout):
    def noise(x, variance):
        return jm.fit(jm.WithNoise(FAMILY), jm.Noisy(x, variance), 1, n_init=1, tol=1e-12)

    def delayed(x):
        return jm.fit(jm.Exponential(), jm.Intervals(x, x, x - 1 - x % 1), 1, tol=1e-12)

    x, variance = spoilt(X, 333, 20), RANDOM.uniform(0, 0.3, (400, 1, 1)) * np.eye(2)
    for fn, *arrays in [(noise, x, variance), (delayed, X[:, 0] + 9)]:
        assert_close(layout.run(fn, *arrays).mixture, fn(*arrays).mixture, 1e-5)
    rows, weight = jm.shard_rows(jm.Noisy(x[:399], variance[:399]))
    got = jm.log_likelihood(start(), rows, sample_weight=weight)
    assert_close(got, jm.log_likelihood(start(), jm.Noisy(x[:399], variance[:399])))


def main(jobs):
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    warnings.simplefilter("error")
    for job in jobs:
        check, layout = job.split(":")
        try:
            globals()[check](Layout(layout))
            outcome = "passed"
        except (Exception, pytest.fail.Exception):
            outcome = traceback.format_exc()
        print(json.dumps([job, outcome]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
