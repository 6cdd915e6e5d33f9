"""What a fit returns, and how it reports itself."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core import text
from jaxmix.data.rows import Data, as_asked
from jaxmix.em.loop import History, State, log_likelihood
from jaxmix.families.abilities import conditioning, freedom, starting
from jaxmix.families.base import Family, UndefinedError
from jaxmix.mixture import Mixture, map_estimates
from jaxmix.status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`, as a pytree. It prints as a table.

    Attributes:
        mixture: The fitted distribution.
        log_likelihood: The total over the rows, of exactly those parameters.
        n_iter: The EM passes in the returned run. One more pass scored its last parameters.
        converged: Whether the stopping rule was met.
        status: A `Status` code.
        collapsed: Which components (K,) are empty, sit on a single value, or have too few
            rows to show their spread.
        history: With `history=True`, the `log_likelihood`, `weights` and `params` at the start
            and after each pass. Under `jit` or `vmap` NaN pads them to `max_iter + 1` entries.
        set_aside: Usually None. If an eager search passed over a far likelier fit, its mixture.
        log_posterior: What was maximised: `log_likelihood`, plus the log-density of any prior.
            Under a prior `history` has it too.
    """

    mixture: Mixture
    log_likelihood: Array
    n_iter: Array
    converged: Array
    status: Array
    collapsed: Array
    history: Any
    set_aside: Mixture | None = None
    log_posterior: Any = None

    @property
    def message(self) -> str:
        """What the status of a single, concrete fit means, and what to do about it."""
        return Status(int(self.status)).message

    def replace(self, **fields: Any) -> "Fit":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **fields)

    def __repr__(self) -> str:
        if not text.printable(self):
            return f"Fit({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"
        if self.status.ndim:
            return f"Fits of {self.mixture.family}, shape {self.status.shape}: {tally(self.status)}"
        summary = (
            f"log-likelihood {float(self.log_likelihood):.10g} after {int(self.n_iter)} passes"
        )
        collapsed = np.flatnonzero(self.collapsed).tolist()
        detail = f"\ncollapsed components: {collapsed}" if collapsed else ""
        return f"{self.mixture!r}\n{summary}: {self.message}{detail}"


def conclude(state: State, sort: Any) -> Fit:
    """The fit that a finished loop stands for, with its components sorted if they may be."""
    mixture, collapsed, history = state.kept.mixture, state.kept.collapsed, state.history
    mixture = mixture.replace(params=freedom.canonical(mixture.family, mixture.params))
    if (order := _order(mixture, state.active, sort)) is not None:
        mixture, collapsed, history = _components(mixture, collapsed, history, order)
        usual = functools.partial(conditioning.reordered, mixture.family)
        mixture = mixture.replace(params=usual(mixture.params))
        if history is not None and history.params is not None:
            history = history._replace(params=usual(history.params))
    invalid = state.status == int(Status.INVALID_DATA)
    ran = state.status <= int(Status.MAX_ITER)
    return Fit(
        map_estimates(lambda a: jnp.where(invalid, jnp.nan, a), mixture),
        jnp.where(invalid, jnp.nan, log_likelihood(state)),
        n_iter=jnp.maximum(state.passes - 1, 0),
        converged=state.status == int(Status.CONVERGED),
        status=jnp.where(ran & collapsed.any(), int(Status.COLLAPSED), state.status),
        collapsed=collapsed,
        history=history,
        log_posterior=jnp.where(invalid, jnp.nan, state.log_likelihood),
    )


def _order(mixture: Mixture, active: Array, sort: Any) -> Array | None:
    if not starting.exchangeable(mixture.family) or len(active) == 1:
        return None
    try:
        location = starting.location(mixture.family, mixture.params)
    except UndefinedError:
        return None
    location = jnp.where(active & ~jnp.isnan(location), location, jnp.inf)
    # Each component's place is the number before it, which compiles faster than a sort.
    index = jnp.arange(len(active), dtype=jnp.int32)
    a, b = location[:, None], location[None]
    place = ((b < a) | ((b == a) & (index[None] < index[:, None]))).sum(1, dtype=jnp.int32)
    return jnp.where(sort, ((place[None] == index[:, None]) * index[None]).max(1), index)


def without_spares(fit: Fit, k: int) -> Fit:
    """A fit of NumPy arrays, with only its first k components."""
    if k == len(fit.collapsed):
        return fit
    mixture, collapsed, history = _components(fit.mixture, fit.collapsed, fit.history, np.arange(k))
    return fit.replace(mixture=mixture, collapsed=collapsed, history=history)


def _components(mixture: Mixture, collapsed: Array, history: History | None, index: Any) -> Any:
    """Those at an index (K,). Any that have no parameters are last, and stay there."""
    if history is not None:
        weights, params = jax.tree.map(lambda a: a[:, index[: a.shape[1]]], history[1:3])
        history = history._replace(weights=weights, params=params)
    return map_estimates(lambda a: a[index[: len(a)]], mixture), collapsed[index], history


def labelled(result: Fit, family: Family | None, data: Data) -> Fit:
    """A fit with the caller's own family, and the names of the data's columns."""
    aside = result.set_aside and as_asked(result.set_aside, family, data)
    return result.replace(mixture=as_asked(result.mixture, family, data), set_aside=aside)


def without_padding(fit: Fit) -> Fit:
    """A concrete fit on the device, with its history cut to the passes that were made."""
    history = jax.tree.map(lambda a: np.asarray(a)[: int(fit.n_iter) + 1], fit.history)
    bare = fit.replace(mixture=fit.mixture.replace(family=None), history=history)
    placed = jax.device_put(bare)
    return placed.replace(mixture=placed.mixture.replace(family=fit.mixture.family))


def tally(status: Any) -> str:
    """How many of several fits ended in each way."""
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
