"""Fits of one family with different numbers of components, all from one compiled program."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmix.arrays import compiled
from jaxmix.data.blocks import bucketed
from jaxmix.data.rows import Data, Rows
from jaxmix.em import request, search
from jaxmix.em.lanes import solve_alone
from jaxmix.em.loop import Options
from jaxmix.em.result import Fit
from jaxmix.em.solve import Plan, Problem
from jaxmix.families.base import Family
from jaxmix.families.covariance import AnyStructure, Structure
from jaxmix.families.multivariate_normal import MultivariateNormal
from jaxmix.mixture import Mixture
from jaxmix.status import Status


class AnyNormal(MultivariateNormal):
    """`MultivariateNormal` with a traced structure; `covariance` is only `"VVI"` or `"VVV"`."""

    letters: Any = None

    children = ("letters",)

    @property
    def structure(self) -> Structure:
        return AnyStructure(self.covariance, self.letters)


def stand_ins(families: Sequence[Family]) -> list[Family]:
    """The families, with covariance structures in a form that lets them share a program."""
    structures = {f: f.structure for f in families if type(f) is MultivariateNormal}
    aligned = [structure.axis_aligned for structure in structures.values()]
    shared: dict[Family, Family] = {
        family: AnyNormal("VVI" if own.axis_aligned else "VVV", np.array([*own.code.encode()], "i"))
        for family, own in structures.items()
        if aligned.count(own.axis_aligned) > 1
    }
    return [shared.get(family, family) for family in families]


class Fitter(NamedTuple):
    """A fit that is posed for some number of components, and serves any smaller number too."""

    problem: Problem
    plan: Plan
    rows: Rows

    @classmethod
    def of(cls, data: Data, k: int, init: Any, n_init: Any, options: Options) -> "Fitter":
        """Pose the fit of up to k components."""
        problem, plan = request.pose(data, k, None, init, n_init, options)
        return cls(problem, plan, bucketed(data))

    def posed(self, k: int, key: Array) -> Problem:
        """The problem in which the components after the first k have weight zero."""
        active: Any = np.arange(len(self.problem.active)) < k
        return self.problem._replace(active=active, key=key)

    def fit(self, k: int, key: Array, rows: Rows | None = None) -> Fit:
        """The padded fit, as NumPy arrays."""
        return jax.device_get(solve_alone(self.posed(k, key), rows or self.rows, self.plan))

    def fault(self, fit: Fit, n_rows: float) -> str | None:
        """Why a fit's likelihood must not be compared with others, if there is a reason."""
        status = Status(int(fit.status))
        if status > Status.MAX_ITER:
            return "too few rows" if status == Status.INVALID_DATA else words(status)
        d = math.prod(self.rows.x.shape[1:])
        return "spike" if _has_spike(fit.mixture, n_rows, d) else None


def reweighted(data: Data, weight: np.ndarray) -> Rows:
    """The rows under other frequencies, in the shape that `Fitter.of` gives them."""
    weight = weight.astype(data.rows.x.dtype)
    if isinstance(data.rows.weight, jax.Array):
        weight = jax.device_put(weight, data.rows.weight.sharding)  # type: ignore[assignment]
    return bucketed(data._replace(rows=data.rows._replace(weight=weight)))


def words(status: Status) -> str:
    """A status as it appears in a table."""
    return status.name.lower().replace("_", " ")


def trimmed(fit: Fit, k: int) -> Fit:
    """A fit without the components that padded it."""
    if k == len(fit.collapsed):
        return fit
    weights, params = jax.tree.map(lambda a: a[:k], (fit.mixture.weights, fit.mixture.params))
    mixture = fit.mixture.replace(weights=weights, params=params)
    return fit.replace(mixture=mixture, collapsed=fit.collapsed[:k])


@compiled("d")
def _has_spike(mixture: Mixture, n_rows: float, d: int) -> Array:
    information = mixture.family.information(mixture.params)
    return search.spikes(mixture.weights, information, n_rows, d).any()
