"""Fit one mixture to rows that are spread over several hosts. Run this once on each.

    python -m experiments.multi_host --coordinator HOST:PORT --processes N --process I

HOST is where process 0 runs. For two processes on one machine, use 127.0.0.1 and a free port.
To fit your own data, replace `own_rows`.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import jaxmix as jm

MEANS = np.array([[-3.0, 0.0], [0.0, 2.0], [3.0, -1.0]])
SHARES = [[0.7, 0.3, 0.0], [0.1, 0.3, 0.6]]


def own_rows(process: int, n: int) -> np.ndarray:
    """This process's rows. The hosts hold the clusters in different shares, as real ones do."""
    random = np.random.default_rng(process)
    return random.normal(MEANS[random.choice(3, n, p=SHARES[process % 2])])


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", required=True, help="HOST:PORT of process 0")
    parser.add_argument("--processes", type=int, required=True)
    parser.add_argument("--process", type=int, required=True, help="this one, counted from 0")
    parser.add_argument("--rows", type=int, default=100_000, help="rows that this process holds")
    parser.add_argument("--init", type=Path, help="a saved mixture to start from")
    parser.add_argument("--save", type=Path, help="where process 0 saves the fitted mixture")
    return parser.parse_args()


def main() -> None:
    args = arguments()
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        coordinator_address=args.coordinator,
        coordinator_bind_address=args.coordinator,  # by default it listens on every interface
        num_processes=args.processes,
        process_id=args.process,
        cluster_detection_method="deactivate",
    )
    x, weight = jm.shard_rows(own_rows(args.process, args.rows))
    init = jm.load(args.init) if args.init else "auto"
    fit = jm.fit(jm.MultivariateNormal(), x, 3, init=init, sample_weight=weight)
    print(f"process {args.process} of {args.processes}:\n{fit}", flush=True)
    if args.save and args.process == 0:
        jm.save(args.save, fit.mixture)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
