"""Where each field of a `Given` lies in a block, and where its covariates lie in space."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import namespace
from jaxmix.supports import counts

FIELDS = ("y", "x", "gate", "offset", "trials")


class Layout(NamedTuple):
    """The number of cells in each field of a row, in their order.

    Attributes:
        slots: The rows that a group has room for, if each group is one wide row.
        missing: Whether NaN in y means missing.
    """

    y: int
    x: int
    gate: int
    offset: int
    trials: int
    slots: int = 0
    missing: bool = False

    @property
    def width(self) -> int:
        """The cells in one row."""
        return sum(self[: len(FIELDS)])

    @property
    def described(self) -> str:
        """The fields and their widths, in words."""
        return ", ".join(
            f"{name} ({getattr(self, name)})" for name in FIELDS if getattr(self, name)
        )

    def span(self, field: str) -> slice:
        """The cells of a field."""
        first = sum(self[: FIELDS.index(field)])
        return slice(first, first + getattr(self, field))

    def cell(self, block: Any, field: str, default: float) -> Any:
        """A field (B,) that has one cell, or its default if it was not given."""
        if getattr(self, field):
            return block[self.span(field).start]
        return namespace(block).full(block.shape[1:], default, block.dtype)

    def known(self, block: Any) -> Any:
        """Whether all that is given about each row (B,) is valid."""
        finite = (abs(block[self.y : self.width]) < math.inf).all(0)
        return finite & counts.contains(self.cell(block, "trials", 1)) if self.trials else finite

    def block(self, like: Array, **fields: Any) -> Array:
        """A block of some fields, each (cells, 1) or (cells, B). The others are zero."""
        parts = [
            jnp.broadcast_to(
                jnp.asarray(fields.get(name, 0), like.dtype), like[self.span(name)].shape
            )
            for name in FIELDS
        ]
        return jnp.concatenate(parts)


class Origin(NamedTuple):
    """Roughly where p covariates lie. No density depends on it, but every sum is taken about it.

    Attributes:
        centre: The point (p,) at which intercepts are fitted.
        mean: The means of the covariates and, for a regression, then of its linked response.
        cov: Their covariance.
    """

    centre: Any
    mean: Any
    cov: Any

    def design(self, covariates: Array) -> Array:
        """A one and the centred covariates, (1 + p, B)."""
        ones = jnp.ones((1, covariates.shape[1]), covariates.dtype)
        return jnp.concatenate([ones, covariates - self.centre[:, None]])

    def predictor(self, intercept: Array, coef: Array, covariates: Array) -> Array:
        """The linear predictor (K, B).

        Covariates that are all far from zero, such as years, are centred first. The terms that
        cancel are then rounded once, and not in every row.
        """
        p = len(self.centre)
        far = self.mean[:p] ** 2 > 16 * jnp.diagonal(self.cov)[:p]
        anchor = jnp.where(far, self.mean[:p], 0)
        return (intercept + coef @ anchor)[:, None] + coef @ (covariates - anchor[:, None])

    def moved(self, intercept: Array, coef: Array, new_coef: Array, rise: Array) -> Array:
        """The intercept that goes with new slopes, if the predictor is to rise at the centre."""
        return intercept + (rise - (new_coef - coef) @ self.centre)

    def step(self, intercept: Array, coef: Array) -> Array:
        """A change in the coefficients as one (K, 1 + p) in the terms of `design`."""
        return jnp.column_stack([intercept + coef @ self.centre, coef])
