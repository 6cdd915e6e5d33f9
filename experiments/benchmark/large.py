"""Large fits: the whole default call, the hardest passes, and growth in time and memory."""

import argparse
import functools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmix as jm
from experiments import common
from experiments.benchmark import libraries, measure
from experiments.benchmark.default_call import peer_fit
from experiments.benchmark.workloads import Shape, Workload, gaussian

PEER_SEEDS = 3


class Row(NamedTuple):
    """Our figure, the one that it is set against, and the most that their ratio may be."""

    work: str
    ours: float
    other: float
    target: float | None
    sound: bool = True

    def cells(self) -> list[str]:
        """The line of the table."""
        ratio = self.ours / self.other
        figures = [f"{value:.3g}" for value in (self.ours, self.other, ratio)]
        if self.target is None:
            return [self.work, *figures, "-", "-"]
        holds = ratio <= self.target and self.sound
        return [self.work, *figures, f"{self.target:g}", "yes" if holds else "no"]


def embedded(n: int, d: int, k: int) -> Workload:
    """Rows like embeddings, with means from N(0, 0.7²) and unit sds. The start is the truth."""
    rng = np.random.default_rng(0)
    mean = rng.normal(0, 0.7, (k, d))
    x = mean[rng.integers(k, size=n)] + rng.standard_normal((n, d))
    return Workload(*(a.astype(np.float32) for a in (x, np.full(k, 1 / k), mean, np.ones((k, d)))))


def embeddings() -> list[Row]:
    work = embedded(100_000, 64, 128)
    start = {"weights_init": work.weights, "means_init": work.mean, "precisions_init": work.cov}
    start |= {"init_params": "random_from_data", "tol": 1e-6, "reg_covar": 0}
    x = work.x.astype(np.float64)
    goal = peer_fit(x, 128, 0, covariance_type="diag", **start).score(x) * len(x)
    return [_first_call("100,000 × 64, K=128 diag", work.x, 128, "diag", 1, goal - 1)]


def photographs() -> list[Row]:
    from sklearn.datasets import load_sample_image

    pixels = {name: load_sample_image(f"{name}.jpg").reshape(-1, 3) for name in ("china", "flower")}
    return [
        _first_call(f"the pixels of {name}.jpg, K=16", x.astype(np.float32), 16, "full", 0.5)
        for name, x in pixels.items()
    ]


