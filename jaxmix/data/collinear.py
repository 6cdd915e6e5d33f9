"""Covariates that follow from one another, whose coefficients no fit could tell apart."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmix.data.covariates import names_of
from jaxmix.families.regression.layout import Layout
from jaxmix.families.regression.solving import ROUNDINGS

_CHUNK = 2**20  # cells


class Scatter:
    """The sums of squares and products of some rows' covariates, in float64."""

    def __init__(self) -> None:
        self.origin: Any = None
        self.sums: Any = 0.0  # of (1, x - origin)
        self.eps = 0.0

    def add(self, x: np.ndarray) -> "Scatter":
        """Take in rows (n, p)."""
        size = max(_CHUNK // max(x.shape[1], 1), 1)
        for first in range(0, len(x), size):
            part = x[first : first + size].astype(float)
            self.origin = part.mean(0) if self.origin is None else self.origin
            z = np.column_stack([np.ones(len(part)), part - self.origin])
            with np.errstate(over="ignore", invalid="ignore"):
                self.sums = self.sums + z.T @ z
        self.eps = max(self.eps, float(np.finfo(x.dtype).eps))
        return self

    def relations(self) -> Iterator[list[int]]:
        """For each column that the intercept and earlier ones determine: those, and then itself."""
        if self.origin is None or not np.isfinite(self.sums).all():
            return
        n, total = self.sums[0, 0], self.sums[0, 1:]
        system = self.sums[1:, 1:] - np.outer(total, total / n)
        size, solved = np.diag(self.sums)[1:].copy(), np.zeros(len(system), bool)
        # What the solver cannot resolve, and what rounding the values themselves could leave.
        noise = 2 * ROUNDINGS * self.eps * size + n * (self.eps * self.origin) ** 2
        for j in range(len(system)):
            v = np.where(solved, -system[:, j], np.arange(len(system)) == j)
            if system[j, j] > v**2 @ noise:
                row = system[j] / system[j, j]
                system -= np.outer(system[:, j], row)
                system[j], solved[j] = row, True
            else:
                matters = solved & (v**2 * size > 1e-6 * size[j]) & (size[j] > noise[j])
                yield [*np.flatnonzero(matters).tolist(), j]


class Collinearity:
    """The check of both x and the gate, on rows that may come in batches."""

    def __init__(self) -> None:
        self.scatters = {"x": Scatter(), "gate": Scatter()}

    def add(self, x: np.ndarray, layout: Layout) -> None:
        """Take in rows that count."""
        for field, scatter in self.scatters.items():
            scatter.add(x[:, layout.span(field)])

    def refuse(self, data: Any) -> None:
        """Raise `ValueError` for the first relation, with the names that the data has."""
        for field, scatter in self.scatters.items():
            names = names_of(data, field)
            labels = [repr(a) if not a.isdigit() else a for a in names.labels]
            for relation in scatter.relations():
                if len(relation) == 1:
                    raise ValueError(
                        f"column {labels[relation[0]]} of {field} is constant, and so collinear "
                        "with the intercept, which is always fitted: drop it"
                    )
                listed = ", ".join(labels[j] for j in relation[:-1])
                hint = (
                    ". If they are only nearly so, centre them before taking powers, or use float64"
                )
                few = scatter.sums[0, 0] <= len(labels)
                raise ValueError(
                    f"columns {listed} and {labels[relation[-1]]} of {field} are collinear"
                    f"{', since there are no more rows than columns' * bool(few)}: drop one of them"
                    + hint
                    * (scatter.eps > 1e-10 and not few)
                )
