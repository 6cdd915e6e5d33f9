"""An iteration on rows with known errors, beside astroML's and pyGMMis's extreme deconvolution."""

import argparse
import functools
import importlib.util
from importlib.metadata import version
from typing import Any

import numpy as np

import jaxmix as jm
from experiments import common
from experiments.benchmark import libraries, measure
from experiments.benchmark.workloads import Shape, Workload, gaussian

_SHAPE = Shape(100_000, 5, 8)


def noisy(shape: Shape) -> Workload:
    """Overlapping clusters, and for each row an error with its own full covariance."""
    work, rng = gaussian(shape), np.random.default_rng(1)
    root = rng.normal(0, 0.5 / shape.d**0.5, (shape.n, shape.d, shape.d))
    error = (root @ rng.standard_normal((shape.n, shape.d, 1)))[..., 0]
    return work._replace(x=jm.Noisy(work.x + error, root @ root.mT))


def astroml(work: Workload, m: int) -> tuple[Any, ...]:
    """Its `fit` takes no start, so this calls the step inside it."""
    from astroML.density_estimation import XDGMM

    model = XDGMM(len(work.weights))
    model.alpha, model.mu, model.V = work.weights, work.mean, work.cov
    for _ in range(m):
        model._EMstep(work.x.x, work.x.variance)
    return model.alpha, model.mu, model.V


def pygmmis(work: Workload, m: int) -> tuple[Any, ...]:
    """It shares the components among a process for each core."""
    import pygmmis

    model = pygmmis.GMM(*work.mean.shape)
    model.amp[:], model.mean[:], model.covar[:] = work.weights, work.mean, work.cov
    pygmmis.fit(model, work.x.x, work.x.variance, init_method="none", tol=0, maxiter=m)
    return model.amp, model.mean, model.covar


def run(arguments: argparse.Namespace) -> None:
    peers = {"astroML": astroml, "pygmmis": pygmmis}
    peers = {name: fit for name, fit in peers.items() if importlib.util.find_spec(name)}
    work = noisy(_SHAPE)
    ours, rows = measure.iterations(functools.partial(libraries.jaxmix, work)), []
    first = libraries.jaxmix(work, 1)
    for name, fit in peers.items():
        fit(noisy(_SHAPE._replace(n=1000)), 1)  # its imports are not timed
        (one, found), (three, _) = (common.timed(functools.partial(fit, work, m)) for m in (1, 3))
        # pyGMMis takes each scatter about the old mean, so its covariances are not compared.
        for own, expected in zip(found[: 2 if fit is pygmmis else 3], first, strict=False):
            np.testing.assert_allclose(own, expected, atol=1e-6, err_msg=name)
        seconds = (three - one) / 2
        rows.append([f"{name} {version(name)}", seconds * 1e3, seconds / ours.iteration])
    common.show(
        f"An iteration at {_SHAPE}, with an error covariance for each row",
        ["", "ms", "over jaxmix's"],
        [["jaxmix", ours.iteration * 1e3, 1], *rows],
    )
