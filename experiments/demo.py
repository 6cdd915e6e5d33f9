"""Fit Old Faithful and the paper's two examples with the defaults, and draw them."""

import jax
import matplotlib.pyplot as plt

import jaxmix as jm
from experiments import common, paper_gaussians
from jaxmix import plot


def report(title: str, fit: jm.Fit) -> jm.Fit:
    print(f"{title}\n{fit}\n", flush=True)
    return fit


def main() -> None:
    out = common.parser(__doc__).parse_args().out
    jax.config.update("jax_enable_x64", True)
    with plt.rc_context({"axes.spines.top": False, "axes.spines.right": False}):
        figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")

    eruptions = jm.datasets.old_faithful()
    fit = report("Old Faithful", jm.fit(jm.MultivariateNormal(), eruptions, 2))
    plot.clusters(fit, eruptions, ax=left)
    left.set(title="Old Faithful", xlabel="eruption (minutes)", ylabel="wait (minutes)")

    x, _ = paper_gaussians.draw()
    fit = report("The paper's three Gaussians", jm.fit(jm.Normal(), x, 3))
    plot.density(fit, x, ax=middle).set_title("Three Gaussians")

    values, frequencies = jm.datasets.tutorial_counts()
    fit = jm.fit(jm.Poisson(), values, 3, sample_weight=frequencies)
    plot.density(
        report("The paper's three Poissons", fit), values, sample_weight=frequencies, ax=right
    )
    right.set(title="Three Poissons", xlabel="count")
    for ax in (left, right):
        ax.get_legend().remove()

    common.save_figure(figure, out, "demo")


if __name__ == "__main__":
    main()
