"""How often 95% intervals cover the truth, over many simulated datasets.

A dataset whose standard errors are NaN counts as a miss.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxmix as jm
from experiments import common

Z = 1.959964


def designs() -> Iterator[tuple[jm.Mixture, int, bool]]:
    """The truth, the number of rows, and whether to bootstrap too."""
    yield jm.Mixture.create(jm.Normal(), [0.4, 0.6], mean=[0, 4], sd=[1, 1.25]), 1000, False
    yield jm.Mixture.create(jm.Poisson(), [0.3, 0.7], rate=[2, 8]), 500, True


def entries(estimates: Any) -> dict[str, float]:
    arrays = {"weight": estimates.weights[:1], **estimates.params.as_dict()}
    return {f"{n}[{k}]": v for n, a in arrays.items() for k, v in enumerate(np.asarray(a))}


def vector(estimates: Any) -> np.ndarray:
    return np.array(list(entries(jax.device_get(estimates)).values()))


def covers(truth: jm.Mixture, n: int, seed: int, n_boot: int) -> list[np.ndarray]:
    """For one dataset and each kind of interval, whether each parameter's holds the truth."""
    data_key, boot_key = jax.random.split(jax.random.key(seed))
    x, target = np.asarray(jm.sample(data_key, truth, n)[0]), vector(truth)
    fitted = jm.fit(truth.family, x, 2, n_init=4).mixture
    hits = [abs(vector(fitted) - target) <= Z * vector(jm.standard_errors(fitted, x))]
    if n_boot:
        lower, upper = map(vector, jm.bootstrap(fitted, x, n_boot, key=boot_key).interval())
        hits.append((lower <= target) & (target <= upper))
    return hits


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--datasets", type=int, default=1000)
    parser.add_argument("--n-boot", type=int, default=39, help="0 leaves the bootstrap out")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for truth, n, resample in designs():
        hits = [covers(truth, n, s, arguments.n_boot * resample) for s in range(arguments.datasets)]
        kinds = ["± 1.96 standard errors", "bootstrap percentiles"]
        rows = [[kind, *100 * share] for kind, share in zip(kinds, np.mean(hits, 0), strict=False)]
        title = f"Coverage (%) over {len(hits)} datasets of {n} rows from 2 {truth.family}"
        common.show(title, ["interval", *entries(truth)], rows)


if __name__ == "__main__":
    main()
