"""Gradient ascent over mixtures with optax, for checking updates. It knows nothing of EM."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix.distribution.coordinates import chart
from jaxmix.mixture import Mixture

# (base, delta, direction) -> the value, gradient, Hessian × direction and mixture at `delta`.
Objective = Callable[[Mixture, np.ndarray, np.ndarray], Any]

_ROUND = 20  # steps between two changes of chart
_CONVERGED = 1e-13  # the gain that a Newton step still promises
_FLAT = 1e-9  # relative curvature


class Slope(NamedTuple):
    """An objective near a mixture. In the coordinates `basis @ v` it curves equally in all of v."""

    objective: Objective
    mixture: Mixture
    value: float
    gradient: np.ndarray
    basis: np.ndarray
    concave: bool

    @classmethod
    def at(cls, objective: Objective, mixture: Mixture) -> "Slope":
        """Measure the first two derivatives."""
        zero = np.zeros(jax.eval_shape(lambda m: chart(m)[0], mixture).shape)
        value, gradient, _, _ = objective(mixture, zero, zero)
        value, gradient = float(value), np.asarray(gradient)
        bends = [objective(mixture, zero, unit)[2] for unit in np.eye(len(zero))]
        information = -np.array(bends).reshape(len(zero), len(zero))
        if not np.isfinite(information).all():
            return cls(objective, mixture, value, gradient, np.eye(len(zero)), False)
        size = np.sqrt(abs(np.diag(information)))
        scale = np.diag(1 / np.where(size > 0, size, 1))[:, size > 0]
        curvatures, directions = np.linalg.eigh(scale.T @ information @ scale)
        basis = scale @ directions / np.sqrt(np.maximum(abs(curvatures), _FLAT))
        concave = bool(np.all(curvatures > -_FLAT))
        return cls(objective, mixture, value, gradient, basis, concave)

    @property
    def gain(self) -> float:
        """What a Newton step promises."""
        return float(((self.gradient @ self.basis) ** 2).sum() / 2)

    def moved(self, delta: np.ndarray) -> Mixture:
        """The mixture at these coordinates, shortened until the objective is not far worse."""
        while True:
            value, _, _, mixture = self.objective(self.mixture, delta, delta)
            if value > self.value - abs(self.value) - 1 or not delta.any() or np.isnan(self.value):
                return mixture
            delta = delta / 4


def ascend(objective: Objective, mixture: Mixture, max_steps: int) -> tuple[Slope, bool]:
    """Climb by L-BFGS, and say whether that ended at a maximum."""
    slope = Slope.at(objective, mixture)
    for done in range(0, max_steps, _ROUND):
        if not slope.gain > _CONVERGED:
            break
        slope = Slope.at(objective, _climb(slope, min(_ROUND, max_steps - done)))
    return slope, slope.gain < 1e3 * _CONVERGED and slope.concave


def _climb(slope: Slope, steps: int) -> Mixture:
    # Padding the coordinates lets problems of different sizes share the compiled optimiser.
    basis = np.pad(slope.basis, ((0, 0), (0, -slope.basis.shape[1] % 64)))
    init, update = _lbfgs()
    v, mixture = np.zeros(basis.shape[1]), slope.mixture
    value, gradient, state = slope.value, slope.gradient @ basis, init(v)
    for _ in range(steps):
        downhill, state = update(-gradient, state, v)
        step = -np.asarray(downhill)
        step = step if step @ gradient > 0 else gradient
        step = step / max(1, abs(basis @ step / (1 + abs(basis).max(1))).max() / 2)
        for _ in range(40):
            delta = basis @ (v + step)
            new, new_gradient, _, moved = slope.objective(slope.mixture, delta, delta)
            if new >= value + 1e-4 * step @ gradient - 1e-14 * abs(value):
                break
            step = step / 2
        else:
            break
        v, value, gradient, mixture = v + step, float(new), np.asarray(new_gradient) @ basis, moved
        if gradient @ gradient < _CONVERGED / 10:
            break
    return mixture


@functools.cache
def _lbfgs() -> tuple[Any, Any]:
    import optax  # slow to import, and only checks need it

    optimiser = optax.scale_by_lbfgs(scale_init_precond=False)
    return jax.jit(optimiser.init), jax.jit(optimiser.update)
