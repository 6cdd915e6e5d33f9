"""The variational drop-in beside scikit-learn's, on single columns with a known number of modes."""

import argparse

import numpy as np

from experiments import common

ROWS, COMPONENTS = 50_000, 10
IN_USE = 0.005  # of the weight, as tools for synthetic tables count it


def column(modes: int) -> np.ndarray:
    """Rows (n, 1) from modes of unequal weight and width, about 7 apart."""
    rng = np.random.default_rng(modes)
    mean, sd = rng.uniform(6, 8, modes).cumsum(), rng.uniform(0.6, 1.2, modes)
    labels = rng.choice(modes, ROWS, p=rng.dirichlet(np.full(modes, 8)))
    return rng.normal(mean[labels], sd[labels])[:, None]


def run(_: argparse.Namespace) -> None:
    """Print the table. Both sides have their defaults, in float64."""
    from sklearn.mixture import BayesianGaussianMixture as Theirs

    from jaxmix.sklearn import BayesianGaussianMixture as Ours

    def fitted(kind: type, x: np.ndarray, repeats: int) -> tuple[float, int]:
        model = kind(n_components=COMPONENTS, random_state=0)
        seconds = common.timed(lambda: model.fit(x).weights_, repeats)[0]
        return seconds, int((model.weights_ > IN_USE).sum())

    first, rows = fitted(Ours, column(2), 1)[0], []
    for modes in range(1, 7):
        (ours, found), (peer, kept) = (fitted(kind, column(modes), 2) for kind in (Ours, Theirs))
        rows.append([modes, found, kept, ours, peer, peer / ours])
    header = [
        "modes",
        "jaxmix finds",
        "scikit-learn finds",
        "jaxmix, s",
        "scikit-learn, s",
        "ratio",
    ]
    common.show(f"BayesianGaussianMixture on {ROWS:,} rows, {COMPONENTS} components", header, rows)
    ratio = np.exp(np.log([row[-1] for row in rows]).mean())
    print(f"compiled: {ratio:.1f} times as fast on average (target 10); first call {first:.1f} s")
