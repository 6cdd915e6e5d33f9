"""Stream float32 rows of 4 columns from a file: memory, speed, and accuracy against float64.

The file takes 16 bytes a row in a temporary folder. Peak memory is read on Linux or macOS.
"""

import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import jaxmix as jm
from experiments import common

D, K, BATCH = 4, 4, 250_000
FAMILY = jm.MultivariateNormal()
Batches = Callable[[], Iterator[np.ndarray]]


def write(path: Path, n: int) -> None:
    """Overlapping clusters, drawn as in the benchmarks."""
    random = np.random.default_rng(0)
    means, sds = random.normal(0, 3 / D**0.5, (K, D)), random.uniform(0.6, 1.4, (K, D))
    with path.open("wb") as file:
        for done in range(0, n, BATCH):
            labels = random.integers(K, size=min(BATCH, n - done))
            random.normal(means[labels], sds[labels]).astype(np.float32).tofile(file)


def reader(path: Path, opened: list[float]) -> Batches:
    """Batches of the file. Each pass notes when it began."""

    def batches() -> Iterator[np.ndarray]:
        opened.append(time.perf_counter())
        with path.open("rb") as file:
            while (cells := np.fromfile(file, np.float32, BATCH * D)).size:
                yield cells.reshape(-1, D)

    return batches


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def float64_step(start: jm.Mixture, batches: Batches) -> tuple[float, list[np.ndarray]]:
    """The log-likelihood of `start`, and the weights, means and covariances after a step of EM."""
    weights, mean, cov = (
        np.asarray(a, np.float64) for a in (start.weights, start.params.mean, start.params.cov)
    )
    white = np.linalg.inv(np.linalg.cholesky(cov))
    scale = weights / np.sqrt(np.linalg.det(2 * np.pi * cov))
    score, moments = 0.0, np.zeros((K, D + 1, D + 1))
    for batch in batches():
        x = batch.T.astype(np.float64)
        joint = scale[:, None] * np.exp(-((white @ (x - mean[..., None])) ** 2).sum(1) / 2)
        padded = np.vstack([np.ones(len(batch)), x])
        moments += ((joint / joint.sum(0))[:, None] * padded) @ padded.T
        score += np.log(joint.sum(0)).sum()
    count = moments[:, 0, 0]
    mean, second = moments[:, 0, 1:] / count[:, None], moments[:, 1:, 1:] / count[:, None, None]
    return score, [count / count.sum(), mean, second - mean[:, :, None] * mean[:, None]]


def errors(start: jm.Mixture, batches: Batches) -> list[list[str]]:
    """One streamed float32 step against NumPy's, relative to each array's largest entry."""
    fit = jm.fit_stream(FAMILY, batches, init=start, max_iter=1, tol=0, history=True)
    m = fit.mixture
    got = [fit.history.log_likelihood[0], m.weights, m.params.mean, m.params.cov]
    score, step = float64_step(start, batches)
    names = ["log-likelihood", "weights", "means", "covariances"]
    return [
        [f"error in {name}", f"{abs(np.asarray(a, float) - b).max() / np.abs(b).max():.1e}", "1e-4"]
        for name, a, b in zip(names, got, [score, *step], strict=True)
    ]


def in_memory_rate(start: jm.Mixture, x: np.ndarray) -> float:
    """Rows a second. The difference of two fits leaves out checking and laying out the rows."""

    def seconds(passes: int) -> float:
        options = {"init": start, "tol": 0, "max_iter": passes, "accelerate": False}
        return common.timed(lambda: jm.fit(FAMILY, x, **options), repeats=3)[0]

    return 10 * len(x) / (seconds(11) - seconds(1))


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--rows", type=int, default=100_000_000)
    parser.add_argument("--in-memory-rows", type=int, default=10_000_000)
    parser.add_argument("--passes", type=int, default=4, help="the most passes of the timed fit")
    args = parser.parse_args()
    warnings.simplefilter("ignore", jm.FitWarning)  # the fits stop early on purpose
    with tempfile.TemporaryDirectory() as folder:
        path, opened = Path(folder) / "rows.f32", []
        write(path, args.rows)
        batches = reader(path, opened)
        seconds, fit = common.timed(lambda: jm.fit_stream(FAMILY, batches, K, max_iter=args.passes))
        peak, rate = peak_megabytes(), args.rows / np.median(np.diff(opened)[2:])
        print(fit)

        start = fit.mixture.replace(params=jax.tree.map(lambda a: 1.25 * a, fit.mixture.params))
        x = np.fromfile(path, np.float32, min(args.rows, args.in_memory_rows) * D).reshape(-1, D)
        in_memory = in_memory_rate(start, x)
        table = [
            ["the fit, with its default start, s", f"{seconds:.1f}", ""],
            ["reads of the file", str(len(opened)), ""],
            ["peak memory, MB", f"{peak:.0f}", "under 1000"],
            ["streamed, million rows/s", f"{rate / 1e6:.1f}", ""],
            [f"in memory ({len(x):,} rows), million rows/s", f"{in_memory / 1e6:.1f}", ""],
            ["streamed / in memory", f"{rate / in_memory:.2f}", "at least 0.5"],
            *errors(start, batches),
        ]
    common.show(f"{args.rows:,} float32 rows, d = {D}, K = {K}", ["", "measured", "target"], table)


if __name__ == "__main__":
    main()
