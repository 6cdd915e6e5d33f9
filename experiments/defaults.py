"""How good and how quick the default fit is, beside scikit-learn's and mclust's."""

import argparse
import functools
import json
import warnings

import jax
import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import jaxmix as jm
from experiments import common
from experiments.benchmark.workloads import Shape, gaussian

KEYS = 5


def sklearn_default(x: np.ndarray, k: int, seed: int = 0) -> float:
    return GaussianMixture(k, random_state=seed).fit(x).score(x) * len(x)


def optima(arguments: argparse.Namespace) -> None:
    cases = json.loads((arguments.reference / "answers.json").read_text())["mclust_default"]
    rows, gaps = [], []
    for case in cases:
        x, k, goal = common.load_csv(arguments.reference, case["data"]), case["k"], case["loglik"]
        fits = [jm.fit(jm.MultivariateNormal(), x, k, key=jax.random.key(s)) for s in range(KEYS)]
        ours = [-np.inf if fit.collapsed.any() else float(fit.log_likelihood) for fit in fits]
        gaps.append(np.array([ours, [sklearn_default(x, k, seed) for seed in range(KEYS)]]) - goal)
        fewest = min(float(fit.mixture.weights.min()) for fit in fits) * len(x)
        rows.append(
            [case["data"], k, goal, min(ours), max(ours), fewest, *(gaps[-1] >= -0.01).sum(1)]
        )
    header = ["data", "K", "mclust", "worst", "best", "fewest rows", "jaxmix", "scikit-learn"]
    common.show(f"Log-likelihoods, and runs of {KEYS} that reach mclust's less 0.01", header, rows)
    ours, theirs = (np.array(gaps) >= -0.01).sum((0, 2))
    print(f"jaxmix {ours} and scikit-learn {theirs} of {KEYS * len(cases)}")

    figure = Figure(figsize=(7, 5))
    axes, place = figure.subplots(), np.repeat(np.arange(len(cases)), KEYS)
    for j, (name, colour) in enumerate([("jaxmix", "#0072B2"), ("scikit-learn", "#E69F00")]):
        gap, height = np.array(gaps)[:, j].ravel(), place + 0.3 * j - 0.15
        axes.plot(gap, height, "o", color=colour, alpha=0.5, label=name)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xscale("symlog")
    axes.set_yticks(range(len(cases)), [f"{case['data']}, K={case['k']}" for case in cases])
    axes.set_xlabel("log-likelihood above mclust's")
    axes.legend()
    common.save_figure(figure, arguments.out, "defaults")


def labelled(arguments: argparse.Namespace) -> None:
    """Fit three quarters of each set, and score the rest."""
    sets = [("digits", kind, *load_digits(return_X_y=True)) for kind in ("diag", "full")]
    for name in ("s1", "a3", "unbalance", "d31", "ecoli"):
        x, labels = (common.load_csv(arguments.reference, name + end) for end in ("", "_labels"))
        sets.append((name, "full", x, labels[:, 0]))
    rows = []
    for name, kind, x, labels in sets:
        k, held = len(np.unique(labels)), np.random.default_rng(0).permutation(len(x)) % 4 == 0
        figures = []
        for seed in range(3):
            family, key = jm.MultivariateNormal(kind), jax.random.key(seed)
            ours = jm.fit(family, x[~held], k, key=key).mixture
            peer = GaussianMixture(k, covariance_type=kind, random_state=seed).fit(x[~held])
            found = np.asarray(jm.predict(ours, x[held])), peer.predict(x[held])
            scores = np.asarray(jm.log_prob(ours, x[held])), peer.score_samples(x[held])
            agreement = [adjusted_rand_score(labels[held], own) for own in found]
            figures.append([*agreement, *map(np.mean, scores), *map(np.min, scores)])
        pairs = np.median(figures, 0).reshape(3, 2)
        rows.append([name, kind, k, *(f"{a:.2f} / {b:.2f}" for a, b in pairs)])
    header = ["data", "covariance", "K", "ARI", "mean log-density", "worst log-density"]
    common.show("On held-out rows, jaxmix / scikit-learn; the median of 3 seeds", header, rows)


def acceleration(_: argparse.Namespace) -> None:
    values, frequencies = jm.datasets.death_notices()
    start = jm.Mixture.create(jm.Poisson(), [0.3, 0.7], rate=[1, 2.5])
    rows = []
    for accelerate in (True, False):
        options = {"sample_weight": frequencies, "accelerate": accelerate, "max_iter": 10_000}
        fit = jm.fit(jm.Poisson(), values, init=start, **options)
        found = np.array([fit.mixture.weights[0], *fit.mixture.params.rate])
        error = abs(found - [0.359885, 1.256095, 2.663404]).max()
        rows.append([accelerate, int(fit.n_iter), error])
    common.show("The death notices", ["accelerate", "passes", "largest error"], rows)


def large(_: argparse.Namespace) -> None:
    rows = []
    for seed in range(3):
        x = gaussian(Shape(200_000, 8, 8), seed=seed).x
        ours = functools.partial(jm.fit, jm.MultivariateNormal(), x, 8)
        jax.block_until_ready(ours())
        seconds, fit = common.timed(ours)
        peer, model = common.timed(functools.partial(GaussianMixture(8, random_state=0).fit, x))
        gained = float(fit.log_likelihood) - model.score(x) * len(x)
        rows.append([seed, seconds, peer, int(fit.n_iter), gained])
    header = ["seed", "jaxmix, s", "scikit-learn, s", "passes", "log-likelihood gained"]
    common.show("Default fits at 200,000 × 8, K=8", header, rows)


def main() -> None:
    parts = {part.__name__: part for part in (optima, labelled, acceleration, large)}
    parser = common.parser(__doc__, reference=True)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
