"""The paper's simulation of three Gaussians, by its own algorithm and with its five figures."""

from pathlib import Path

import jax
import numpy as np

import jaxmix as jm
from experiments import common
from jaxmix import plot

SIZES = np.array([700, 1000, 500])
TRUTH = {"mean": [-10, 0, 5], "sd": [1.2, 2, 5], "weight": SIZES / SIZES.sum()}
PAPER = {"mean": [-9.99, -0.05, 4.64], "sd": [1.17, 1.93, 4.86], "weight": [0.317, 0.445, 0.237]}
PLAIN_EM = {"init": "range", "accelerate": False, "stop": "parameters", "history": True}


def draw(seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A sample like the paper's, and the component that each row came from."""
    labels = np.repeat(np.arange(3), SIZES)
    mean, sd = (np.take(TRUTH[name], labels) for name in ("mean", "sd"))
    return np.random.default_rng(seed).normal(mean, sd), labels


def save_paths(fit: jm.Fit, names: list[str], folder: Path, prefix: str) -> None:
    """One figure for the path of each parameter."""
    for name in names:
        common.save_figure(plot.history(fit, name).figure, folder, f"{prefix}_{name}")


def compare(fit: jm.Fit, x: np.ndarray) -> None:
    """The paper drew another sample, so the yardstick is the standard error."""
    ours, errors = (
        {"weight": np.asarray(m.weights), **jax.tree.map(np.asarray, m.params.as_dict())}
        for m in (fit.mixture, jm.standard_errors(fit.mixture, x))
    )
    rows = []
    for name, k in ((name, k) for name in TRUTH for k in range(3)):
        true, paper, found, error = (t[name][k] for t in (TRUTH, PAPER, ours, errors))
        gaps = [(found - true) / error, (found - paper) / (error * np.sqrt(2))]
        rows.append([f"{name}[{k}]", true, paper, found, error, *np.round(gaps, 2)])
    header = ["", "truth", "paper", "fitted", "standard error", "z from truth", "z from paper"]
    common.show("Three Gaussians, n = 2200", header, rows)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0, help="for the sample")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    x, _ = draw(arguments.seed)
    fits = {
        "the paper's algorithm": (fit := jm.fit(jm.Normal(), x, 3, **PLAIN_EM)),
        "the default fit": jm.fit(jm.Normal(), x, 3),
        "one Gaussian": (single := jm.fit(jm.Normal(), x, 1)),
    }
    compare(fit, x)
    rows = [[name, f"{f.log_likelihood:.4f}", int(f.n_iter)] for name, f in fits.items()]
    common.show("Fits", ["", "log-likelihood", "passes"], rows)

    grid = np.linspace(-20, 25, 500)
    ax = plot.style.axes(None)
    for k, (mean, sd) in enumerate(zip(TRUTH["mean"], TRUTH["sd"], strict=True)):
        curve = jax.scipy.stats.norm.pdf(grid, mean, sd)
        ax.plot(grid, curve, label=f"N({mean}, {sd}²)", **plot.style.line(k))
    ax.set(xlabel="x", ylabel="density", title="The densities that the sample is drawn from")
    plot.style.legend(ax)
    common.save_figure(ax.figure, arguments.out, "gaussians_truth")

    save_paths(fit, ["mean", "sd", "weights"], arguments.out, "gaussians")

    ax = plot.density(fit, x)
    grid = np.linspace(x.min(), x.max(), 500)
    ax.plot(grid, np.exp(jm.log_prob(single.mixture, grid)), "k--", lw=1, label="one Gaussian")
    plot.style.legend(ax)
    common.save_figure(ax.figure, arguments.out, "gaussians_fit")


if __name__ == "__main__":
    main()
