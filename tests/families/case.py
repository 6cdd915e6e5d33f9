"""One entry in the registry of families."""

from collections.abc import Callable
from dataclasses import dataclass

import jaxmix as jm


@dataclass(frozen=True)
class Case:
    """A known mixture, with a log-density written without jaxmix.

    Attributes:
        name: The test's id.
        family: The family.
        params: The arguments of `Mixture.create`, for components that are fairly well apart.
        reference: `reference(x, params, k)` is component k's log-density (n,), usually SciPy's.
        weights: The components' weights.
        variant: Whether it differs little from another case. If so, the usual suite checks its
            density and its update, and leaves its fits to the exhaustive one.
    """

    name: str
    family: jm.Family
    params: dict
    reference: Callable
    weights: tuple = (0.4, 0.6)
    variant: bool = False

    @property
    def k(self):
        """The number of components to ask for, which leaves out any noise."""
        return len(self.weights) - isinstance(self.family, jm.WithNoise)

    @property
    def truth(self):
        return jm.Mixture.create(self.family, self.weights, **self.params)
