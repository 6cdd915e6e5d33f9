"""Normal families whose covariance structure is traced, so that several share a program."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jaxmix.families.base import Family
from jaxmix.families.combinators.with_noise import WithNoise
from jaxmix.families.gaussian.covariance import AnyStructure, Structure
from jaxmix.families.gaussian.multivariate_normal import MultivariateNormal


class AnyNormal(MultivariateNormal):
    """`MultivariateNormal` with a traced structure; `covariance` is only `"VVI"` or `"VVV"`."""

    letters: Any = None
    among: tuple[str, ...] = ()

    children: ClassVar[tuple[str, ...]] = ("letters",)

    @classmethod
    def of(cls, own: Structure, others: Iterable[Structure], **fields: Any) -> Self:
        """The family that does the work of one structure, in the program of those like it."""
        among = sorted({other.code for other in others if other.axis_aligned == own.axis_aligned})
        letters = np.array([*own.code.encode()], "i")
        return cls("VVI" if own.axis_aligned else "VVV", letters, tuple(among), **fields)

    @property
    def structure(self) -> Structure:
        return AnyStructure(self.covariance, self.letters, self.among)


def stand_ins(families: Sequence[Family]) -> list[Family]:
    """The families, with covariance structures in a form that lets them share a program."""
    inner = [f.family if isinstance(f, WithNoise) else f for f in families]
    structures = {f: f.structure for f in inner if type(f) is MultivariateNormal}
    shared = {family: AnyNormal.of(own, structures.values()) for family, own in structures.items()}
    useful: dict[Family, Family] = {f: one for f, one in shared.items() if len(one.among) > 1}
    pairs = zip(families, (useful.get(family, family) for family in inner), strict=True)
    return [f.around(own) if isinstance(f, WithNoise) else own for f, own in pairs]
