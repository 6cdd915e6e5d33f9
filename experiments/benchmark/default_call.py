"""Time the default call beside scikit-learn's: float32, JAX's defaults and no disk cache."""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

import jaxmix as jm
from experiments import common
from experiments.benchmark.workloads import Shape, gaussian

REPEATS = 3
KEYS = 5
DATASETS = 1000

# The clusters' sizes in each public set, for a simulated one to stand in for it.
CLUSTERS = {
    "s1": [334] * 5 + [333] * 10,
    "a3": [150] * 50,
    "unbalance": [2000] * 3 + [100] * 5,
    "d31": [100] * 31,
}
STRUCTURES = (
    *("EII", "VII", "EEI", "VEI", "EVI", "VVI"),
    *("EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"),
)

# A script's first line holds its imports. It finds iris in `x`.
LOAD = "import sys, numpy as np; x = np.load(sys.argv[1])\n"
ONE_FIT = """import jaxmix as jm
mixture = jm.fit(jm.MultivariateNormal(), x, 3).mixture
print(jm.predict(mixture, x), jm.bic(mixture, x))
"""
PEER_ONE_FIT = """from sklearn.mixture import GaussianMixture
model = GaussianMixture(3).fit(x)
print(model.predict(x), model.bic(x))
"""
GRID = """from {module} import GaussianMixture
for covariance in ("full", "tied", "diag", "spherical"):
    for k in range(1, 7):
        print(GaussianMixture(k, covariance_type=covariance).fit(x).bic(x))
"""
SELECT = """import time, jaxmix as jm
for _ in range(2):
    began = time.perf_counter()
    print(jm.select([jm.MultivariateNormal(code) for code in {structures}], x, range(1, 10)))
print(time.perf_counter() - began)
"""


class Row(NamedTuple):
    """Seconds on each side, and the most that their ratio may be."""

    work: str
    ours: float
    peer: float
    target: float

    def cells(self) -> list[str]:
        """The line of the table. A target below 1 reads better as a speed."""
        ratio = self.ours / self.peer
        if self.target < 1:
            shown = [f"{1 / ratio:.2f} × as fast", f"at least {1 / self.target:g}"]
        else:
            shown = [f"{ratio:.2f} × the time", f"at most {self.target:g}"]
        holds = "yes" if ratio <= self.target else "no"
        return [self.work, f"{self.ours:.3f}", f"{self.peer:.3f}", *shown, holds]


def one_fit(_: argparse.Namespace) -> list[Row]:
    ours, peer, _outputs = processes(ONE_FIT, PEER_ONE_FIT)
    return [Row("a process: fit, predict and BIC", np.median(ours), np.median(peer), 1.5)]


def drop_in(_: argparse.Namespace) -> list[Row]:
    scripts = (GRID.format(module=module) for module in ("jaxmix.sklearn", "sklearn.mixture"))
    ours, peer, _outputs = processes(*scripts)
    return [Row("a process: the drop-in, 4 types, K = 1 to 6", np.median(ours), np.median(peer), 4)]


def select(_: argparse.Namespace) -> list[Row]:
    """Both rows are against scikit-learn's one fit. The first leaves out the second call's time."""
    both, peer, outputs = processes(SELECT.format(structures=STRUCTURES), PEER_ONE_FIT)
    second = np.array([float(output.split()[-1]) for output in outputs])
    work = f"a process: select, {len(STRUCTURES)} structures, K = 1 to 9"
    return [
        Row(work, np.median(both - second), np.median(peer), 5),
        Row("its second call", np.median(second), np.median(peer), 1),
    ]


