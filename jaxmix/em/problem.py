"""A fit as the compiled code sees it: what is traced, and what is static."""

from typing import Any, NamedTuple

from jaxmix.data.mesh import Spread
from jaxmix.data.table import Rows
from jaxmix.em.loop import Options
from jaxmix.families.base import Family
from jaxmix.mixture import Mixture


class Problem(NamedTuple):
    """What a fit traces, apart from the rows."""

    family: Family
    active: Any  # (K,), the components that take part; spare ones follow them
    start: Mixture | None
    seed: Any  # the words of the PRNG key, unless there is a start
    sort: Any  # whether components may be put in order
    options: Options


class Plan(NamedTuple):
    """What a fit is compiled for.

    Attributes:
        init: The kind of start, or `"given"`.
        n_init: The number of starts, or None to search until they agree.
        least: The fewest starts for such a search.
        k: The number of components that the search and its sample are sized for.
        checked: Whether the rows are known to be valid.
        spread: How they are sharded, if they are.
        repeats: About how many fits the programs will serve.
        moves: Whether a variational fit tries to change its number of components.
    """

    init: str
    n_init: int | None
    least: int
    k: int
    checked: bool
    spread: Spread | None
    repeats: int
    moves: bool = False


class Job(NamedTuple):
    """One fit to be made. It has `k` components once the spare ones are dropped."""

    problem: Problem
    rows: Rows
    plan: Plan
    k: int
