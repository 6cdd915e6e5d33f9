"""Draw each kind of plot, for the manual."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmix as jm
from experiments import common
from jaxmix import plot


def main() -> None:
    out = common.parser(__doc__).parse_args().out
    jax.config.update("jax_enable_x64", True)
    with plt.rc_context({"axes.spines.top": False, "axes.spines.right": False}):
        figure, axes = plt.subplots(2, 3, figsize=(12, 6.6), layout="constrained")

    x, family = jm.datasets.old_faithful(), jm.MultivariateNormal()
    cov = [np.diag([1, 99])] * 2
    start = jm.Mixture.create(family, [0.5, 0.5], mean=[[2, 80], [4, 60]], cov=cov)
    fit = jm.fit(family, x, init=start, history=True)
    named = fit.mixture.replace(columns=("eruption", "wait"))
    plot.density(named, x, column="wait", ax=axes[0, 0]).set_title("density")
    plot.clusters(named, x, ax=axes[0, 2]).set_title("clusters")
    plot.history(fit, "weights", ax=axes[1, 1]).set_title("history")
    rivals = jm.select([family, jm.MultivariateNormal("tied")], x, range(1, 5))
    plot.selection(rivals, ax=axes[1, 2]).set_title("selection")

    family = jm.Heterogeneous(jm.PointMass(0), jm.LogNormal())
    claims = jm.Mixture.create(family, [0.4, 0.6], params=[{}, {"mu": [1], "sigma": [0.4]}])
    x, _ = jm.sample(jax.random.key(0), claims, 1000)
    plot.density(claims, x, ax=axes[0, 1]).set_title("density, with a point mass")
    plot.quantiles(claims, x, ax=axes[1, 0]).set_title("quantiles")
    common.save_figure(figure, out, "plots")


if __name__ == "__main__":
    main()