def many_clusters(arguments: argparse.Namespace) -> list[Row]:
    family, rows, times = jm.MultivariateNormal(), [], []
    for name in CLUSTERS:
        x, labels = labelled_set(name, arguments.reference)
        k, goal = len(np.unique(labels)), optimum_from_labels(x, labels) - 1
        keys = [jax.random.key(seed) for seed in range(KEYS)]
        calls = [functools.partial(jm.fit, family, x, k, key=key) for key in keys]
        first, _ = common.timed(calls[0])
        peer_fit(x, k, 0)
        ours, fits = zip(*map(common.timed, calls), strict=True)
        peer_calls = [functools.partial(peer_fit, x, k, seed) for seed in range(KEYS)]
        peer, models = zip(*map(common.timed, peer_calls), strict=True)
        reached = sum(not fit.collapsed.any() and our_score(x, fit) >= goal for fit in fits)
        peer_reached = sum(peer_score(x, model) >= goal for model in models)
        times.append([np.median(ours), np.median(peer)])
        seconds = [f"{value:.3f}" for value in (first, *times[-1])]
        rows.append([name, len(x), k, *seconds, int(reached), int(peer_reached)])
    names = ", ".join(CLUSTERS)
    if arguments.reference is None:
        names = f"simulated {names}"
        print("\nNo --reference folder: simulated sets of the same n and K stand in.")
    header = ["data", "n", "K", "first call, s", "jaxmix, s", "scikit-learn, s"]
    common.show(
        f"Median times, and runs of {KEYS} that reach EM from the true labels less 1",
        [*header, "jaxmix reaches", "scikit-learn reaches"],
        rows,
    )
    return [Row(f"compiled: {names}, geometric mean", *np.exp(np.log(times).mean(0)), 3)]


def many_datasets(_: argparse.Namespace) -> list[Row]:
    shape, family = Shape(500, 2, 3), jm.MultivariateNormal()
    xs = np.stack([gaussian(shape, np.float32, seed).x for seed in range(DATASETS)])
    mapped = jax.vmap(lambda x: jm.fit(family, x, shape.k))
    ways = {
        "jax.vmap(fit)": mapped,
        "jax.jit(jax.vmap(fit))": jax.jit(mapped),
        "fit_many": lambda xs: jm.fit_many(family, xs, shape.k),
    }
    peer, models = median_time(lambda: [peer_fit(x, shape.k, seed) for seed, x in enumerate(xs)])
    baseline = np.mean([peer_score(x, model) for x, model in zip(xs, models, strict=True)])
    rows, seconds = [["scikit-learn loop", "-", f"{peer:.3f}", "1", "0", "-"]], {}
    for name, way in ways.items():
        call = functools.partial(way, xs)
        first, _fits = common.timed(call)
        seconds[name], fits = median_time(call)
        gained = our_score(xs, fits).mean() - baseline
        figures = [first, seconds[name], peer / seconds[name], gained]
        collapsed = np.asarray(fits.collapsed).any(1).sum()
        rows.append([name, *(f"{value:.3f}" for value in figures), str(collapsed)])
    work = f"{DATASETS:,} datasets of {shape}"
    header = ["", "first call, s", "s", "× as fast", "mean log-likelihood gained", "collapsed"]
    common.show(f"Default fits of {work}", header, rows)
    targets = {"jax.vmap(fit)": 1 / 5, "fit_many": 1 / 10}
    return [Row(f"{work}: {name}", seconds[name], peer, most) for name, most in targets.items()]


ROWS = {row.__name__: row for row in (one_fit, drop_in, select, many_clusters, many_datasets)}


