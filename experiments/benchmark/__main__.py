"""Time jaxmix beside its peers: the default call, then the same iterations from one start."""

import argparse
import functools
import os
import platform
import warnings
from importlib.metadata import version

import jax
import numpy as np

import jaxmix as jm
from experiments import common
from experiments.benchmark import (
    default_call,
    large,
    libraries,
    measure,
    noisy,
    regression,
    variational,
    wide,
)
from experiments.benchmark.workloads import SHAPES, Shape, gaussian, useful_flops

_AGREEMENT = {np.float64: 1e-6, np.float32: 1e-3}  # in log-likelihood a row


def gaussians(arguments: argparse.Namespace) -> None:
    names, times, costs, ratios = ["jaxmix", *arguments.peers], [], [], {}
    fitters = {"jaxmix": libraries.jaxmix, **libraries.PEERS}
    for dtype in (np.float64, np.float32):
        rate = measure.product_rate(dtype)
        print(f"matrix product in {dtype.__name__}: {rate / 1e9:.0f} GFLOP/s", flush=True)
        for shape in SHAPES:
            work, cell = gaussian(shape, dtype), [str(shape), dtype.__name__]
            able = [name for name in names if name != "gmmx" or dtype == np.float32]
            runs = {
                name: measure.iterations(functools.partial(fitters[name], work)) for name in able
            }
            scores = [libraries.log_likelihood(work, run.result) for run in runs.values()]
            if not np.ptp(scores) < _AGREEMENT[dtype]:
                raise SystemExit(
                    f"{cell}: the libraries disagree: {dict(zip(able, scores, strict=True))}"
                )
            ours = runs["jaxmix"]
            peer = min(
                (runs[name] for name in able[1:]), key=lambda run: run.iteration, default=ours
            )
            ratios[shape, dtype] = peer.iteration / ours.iteration
            each = [f"{runs[name].iteration * 1e3:.1f}" if name in runs else "-" for name in names]
            share = f"{useful_flops(shape) / ours.iteration / rate:.0%}"
            times.append([*cell, *each, f"{ratios[shape, dtype]:.1f}", share])
            pairs = [(r.first_call, r.whole_call, r.memory / 1e6) for r in (ours, peer)]
            costs.append([*cell, *(f"{a:.3g} / {b:.3g}" for a, b in zip(*pairs, strict=True))])
            print(" ", *times[-1], flush=True)
    common.show(
        "Milliseconds an iteration", ["workload", "type", *names, "ratio", "of peak"], times
    )
    header = ["workload", "type", "first call, s", f"{measure.MANY} iterations, s", "peak MB"]
    common.show("jaxmix / the fastest peer", header, costs)
    values = np.array(list(ratios.values()))
    print(f"\nratio: least {values.min():.1f}, geometric mean {np.exp(np.log(values).mean()):.1f}")
    chart(ratios, arguments)


def chart(ratios: dict, arguments: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.6))
    axes, rows = figure.subplots(), np.arange(len(SHAPES))
    for shift, dtype, colour in ((-0.2, np.float64, "#0072B2"), (0.2, np.float32, "#E69F00")):
        widths = [ratios[shape, dtype] for shape in SHAPES]
        bars = axes.barh(rows + shift, widths, 0.38, color=colour, label=dtype.__name__)
        axes.bar_label(bars, fmt="%.1f×", padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(rows, [str(shape) for shape in SHAPES])
    axes.invert_yaxis()
    axes.set_xlabel("speed of an iteration, relative to the fastest peer")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    common.save_figure(figure, arguments.out, "benchmark")


def datasets(arguments: argparse.Namespace) -> None:
    works = [gaussian(Shape(500, 2, 3), seed=seed) for seed in range(1000)]
    xs, family = np.stack([work.x for work in works]), jm.MultivariateNormal()
    starts = jax.tree.map(lambda *a: np.stack(a), *(work.start() for work in works))
    plain = {"accelerate": False, "tol": 0, "max_iter": 50}
    mapped = jax.vmap(lambda x, start: jm.fit(family, x, init=start, **plain))
    ways = {
        "jax.vmap(fit)": lambda: mapped(xs, starts),
        "fit_many": lambda: jm.fit_many(family, xs, init=starts, **plain),
    }
    peer, fitted = np.nan, None
    if "sklearn" in arguments.peers:
        peer, fitted = common.timed(lambda: [libraries.sklearn(work, 50) for work in works])
    rows = [["scikit-learn loop", "-", f"{peer:.2f}", "1"]]
    for name, way in ways.items():
        first, _ = common.timed(way)
        seconds, fits = common.timed(way, 3)
        if fitted is not None:
            np.testing.assert_allclose(fits.mixture.params.mean, [f[1] for f in fitted], atol=1e-6)
        rows.append([name, f"{first:.2f}", f"{seconds:.2f}", f"{peer / seconds:.1f}"])
    common.show(
        "1,000 datasets of 500 × 2, K=3, 50 iterations", ["", "first call", "s", "ratio"], rows
    )


def counts(arguments: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    x = rng.poisson(rng.choice([2.0, 7.0, 13.0], 1_000_000)).astype(np.float64)
    weights, rates = np.full(3, 1 / 3), np.array([1.0, 5.0, 15.0])
    start = jm.Mixture.create(jm.Poisson(), weights, rate=rates)
    ours = functools.partial(
        jm.fit, start.family, x, init=start, accelerate=False, tol=0, max_iter=100
    )
    first, _ = common.timed(ours)
    seconds, fit = common.timed(ours, 3)
    peer = np.nan
    if "pomegranate" in arguments.peers:
        import torch
        from pomegranate.distributions import Poisson

        parts = [Poisson(torch.tensor(rate[None]), check_data=False) for rate in rates]
        peer, _ = common.timed(lambda: libraries.fit_pomegranate(parts, weights, x[:, None], 100))
        np.testing.assert_allclose(
            fit.mixture.params.rate, [float(p.lambdas) for p in parts], rtol=1e-4
        )
    header = ["first call", "jaxmix, s", "pomegranate, s", "ratio"]
    common.show(
        "A million counts, 100 iterations", header, [[first, seconds, peer, peer / seconds]]
    )


def main() -> None:
    parts = {
        "default_call": default_call.run,
        "large": large.run,
        "noisy": noisy.run,
        "regression": regression.run,
        "variational": variational.run,
        "wide": wide.run,
    } | {part.__name__: part for part in (gaussians, datasets, counts)}
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument(
        "--peers", nargs="*", choices=list(libraries.PEERS), default=libraries.installed()
    )
    default_call.add_arguments(parser)
    large.add_arguments(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # every library warns that it was stopped early
    packages = ["jax", *(name.replace("sklearn", "scikit-learn") for name in arguments.peers)]
    print(f"jaxmix on {jax.devices()[0].device_kind}; {os.cpu_count()} {platform.machine()} cores")
    print(", ".join(f"{name} {version(name)}" for name in packages))
    for name in arguments.parts:
        jax.config.update("jax_enable_x64", name != "default_call")
        parts[name](arguments)


if __name__ == "__main__":
    main()
