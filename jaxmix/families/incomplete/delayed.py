"""Delayed entry: a row was recorded only because it lasted past its own entry e.

With Pₖ a component's density or mass at the row and Sₖ(e) its mass above e, the likelihood is

    Σₖ wₖ Pₖ / Σₖ wₖ Sₖ(e).

So the weights are shares of the population before anyone left it. The denominator joins them to
every parameter, and the M-step is a Newton step on all of them at once.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree, namespace, safe_log
from jaxmix.families.abilities import adapting, checking, starting, tuning, widening
from jaxmix.families.abilities.tuning import Kernel
from jaxmix.families.cdf import each_tails, tails_anywhere
from jaxmix.families.wrapper import Wrapper


class Delayed(Wrapper):
    """A family of `Censored` parts, on blocks (3, B) of bounds and entries."""

    exact = False
    monotone = False
    separable = False

    def log_weights(self, params: Tree, weights: Array, x: Array) -> Array:
        """The log of wₖ / Σⱼ wⱼ Sⱼ(e)."""
        inner = checking.placeholder(self.family, x[:2])[0]
        above = tails_anywhere(lambda e: each_tails(self.family, params, e), x[2], inner)[1]
        log_weights = safe_log(weights)[:, None]
        lasting = log_weights + above
        possible = (lasting > -math.inf).any(0, keepdims=True)  # if not, the row has no density
        return log_weights - jax.nn.logsumexp(jnp.where(possible, lasting, 0), 0, keepdims=True)

    def kernel(self, params: Tree) -> Kernel:
        own = tuning.kernel(self.family, params)
        return Kernel(
            lambda x: own.log_prob(_bounds(x)), lambda x, resp: own.statistics(_bounds(x), resp)
        )

    def shortcut(self, params: Tree, weights: Array) -> None:
        return None

    def well_formed(self, x: Any) -> Any:
        """A density may end a row at its entry. An atom there would not have been recorded."""
        bounds, entry = _bounds(x), x[2]
        at_once = (x[0] == entry) & ~checking.atoms(self.family, bounds)
        after = (bounds[0] >= entry) & ((bounds[1] > entry) | at_once)
        return after & checking.well_formed(self.family, bounds)

    def contains(self, x: Any) -> Any:
        return self.well_formed(x) & checking.contains(self.family, _bounds(x))

    def requirement(self) -> str:
        return (
            "as [lower, upper, entry], it must have lasted past its entry, which is on the scale "
            f"of its bounds and is -inf if there was none; {checking.requirement(self.family)}"
        )

    def placeholder(self, x: Array) -> Array:
        return jnp.concatenate(
            [checking.placeholder(self.family, x[:2]), jnp.full_like(x[2:], -math.inf)]
        )

    def atoms(self, x: Array) -> Array:
        return checking.atoms(self.family, _bounds(x))

    def measured(self, x: Any) -> Any:
        return widening.measured(self.family, _bounds(x))

    def misgiving(self, x: Any) -> str | None:
        return widening.misgiving(self.family, _bounds(x))

    def ends(self, x: Any) -> tuple[Any, Any]:
        return adapting.ends(self.family, _bounds(x))

    def embed(self, x: Array) -> Array:
        return starting.embed(self.family, _bounds(x))

    def start(self, x: Array, resp: Array) -> Tree:
        return starting.start(self.family, _bounds(x), resp)


def _bounds(x: Any) -> Any:
    """A block (2, B) of bounds. A row with no lower bound of its own has its entry."""
    xp = namespace(x)
    return xp.stack([xp.where(x[0] == -math.inf, x[2], x[0]), x[1]])
