"""Each eruption's influence on Old Faithful's fitted means, by one Jacobian and by refitting."""

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxmix as jm
from experiments import common


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    x, family = jm.datasets.old_faithful(), jm.MultivariateNormal()
    start, ones = jm.fit(family, x, 2).mixture, np.ones(len(x))

    def waits(weight: jax.Array) -> jax.Array:
        return jm.fit(family, x, init=start, sample_weight=weight, tol=1e-16).mixture.params.mean[
            :, 1
        ]

    refit, nudges = jax.jit(jax.vmap(waits)), np.eye(len(x))
    slope = np.asarray(jax.jacrev(waits)(ones)).T
    nudged = np.asarray(refit(ones + 1e-3 * nudges) - refit(ones - 1e-3 * nudges)) / 2e-3
    dropped = np.asarray(refit(ones - nudges) - waits(ones))

    top = np.argsort(-abs(slope).max(1))[:5]
    rows = [[i, *x[i], *-slope[i], *dropped[i]] for i in top]
    header = ["row", "duration", "wait", "predicted 0", "predicted 1", "refitted 0", "refitted 1"]
    common.show("The change in each component's mean wait when a row is dropped", header, rows)
    print(
        f"against central differences, relative: {abs(slope - nudged).max() / abs(slope).max():.1e}"
    )
    print(f"correlation with leaving out: {np.corrcoef(-slope.ravel(), dropped.ravel())[0, 1]:.5f}")

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    dots = left.scatter(*x.T, c=abs(slope).max(1), s=18, cmap="viridis")
    figure.colorbar(dots, label="influence on a mean wait, min")
    left.set(xlabel="duration, min", ylabel="wait, min")
    right.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    right.plot(-slope.ravel(), dropped.ravel(), ".", color="#0072B2")
    right.set(xlabel="predicted by the gradient", ylabel="found by refitting without the row")
    common.save_figure(figure, arguments.out, "influence")


if __name__ == "__main__":
    main()
