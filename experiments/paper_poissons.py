"""The paper's three Poissons, fitted to its table by its own algorithm, with its four figures."""

import jax
import numpy as np

import jaxmix as jm
from experiments import common
from experiments.paper_gaussians import PLAIN_EM, save_paths
from jaxmix import plot

PAPER = {"rate": ["1.66", "6.72", "12.85"], "weight": ["0.328", "0.256", "0.416"]}


def compare(fit: jm.Fit) -> None:
    """The table is exact, so the estimates must round to the paper's digits."""
    ours = {"rate": fit.mixture.params.rate.tolist(), "weight": fit.mixture.weights.tolist()}
    rows = [
        [f"{name}[{k}]", paper, found, round(found, len(paper.split(".")[1])) == float(paper)]
        for name in PAPER
        for k, (paper, found) in enumerate(zip(PAPER[name], ours[name], strict=True))
    ]
    common.show("Three Poissons, n = 2666", ["", "paper", "fitted", "agrees"], rows)


def main() -> None:
    out = common.parser(__doc__).parse_args().out
    jax.config.update("jax_enable_x64", True)
    values, frequencies = jm.datasets.tutorial_counts()

    def fitted(k: int, **options: object) -> jm.Fit:
        return jm.fit(jm.Poisson(), values, k, sample_weight=frequencies, **options)

    fit, single = fitted(3, **PLAIN_EM), fitted(1)
    compare(fit)
    fits = {"the paper's algorithm": fit, "the default fit": fitted(3), "one Poisson": single}
    rows = [[name, f"{f.log_likelihood:.4f}", int(f.n_iter)] for name, f in fits.items()]
    common.show("Fits", ["", "log-likelihood", "passes"], rows)

    ax = plot.style.axes(None)
    ax.bar(values, frequencies, color=plot.style.COLOURS[0])
    ax.set(xlabel="x", ylabel="frequency", xticks=values[::2], title="The paper's table")
    common.save_figure(ax.figure, out, "poissons_frequencies")

    save_paths(fit, ["rate", "weights"], out, "poissons")

    ax = plot.density(fit, values, sample_weight=frequencies)
    ax.plot(values, np.exp(jm.log_prob(single.mixture, values)), "k--", lw=1, label="one Poisson")
    plot.style.legend(ax)
    common.save_figure(ax.figure, out, "poissons_fit")


if __name__ == "__main__":
    main()
