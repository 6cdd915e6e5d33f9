"""The conjugate prior of a family, or of each of its columns, whatever cells are missing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.base import Family, UndefinedError
from jaxmix.families.combinators.independent import Independent
from jaxmix.families.conjugate import proportions, rates
from jaxmix.families.conjugate.base import Conjugate
from jaxmix.families.conjugate.normal import STRUCTURES, NormalPrior
from jaxmix.families.continuous.exponential import Exponential
from jaxmix.families.discrete.bernoulli import Bernoulli
from jaxmix.families.discrete.binomial import Binomial
from jaxmix.families.discrete.categorical import Categorical
from jaxmix.families.discrete.geometric import Geometric
from jaxmix.families.discrete.multinomial import Multinomial
from jaxmix.families.discrete.poisson import Poisson
from jaxmix.families.gaussian.multivariate_normal import MultivariateNormal
from jaxmix.families.gaussian.normal import Normal
from jaxmix.families.incomplete.missing import SkipMissing
from jaxmix.families.incomplete.missing_normal import MissingNormal
from jaxmix.families.incomplete.noisy import NoisyNormal
from jaxmix.families.params import Params

# By exact type, since a subclass may have another density.
_PRIORS: dict[type, type[Conjugate]] = {
    Normal: NormalPrior,
    MultivariateNormal: NormalPrior,
    Poisson: rates.PoissonPrior,
    Exponential: rates.ExponentialPrior,
    Bernoulli: proportions.BinomialPrior,
    Binomial: proportions.BinomialPrior,
    Geometric: proportions.GeometricPrior,
    Categorical: proportions.CategoricalPrior,
    Multinomial: proportions.MultinomialPrior,
}
_ADAPTERS = (SkipMissing, MissingNormal, NoisyNormal)  # their statistics are the family's own


class Part:
    """One family with its prior. It is a column, if the whole is `Independent`."""

    def __init__(self, family: Family, values: dict[str, Any], params: Params) -> None:
        self.conjugate, self.skips = conjugate_of(family), type(family) is SkipMissing
        self.prior = self.conjugate.prior(values, params)

    def updated(self, params: Params, stats: Tree, count: Array) -> tuple[Params, Array]:
        """The posterior, and its `rows_worth`. A component with no count takes no part."""
        stats, seen = stats if self.skips else (stats, count)
        posterior = self.conjugate.updated(self.prior, params, stats, seen, count > 0)
        return posterior, self.conjugate.rows_worth(posterior, seen)


def conjugate_of(family: Family) -> Conjugate:
    """The prior of a family that is no combinator. Raises `UndefinedError` if there is none."""
    inner: Any = family.family if type(family) in _ADAPTERS else family  # type: ignore[attr-defined]
    if type(inner) not in _PRIORS:
        names = ", ".join(kind.__name__ for kind in _PRIORS)
        raise UndefinedError(
            f"{inner} has no conjugate prior: there is one for {names} and Independent of those, "
            "on plain rows, noisy ones and those with missing cells"
        )
    if type(inner) is MultivariateNormal and inner.structure.code not in STRUCTURES:
        raise UndefinedError(
            f"the covariance structure {inner.covariance} has no conjugate prior: use full, tied, "
            "diag, spherical, EEI or EII"
        )
    return _PRIORS[type(inner)](inner)


def conjugates(family: Family) -> list[Conjugate]:
    """The prior of each of the families that an `Independent` lists, or else of the one."""
    return list(map(conjugate_of, family.families if type(family) is Independent else [family]))


def each(
    fn: Callable[..., Tree], family: Family, values: dict[str, Any], params: Tree, *trees: Tree
) -> Tree:
    """`fn(part, params, *trees)` for each part. Its arrays (K, ...) are kept as parameters are."""
    if type(family) is not Independent:
        return fn(Part(family, values, params), params, *trees)
    d = family.width(params)
    for name, value in values.items():
        if value.ndim and len(value) != d:
            raise ValueError(f"{name} must be one number, or have an entry for each of {d} columns")
    wide = {name: a if a.ndim else jnp.broadcast_to(a, (d,)) for name, a in values.items()}

    def of_column(part: Family, params: Params, *rest: Any) -> Tree:
        return fn(Part(part, rest[-1], params), params, *rest[:-1])

    if len(family.families) > 1:
        own = [{name: a[j] for name, a in wide.items()} for j in range(d)]
        return family._each.map(of_column, params, *trees, x=own)
    return family._each.map(of_column, params, *trees, x=wide)


def unzipped(family: Family, results: Tree) -> Tree:
    """Results of `each` that are tuples, as a tuple."""
    return family._each.unzip(results) if type(family) is Independent else results


def total(values: Tree) -> Array:
    """The sum (K,) of results of `each` over the parts."""
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda a: a.reshape(len(a), -1).sum(1), values))


def for_rows(family: Family, offsets: Tree, x: Array) -> Array:
    """The sum (K, B) or (K, 1) of the parts' offsets, over the cells that a block has."""
    if type(family) is Independent:
        if not family.allows_nan:
            return total(offsets)[:, None]
        return family._each.stack(offsets) @ (x == x).astype(x.dtype)
    times = conjugate_of(family).exposure(x)
    if times is None and type(family) is SkipMissing:
        times = (x == x).astype(x.dtype)
    return offsets[:, None] if times is None else offsets[:, None] * times[None]