def processes(ours: str, peer: str) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The seconds that new processes take over two scripts in turn, and what the first prints."""
    from sklearn.datasets import load_iris

    environment = os.environ | {"JAX_ENABLE_X64": "0", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "iris.npy"
        np.save(table, load_iris().data.astype(np.float32))

        def launch(script: str) -> tuple[float, str]:
            command = [sys.executable, "-c", LOAD + script, str(table)]
            seconds, child = common.timed(
                lambda: subprocess.run(command, env=environment, capture_output=True, text=True)
            )
            if child.returncode:
                raise SystemExit(f"this script failed:\n{script}\n{child.stderr}")
            return seconds, child.stdout

        for script in (ours, peer):
            launch(script.splitlines()[0])  # the imports alone, to cache their bytecode
        runs = [(*launch(ours), launch(peer)[0]) for _ in range(REPEATS)]
    our_seconds, outputs, peer_seconds = zip(*runs, strict=True)
    return np.array(our_seconds), np.array(peer_seconds), list(outputs)


def median_time(fn: Callable[[], Any]) -> tuple[float, Any]:
    """The median time in seconds that `fn` took, and its last result."""
    seconds, results = zip(*(common.timed(fn) for _ in range(REPEATS)), strict=True)
    return float(np.median(seconds)), results[-1]


def labelled_set(name: str, reference: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Rows (n, 2) in float32 and their true labels. Simulated clusters sit near a grid's points."""
    if reference is not None:
        labels = common.load_csv(reference, f"{name}_labels")[:, 0]
        return common.load_csv(reference, name).astype(np.float32), labels
    rng, k = np.random.default_rng(0), len(CLUSTERS[name])
    grid = np.stack(np.divmod(np.arange(k), int(np.ceil(k**0.5))), 1)
    mean, sd = 6 * grid + rng.uniform(-1, 1, (k, 2)), rng.uniform(0.6, 1.2, (k, 2))
    labels = np.repeat(np.arange(k), CLUSTERS[name])
    return rng.normal(mean[labels], sd[labels]).astype(np.float32), labels


def optimum_from_labels(x: np.ndarray, labels: np.ndarray) -> float:
    """The log-likelihood where scikit-learn's EM ends in float64, from the labels' moments."""
    x = x.astype(np.float64)
    groups = [x[labels == label] for label in np.unique(labels)]
    start = {
        "weights_init": [len(group) / len(x) for group in groups],
        "means_init": [group.mean(0) for group in groups],
        "precisions_init": np.linalg.inv([np.cov(group.T, bias=True) for group in groups]),
    }
    model = peer_fit(x, len(groups), 0, reg_covar=0, tol=1e-10, max_iter=10_000, **start)
    return float(peer_score(x, model))


def peer_fit(x: np.ndarray, k: int, seed: int, **options: Any) -> Any:
    from sklearn.mixture import GaussianMixture

    return GaussianMixture(k, random_state=seed, **options).fit(x)


def our_score(x: np.ndarray, fit: jm.Fit) -> np.ndarray:
    return score(x, fit.mixture.weights, fit.mixture.params.mean, fit.mixture.params.cov)


def peer_score(x: np.ndarray, model: Any) -> np.ndarray:
    return score(x, model.weights_, model.means_, model.covariances_)


def score(*arrays: Any) -> np.ndarray:
    """The log-likelihood in float64 of rows, weights, means and covariances, or of their stacks."""
    x, weights, mean, cov = (np.asarray(a, np.float64) for a in arrays)
    gaps = x[..., None, :, :] - mean[..., None, :]  # (..., K, n, d)
    distances = (gaps @ np.linalg.inv(cov) * gaps).sum(-1)
    weights = weights / weights.sum(-1, keepdims=True)
    heights = np.log(weights) - np.linalg.slogdet(2 * np.pi * cov).logabsdet / 2
    return logsumexp(heights[..., None] - distances / 2, axis=-2).sum(-1)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rows",
        nargs="+",
        choices=list(ROWS),
        default=list(ROWS),
        help="the rows of the default call's table",
    )
    parser.add_argument(
        "--reference",
        type=Path,
        metavar="FOLDER",
        help=f"holds NAME.csv and NAME_labels.csv for {', '.join(CLUSTERS)}; else simulate them",
    )


def run(arguments: argparse.Namespace) -> None:
    """Print the table. It leaves 64-bit mode and the disk cache off."""
    if arguments.reference is not None and "many_clusters" in arguments.rows:
        for file in (f"{name}{end}.csv" for name in CLUSTERS for end in ("", "_labels")):
            if not (arguments.reference / file).is_file():
                raise SystemExit(f"--reference {arguments.reference} has no {file}")
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_enable_compilation_cache", False)
    rows = [row.cells() for name in arguments.rows for row in ROWS[name](arguments)]
    header = ["work", "jaxmix, s", "scikit-learn, s", "ratio", "target", "holds"]
    common.show("The default call, in float32", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    run(arguments)


if __name__ == "__main__":
    main()
