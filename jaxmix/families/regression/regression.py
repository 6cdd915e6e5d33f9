"""The regression family: its parameters and their ties. `fitting` does its work on rows."""

import copy
import operator
from collections.abc import Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.families.abilities import freedom
from jaxmix.families.base import Family, UndefinedError, check_family
from jaxmix.families.gaussian.normal import Normal
from jaxmix.families.params import Params
from jaxmix.families.regression.links import LINKS, Link
from jaxmix.supports import real


class Regression(Family):
    """Components whose response depends on covariates, for rows `Given(y, x)`.

    Component k has the linear predictor η = `intercept[k]` + x · `coef[k]` + offset. Its other
    parameters are the response's own.

    | Response | η is | Other parameters |
    |---|---|---|
    | `Normal`, `StudentT` | the location | `sd`; `scale` and `df` |
    | `Poisson`, `NegativeBinomial`, `Gamma` | the log of the mean | none; `dispersion`; `shape` |
    | `Bernoulli`, `Binomial` | the log-odds | none |

    Args:
        response: The family of y, given x.
        shared: The columns of x, by index or by name, whose coefficient is the same in every
            component.

    Example:
        >>> family = jm.Regression(jm.Normal())
        >>> line = jm.Mixture.create(family, [1], intercept=[0], coef=[[0]], sd=[1])
        >>> params = jm.em_step(line, jm.Given([0, 2, 2, 4], [0, 0, 1, 1])).params
        >>> [round(value.item(), 6) for value in (params.intercept, params.coef, params.sd)]
        [1.0, 2.0, 1.0]
    """

    response: Family
    shared: tuple[int | str, ...] = ()

    children: ClassVar[tuple[str, ...]] = ("response",)
    conditional_update = True

    def __post_init__(self) -> None:
        check_family(self.response)
        if type(self.response) not in LINKS:
            names = ", ".join(kind.__name__ for kind in LINKS)
            raise TypeError(
                f"Regression takes a response of {names}, not {self.response}. Put Fixed, "
                "Heterogeneous and Gated around the Regression"
            )
        self._set(shared=_columns(self.shared))

    def __repr__(self) -> str:
        return f"Regression({self.response}{f', shared={self.shared}' if self.shared else ''})"

    @property
    def link(self) -> Link:
        return LINKS[type(self.response)](self.response)

    @property
    def supports(self) -> Params:  # type: ignore[override]
        others = {name: getattr(self.response.supports, name) for name in self.link.others}
        return Params(intercept=real, coef=real, **others)

    @property
    def domain(self) -> Any:  # type: ignore[override]
        return self.response.domain

    @property
    def tied(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("coef",) * bool(self.shared) + self.response.tied

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return isinstance(self.response, Normal)

    @property
    def exact(self) -> bool:  # type: ignore[override]
        """Shared coefficients and unequal variances are maximised in turn."""
        return self.monotone and not (self.shared and not self.response.tied)

    def lacks(self, ability: str) -> UndefinedError:
        return UndefinedError(
            f"{self} has no {ability}. Its rows depend on covariates: use jm.predict_mean, or give "
            "jm.sample and jm.log_prob a jm.Given"
        )

    def sharing(self, columns: Iterable[int]) -> "Regression":
        """The same regression, with `shared` as positions in `coef`."""
        other = copy.copy(self)
        other._set(shared=tuple(columns))
        return other

    def shapes(self, arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
        coef = arrays["coef"]
        return dict.fromkeys(arrays, ()) | {"coef": coef.shape[1:2] if coef.ndim > 1 else (1,)}

    def validate(self, params: Params) -> None:
        freedom.validate(self.response, self.link.own(params, params.intercept))
        if all(isinstance(column, int) for column in self.shared):
            coef = np.asarray(params.coef)[:, self.is_shared(params.coef.shape[1])]
            if not np.allclose(coef, coef[:1], rtol=1e-5, atol=0):
                raise ValueError(f"coef must be the same for every component in {self.shared}")

    def is_shared(self, p: int) -> np.ndarray:
        """Whether each of p coefficients is shared."""
        for column in self.shared:
            if isinstance(column, str):
                raise ValueError(f"shared names {column!r}, but x has no column names")
            if not -p <= column < p:
                raise ValueError(f"shared has column {column}, but x has {p} columns")
        return np.isin(np.arange(p), [int(column) % p for column in self.shared])

    def tangent(self, params: Params) -> Params:
        """The coefficients' coordinates are a pair: the components' own, and one shared row."""
        shared, zeros = self.is_shared(params.coef.shape[1]), jnp.zeros_like(params.coef)
        own = freedom.tangent(self.response, self.link.own(params, params.intercept))
        return Params(
            intercept=jnp.zeros_like(params.intercept),
            coef=(zeros[:, ~shared], zeros[:1, shared]),
            **{name: getattr(own, name) for name in self.link.others},
        )

    def move(self, params: Params, delta: Params) -> Params:
        shared = self.is_shared(params.coef.shape[1])
        own, common = delta.coef
        slopes = jnp.concatenate([own, jnp.broadcast_to(common, (len(own), common.shape[1]))], 1)
        delta = delta.replace(coef=slopes[:, np.argsort(np.argsort(shared, kind="stable"))])
        return freedom.move.default(self, params, delta)


def _columns(shared: Any) -> tuple[int | str, ...]:
    columns = list(shared) if np.iterable(shared) and not isinstance(shared, str) else [shared]
    for column in columns:
        if isinstance(column, bool | np.bool_) or not (
            isinstance(column, str) or hasattr(column, "__index__")
        ):
            raise TypeError(f"shared must list columns by index or by name, not {column!r}")
    return tuple(str(c) if isinstance(c, str) else operator.index(c) for c in columns)