def _first_call(
    name: str, x: np.ndarray, k: int, covariance: str, target: float, goal: float = -np.inf
) -> Row:
    """A new process's first fit, beside the median of scikit-learn's. Neither counts imports."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        ours, fitted = pool.submit(_timed_default, x, k, covariance).result()
    peer = functools.partial(peer_fit, x, k, covariance_type=covariance)
    runs = [common.timed(functools.partial(peer, seed)) for seed in range(PEER_SEEDS)]
    estimates = [fitted, *((m.weights_, m.means_, m.covariances_) for _, m in runs)]
    score, *others = (_score(Workload(x, *fields)) for fields in estimates)
    print(
        f"{name}: log-likelihood {score:.1f}; scikit-learn's best of {len(runs)}, {max(others):.1f}"
    )
    seconds = float(np.median([run[0] for run in runs]))
    sound = score >= max(goal, *others)
    return Row(f"first default fit / scikit-learn's, s: {name}", ours, seconds, target, sound)


def _timed_default(x: np.ndarray, k: int, covariance: str) -> tuple[float, Any]:
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_enable_compilation_cache", False)
    seconds, fit = common.timed(lambda: jm.fit(jm.MultivariateNormal(covariance), x, k))
    mixture = jax.device_get(fit.mixture)
    return seconds, (mixture.weights, mixture.params.mean, mixture.params.cov)


def _score(work: Workload) -> float:
    """The log-likelihood in float64, by one code for both libraries."""
    x, weights, mean, cov = (np.asarray(a, np.float64) for a in work)
    family, params = jm.MultivariateNormal(work.covariance), jm.Params(mean=mean, cov=cov)
    return float(jm.log_likelihood(jm.Mixture(family, weights / weights.sum(), params), x))


def _passes(*works: Workload) -> np.ndarray:
    return 1e3 * measure.in_turn(*(functools.partial(libraries.jaxmix, work) for work in works))


def strained() -> list[Row]:
    rows = []
    for shape in (Shape(100_000, 24, 12), Shape(100_000, 64, 128, "diag"), Shape(500_000, 2, 5)):
        usual = gaussian(shape, np.float32)
        rng, works = np.random.default_rng(1), []
        labels, noise = rng.integers(shape.k, size=shape.n), rng.standard_normal(usual.x.shape)
        sds = {"300 sds apart": np.full(shape.k, 0.01 * 2**0.5)}
        sds["one narrow"] = np.where(np.arange(shape.k) == 0, 1e-3, 1)
        for sd in sds.values():
            x = (usual.mean[labels] + sd[labels, None] * noise).astype(np.float32)
            cov = (usual.cov.T * sd**2).T.astype(np.float32)
            works.append(usual._replace(x=x, cov=cov))
        base, *times = _passes(usual, *works)
        for name, seconds in zip(sds, times, strict=True):
            rows.append(Row(f"a pass / overlapping, ms: {shape}, {name}", seconds, base, 1.5))
    return rows


def missing() -> list[Row]:
    rows = []
    for shape, share, target in (
        (Shape(10_000, 40, 4), 0.03, 20),
        (Shape(100_000, 8, 4), 0.2, None),
    ):
        work = gaussian(shape)
        holes = np.random.default_rng(1).random(work.x.shape) < share
        seconds, base = _passes(work._replace(x=np.where(holes, np.nan, work.x)), work)
        name = f"a pass / complete rows, ms: {shape}, {share:.0%} missing"
        rows.append(Row(name, seconds, base, target))
    return rows


def binary() -> list[Row]:
    rng, family = np.random.default_rng(0), jm.Independent(jm.Bernoulli())
    n, d, k = 30_000, 784, 10
    p = rng.uniform(0.1, 0.9, (k, d))
    x = (rng.random((n, d)) < p[rng.integers(k, size=n)]).astype(np.float64)
    start = jm.Mixture.create(family, np.full(k, 1 / k), p=p)
    fit = functools.partial(jm.fit, family, x, init=start, accelerate=False, tol=0)
    ours = measure.iterations(lambda m: fit(max_iter=m)).iteration
    products, _ = common.timed(lambda: (p @ x.T) @ x, 5)
    name = f"a pass / NumPy's two products, ms: {n:,} × {d} binary, K={k}"
    return [Row(name, 1e3 * ours, 1e3 * products, 1.3)]


def growth() -> list[Row]:
    def default(n: int, k: int) -> tuple[float, float, float]:
        x = embedded(n, 64, k).x
        fit = functools.partial(jm.fit, jm.MultivariateNormal("diag"), x, k)
        fit()
        memory, (seconds, _) = measure.peak_memory(lambda: common.timed(fit, 2))
        return seconds, memory / 1e6, x.nbytes / 1e6

    base, longer, wider = default(100_000, 16), default(1_000_000, 16), default(100_000, 160)
    work = gaussian(Shape(5_000_000, 8, 32))
    libraries.jaxmix(work, 1)
    given = measure.peak_memory(lambda: libraries.jaxmix(work, 3))[0] / 1e6
    name = "compiled default fit / at 100,000 × 64, K=16 diag, s"
    return [
        Row(f"{name}: ten times the rows", longer[0], base[0], 11),
        Row(f"{name}: ten times K", wider[0], base[0], 15),
        Row("extra memory / the data, MB: that fit of 1,000,000 rows", *longer[1:], 1.5),
        Row("extra memory / the data, MB: 5,000,000 × 8, K=32", given, work.x.nbytes / 1e6, 1.5),
    ]


ROWS: dict[str, Callable[[], list[Row]]] = {
    row.__name__: row for row in (embeddings, photographs, strained, missing, binary, growth)
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--large", nargs="+", choices=list(ROWS), default=list(ROWS), help="the large fits' rows"
    )


def run(arguments: argparse.Namespace) -> None:
    """Print the table."""
    rows = [row.cells() for name in arguments.large for row in ROWS[name]()]
    common.show("Large fits", ["work", "jaxmix", "against", "ratio", "at most", "holds"], rows)
