"""Check an M-step against gradient ascent on the same Q function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.check.ascent import Slope, ascend
from jaxmix.core import text
from jaxmix.core.arguments import numpy_generator, refuse_traced, whole_number
from jaxmix.core.arrays import ratio
from jaxmix.core.devices import follows_its_data
from jaxmix.core.programs import compiled
from jaxmix.data.blocks import without_garbage
from jaxmix.data.frequencies import refuse_too_little
from jaxmix.data.outline import settled
from jaxmix.data.rows import Data, as_asked, read
from jaxmix.data.table import Rows
from jaxmix.distribution.coordinates import chart, refuse_too_many
from jaxmix.distribution.density import block_responsibilities
from jaxmix.em import starts
from jaxmix.em.loop import log_prior
from jaxmix.em.partitions import Cloud
from jaxmix.em.request import component_count
from jaxmix.em.steps import m_step, q_function
from jaxmix.families.base import Family
from jaxmix.families.regression.gated import Gated
from jaxmix.mixture import Mixture

_MOST_PARAMETERS = 5000
_MOST_GAIN = 1e-9  # of Q; a divisor of n - 1 for n loses about 1 / 4n
_MOST_DISTANCE = 1e-4


@dataclass(frozen=True, repr=False)
class Check:
    """What `check_m_step` found.

    Attributes:
        ok: Whether the update maximises Q.
        optimiser_converged: Whether gradient ascent did. If not, `ok` is False but proves nothing.
        gradient: The largest entry of ∇Q at the update, in unconstrained coordinates, for one row.
        q_gap: Q after gradient ascent, less Q at the update.
        distance: The largest relative difference between the two sets of parameters.
        is_maximum: Whether ∇Q is zero at the update, and Q curves down in every direction.
        parameter: The name of the parameter that differs most, if the update is wrong.
        update: The mixture from the update.
        ascent: The mixture from gradient ascent.
    """

    ok: bool
    optimiser_converged: bool
    gradient: float
    q_gap: float
    distance: float
    is_maximum: bool
    parameter: str | None
    update: Mixture
    ascent: Mixture

    @property
    def message(self) -> str:
        """The verdict, in words."""
        if self.ok:
            return "the update maximises Q"
        if self.parameter is None:
            return "the optimiser did not converge, so the formula is untested: raise max_steps"
        return f"the formula is wrong: its {self.parameter} does not maximise Q"

    def __bool__(self) -> bool:
        return bool(self.ok)

    def __repr__(self) -> str:
        names = ["gradient", "q_gap", "distance", "is_maximum"]
        return f"{self.message}\n{text.table(names, [[getattr(self, name) for name in names]])}"


@follows_its_data
def check_m_step(
    family: Family,
    x: Any,
    k: int | None = None,
    *,
    key: Array | None = None,
    update: Callable[[Array, Array], dict[str, Any]] | None = None,
    sample_weight: Any = None,
    max_steps: int = 1000,
) -> Check:
    """Compare an M-step with the maximum of `q_function` that autodiff and optax find.

    Soft responsibilities are drawn and held fixed. L-BFGS then climbs Q in unconstrained
    coordinates, from a perturbed start, and shares only the log-density with the update. The check
    is eager, and runs in float64 whatever the global setting. Under a prior, Q includes its
    log-density. It takes up to 5,000 parameters.

    Args:
        family: The kind of component.
        x: Rows (n,) or (n, d), or `Intervals`.
        k: The number of components, unless the family gives it.
        key: The PRNG key for the responsibilities and the start.
        update: Your own formula. `update(x, resp)` returns a dict of parameters, and may add
            `weights`; what it leaves out comes from the family's update. `resp` is (n, K) and is
            already multiplied by the sample weights.
        sample_weight: The rows' frequencies (n,).
        max_steps: The most steps for the optimiser.

    Example:
        >>> def mine(x, resp):
        ...     return {"rate": x @ resp / (resp.sum(0) - 1)}
        >>> jm.check_m_step(jm.Poisson(), [0, 1, 1, 2, 5, 7, 8, 9], 2, update=mine).message
        'the formula is wrong: its rate does not maximise Q'
    """
    k = component_count(family, k)
    refuse_traced("check_m_step", family, x, sample_weight, key)
    rng = numpy_generator(key)
    with jax.enable_x64(True):
        data = read(family, x, sample_weight, warns=False)
        refuse_too_little(data, k)
        family, data = settled(family, data, k)
        rows = Rows(*(np.asarray(a, np.float64) for a in data.rows[:2]))
        arguments = data.family, rows, rng.random(k)
        shapes = _soft_partition.sized(None).eval_shape(*arguments)[0]
        refuse_too_many(shapes, _MOST_PARAMETERS, "check_m_step", "use fewer columns or a lower k")
        start, resp = _soft_partition(*arguments)
        start, weighted = as_asked(start, family, data), resp * rows.weight[:, None]
        x = data.form.given(rows.x)
        proposed = m_step(start, x, resp, sample_weight=rows.weight)
        if update is not None:
            proposed = _with_values(proposed, update(jnp.asarray(rows.x), weighted))

        def slope(base: Mixture, delta: np.ndarray, direction: np.ndarray) -> Any:
            return _slope(base, delta, direction, x, rows.weight, resp)

        return _compare(proposed, start, slope, data, rng, whole_number(max_steps, "max_steps", 0))


def _compare(
    proposed: Mixture, start: Mixture, slope: Any, data: Data, rng: Any, max_steps: int
) -> Check:
    n = float(data.rows.weight.sum())
    here = Slope.at(slope, start)
    size = (0.01 * n / max(1, len(here.gradient))) ** 0.5  # costs each row about 0.005 of Q
    start = here.moved(here.basis @ rng.normal(0, size, here.basis.shape[1]))
    summit, converged = ascend(slope, start, max_steps)
    local = Slope.at(slope, proposed)
    found, given, began = (_fields(m) for m in (summit.mixture, proposed, start))
    distances = {
        name: float(np.nan_to_num(abs(given[name] - best).max(), nan=np.inf))
        / max(abs(best).max(), abs(began[name] - best).max(), 1e-300)
        for name, best in found.items()
        if best.size and not (name == "weights" and isinstance(proposed.family, Gated))
    }
    worst = max(distances, key=distances.__getitem__)
    is_maximum = local.gain < _MOST_GAIN and local.concave
    ok = converged and is_maximum and distances[worst] < _MOST_DISTANCE
    return Check(
        ok,
        converged,
        gradient=float(abs(local.gradient).max(initial=0) / n),
        q_gap=summit.value - local.value,
        distance=float(distances[worst]),
        is_maximum=is_maximum,
        parameter=worst if converged and not ok else None,
        update=proposed,
        ascent=summit.mixture,
    )


@compiled()
def _soft_partition(family: Family, rows: Rows, uniforms: Array) -> tuple[Mixture, Array]:
    """A start from K overlapping slices along a random direction, and its responsibilities."""
    k = len(uniforms)
    rows, active = without_garbage(rows), jnp.ones(k, bool)
    z = Cloud.of(starts.features(family, rows.x), rows.weight, None, active).z
    z = jnp.cos(jnp.arange(len(z)) * uniforms[0]) @ z
    z = ratio(z, jnp.sqrt(z**2 @ rows.weight / rows.weight.sum()))
    centres = 2 * (jnp.arange(k) + 0.25 + uniforms / 2) / k - 1
    nearness = jax.nn.softmax(-k * (z[None] - centres[:, None]) ** 2, axis=0)
    start = starts.from_partition(family, rows, active, nearness)
    return start, block_responsibilities(start, rows._replace(x=rows.x.T)).T


@compiled()
def _slope(
    base: Mixture, delta: Array, direction: Array, x: Any, weight: Array, resp: Array
) -> Any:
    """Q, its gradient, its Hessian times a direction, and the mixture, at `delta` from `base`."""
    at = chart(base)[1]

    def q(delta: Array) -> Array:
        mixture = at(delta)
        return q_function(mixture, x, resp, sample_weight=weight) + log_prior(mixture)

    (value, gradient), (_, bend) = jax.jvp(jax.value_and_grad(q), (delta,), (direction,))
    return value, gradient, bend, at(delta)


def _fields(mixture: Mixture) -> dict[str, np.ndarray]:
    named = {"weights": mixture.weights, **text.named_leaves(mixture.params)}
    return {name: np.asarray(value) for name, value in named.items()}


def _with_values(mixture: Mixture, values: dict[str, Any]) -> Mixture:
    fields = _fields(mixture)
    if not isinstance(values, dict) or not values or not set(values) <= set(fields):
        got = list(values) if isinstance(values, dict) else type(values).__name__
        raise TypeError(f"update must return a dict with keys among {list(fields)}, not {got}")
    for name, value in values.items():
        if np.shape(value) != fields[name].shape:
            raise ValueError(
                f"update's {name} must have shape {fields[name].shape}, not {np.shape(value)}"
            )
    weights, *leaves = (jnp.asarray(value, jnp.float64) for value in (fields | values).values())
    params = jax.tree.unflatten(jax.tree.structure(mixture.params), leaves)
    return mixture.replace(weights=weights, params=params)
