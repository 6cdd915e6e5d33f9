"""Fit one two-component population through five kinds of incomplete data, and draw each.

Run: python -m experiments.incomplete_data --out docs/figures
"""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxmix as jm
from experiments.common import parser, save_figure, show

WEIGHTS, MEAN, SD = np.array([0.4, 0.6]), np.array([0.0, 4.0]), np.array([1.0, 1.5])
TRUTH = jm.Mixture.create(jm.Normal(), WEIGHTS, mean=MEAN, sd=SD)
GRID = np.linspace(-4, 10, 400)
FITTED, NAIVE, ROWS = "C0", "C3", "0.8"


def curves(axes: Any, title: str, fitted: jm.Mixture, naive: jm.Mixture, shortcut: str) -> list:
    """Draw the population, its fit and a naive fit, and return their rows of the table."""
    lines = [
        (TRUTH, "population", {"color": "k", "ls": ":"}),
        (fitted, "fit", {"color": FITTED}),
        (naive, shortcut, {"color": NAIVE, "ls": "--"}),
    ]
    for mixture, label, style in lines:
        axes.plot(GRID, np.exp(jm.log_prob(mixture, GRID)), label=label, **style)
    axes.set(title=title, xlabel="x", ylabel="density", xlim=(-4, 10), ylim=(0, 0.3))
    axes.legend(frameon=False, loc="upper left", fontsize=8)
    return [
        [title, label, *map(float, [m.weights[0], *m.params.mean, *m.params.sd])]
        for m, label, _ in lines[1:]
    ]


def bars(axes: Any, x: np.ndarray, n: int, edges: np.ndarray) -> None:
    axes.stairs(np.histogram(x, edges)[0] / n / np.diff(edges), edges, fill=True, color=ROWS)


def censored(axes: Any, x: np.ndarray) -> list:
    rows = jm.Intervals(np.minimum(x, 5), np.where(x > 5, np.inf, x))
    bars(axes, x[x <= 5], len(x), np.arange(-4, 5.1, 0.25))
    axes.axvspan(5, 10, color="0.95", zorder=0)
    fitted, naive = jm.fit(jm.Normal(), rows, 2), jm.fit(jm.Normal(), x[x <= 5], 2)
    return curves(axes, "Censored above 5", fitted.mixture, naive.mixture, "censored rows dropped")


def binned(axes: Any, x: np.ndarray) -> list:
    edges = np.arange(-6, 12.1, 1.5)
    counts, middles = np.histogram(x, edges)[0], edges[1:] - 0.75
    bars(axes, x, len(x), edges)
    fitted = jm.fit(jm.Normal(), jm.Intervals(edges[:-1], edges[1:]), 2, sample_weight=counts)
    naive = jm.fit(jm.Normal(), middles, init=TRUTH, sample_weight=counts)
    return curves(axes, "Bins of width 1.5", fitted.mixture, naive.mixture, "bins' midpoints")


def truncated(axes: Any, x: np.ndarray) -> list:
    kept = x[(x >= -0.5) & (x <= 6)]
    bars(axes, kept, len(x), np.arange(-0.5, 6.1, 0.25))
    for span in ((-4, -0.5), (6, 10)):
        axes.axvspan(*span, color="0.95", zorder=0)
    fitted = jm.fit(jm.Truncated(jm.Normal(), -0.5, 6), kept, 2).mixture
    whole = stats.norm(fitted.params.mean, fitted.params.sd)
    shares = fitted.weights / (whole.cdf(6) - whole.cdf(-0.5))
    population = jm.Mixture(jm.Normal(), shares / shares.sum(), fitted.params)
    naive = jm.fit(jm.Normal(), kept, 2).mixture
    return curves(axes, "Recorded from -0.5 to 6", population, naive, "window ignored")


def missing(axes: Any, rng: np.random.Generator) -> None:
    truth = jm.datasets.old_faithful()
    hidden = rng.random(len(truth)) < 0.25
    x = np.array(truth)
    x[hidden, 1] = np.nan
    filled = np.asarray(jm.impute(jm.fit(jm.MultivariateNormal(), x, 2).mixture, x))
    axes.scatter(*x.T, s=8, color="0.6", label="complete rows")
    axes.vlines(x[hidden, 0], filled[hidden, 1], truth[hidden, 1], FITTED, lw=0.5, alpha=0.5)
    axes.scatter(*filled[hidden].T, s=12, color=FITTED, label="imputed, joined to the true value")
    axes.set(title="A quarter of the waits missing", xlabel="eruption (min)", ylabel="wait (min)")
    axes.legend(frameon=False, loc="upper left", fontsize=8)
    guesses = {"impute": filled[hidden, 1], "the column's mean": np.nanmean(x[:, 1])}
    errors = [[k, float(np.sqrt(np.mean((v - truth[hidden, 1]) ** 2)))] for k, v in guesses.items()]
    show("Old Faithful's hidden waits", ["filled by", "rms error"], errors)


def labelled(axes: Any, rng: np.random.Generator) -> None:
    """Four clusters and two components: only labels can say which pairs belong together."""
    side, level = rng.integers(2, size=(2, 400))
    x = np.c_[6 * side, 4 * level] + 0.7 * rng.normal(size=(400, 2))
    labels = np.where(np.arange(400) < 40, level, -1)
    family = jm.MultivariateNormal()
    fits = {"no labels": jm.fit(family, x, 2), "40 labels": jm.fit(family, x, 2, labels=labels)}
    found = {name: np.asarray(jm.predict(fit.mixture, x)) for name, fit in fits.items()}
    colours = np.array(["C0", "C1"])
    axes.scatter(*x.T, s=8, c=colours[found["40 labels"]], alpha=0.5)
    axes.scatter(*x[:40].T, s=30, c=colours[level[:40]], edgecolors="k", label="labelled rows")
    axes.set(title="40 labels among 400 rows", xlabel="first column", ylabel="second column")
    axes.legend(frameon=False, loc="center", fontsize=8)
    right = {name: float(np.mean(guess == level)) for name, guess in found.items()}
    show("Classes", ["fit", "share right"], [[k, max(v, 1 - v)] for k, v in right.items()])


def main() -> None:
    out = parser(__doc__).parse_args().out
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    component = rng.choice(2, 4000, p=WEIGHTS)
    x = rng.normal(MEAN[component], SD[component])

    def drawn(kind: Any, source: Any) -> Any:
        figure, axes = plt.subplots(figsize=(6, 3.2))
        result = kind(axes, source)
        save_figure(figure, out, f"incomplete_{kind.__name__}")
        return result

    table = [["", "population", WEIGHTS[0], *MEAN, *SD]]
    for kind in (censored, binned, truncated):
        table += drawn(kind, x)
    show("4,000 rows", ["data", "", "weight 0", "mean 0", "mean 1", "sd 0", "sd 1"], table)
    drawn(missing, rng)
    drawn(labelled, rng)


if __name__ == "__main__":
    main()
