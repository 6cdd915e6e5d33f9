"""Choose a family and a number of components."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmix.core import text
from jaxmix.core.arguments import numpy_generator, refuse_traced, whole_number
from jaxmix.core.devices import follows_its_data
from jaxmix.data.frequencies import as_histogram, refuse_too_little, reweighted
from jaxmix.data.kinds import Intervals
from jaxmix.data.known import relevant
from jaxmix.data.outline import outline_of, settled
from jaxmix.data.resolution import floor_of
from jaxmix.data.rows import Data, as_asked, read
from jaxmix.distribution.density import log_total, total
from jaxmix.em import advice
from jaxmix.em.batch import solve_each
from jaxmix.em.problem import Job
from jaxmix.em.ranking import WHOLE
from jaxmix.em.request import INITS, MAX_ITER, Request, component_count
from jaxmix.em.result import Fit, labelled, without_padding
from jaxmix.em.run import Outcome
from jaxmix.families.abilities import slicing, starting, widening
from jaxmix.families.abilities.widening import FEW_ROWS, Floor
from jaxmix.families.base import Family, check_family
from jaxmix.families.gaussian.any_normal import stand_ins
from jaxmix.families.gaussian.multivariate_normal import MultivariateNormal
from jaxmix.families.regression.adapters import fields_read
from jaxmix.inference.criteria import classified, idle_parameters, n_parameters, penalised
from jaxmix.status import Status, warn

CRITERIA = ("aic", "bic", "icl", "held_out")

# Among more candidates than this, each gets a few starts and only the leaders a search.
_LEADERS = 10
_FIRST_STARTS = 2
_FAR = 20  # of a criterion
_WORDS = {status: status.name.lower().replace("_", " ") for status in Status}
_WORDS[Status.INVALID_DATA] = "too few rows"


class Table(dict[str, list]):
    """Columns of equal length, by name. pandas' and polars' `DataFrame` take it as it is."""

    def __repr__(self) -> str:
        return text.table(list(self), list(zip(*self.values(), strict=True)))


@dataclass(frozen=True, repr=False)
class Selection:
    """What `select` found.

    Attributes:
        best: The `Fit` with the lowest criterion.
        table: One row a candidate, with the columns `family`, `k`, `log_likelihood`,
            `n_parameters`, the criterion and `status`. The criterion is NaN where `status` gives
            a reason to rule the candidate out.
        criterion: The name of the criterion, and of its column.
    """

    best: Fit
    table: Table
    criterion: str

    def __repr__(self) -> str:
        order = np.argsort(self.table[self.criterion], kind="stable")
        top = Table({name: [cells[i] for i in order[:10]] for name, cells in self.table.items()})
        return f"The best of {len(order)} candidates by {self.criterion}\n{top!r}"


class _Candidate(NamedTuple):
    asked: Family
    family: Family  # the same, with any settings that come from the data
    k: int
    data: Data
    floor: Floor | None

    def job(self, request: Request, data: Data | None = None) -> Job:
        return request.above(self.floor).job(data or self.data, self.k)


@follows_its_data
def select(
    families: Family | Sequence[Family],
    x: Any,
    ks: int | Iterable[int] | None = None,
    criterion: str = "bic",
    *,
    key: Array | None = None,
    sample_weight: Any = None,
    n_folds: int = 5,
    init: str = "auto",
    n_init: int | None = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    stop: str = "likelihood",
    accelerate: bool = True,
) -> Selection:
    """Fit each family with each number of components, and choose by a criterion. It is eager.

    Nearby K share a compiled program, and so do covariance structures. A
    candidate that collapsed, failed, or has a narrow spike on a few rows is listed but never wins.
    The other arguments are `fit`'s.

    Args:
        families: A family, or several.
        x: Rows (n,) or (n, d), a data frame, or `Intervals`.
        ks: The numbers of components to try. A family that fixes its own number ignores them.
        criterion: `"aic"`, `"bic"`, `"icl"`, or `"held_out"`: -2 times the log-likelihood of the
            rows under cross-validation. Lower is better for all four.
        key: The PRNG key for the starts and the folds.
        sample_weight: The rows' frequencies (n,).
        n_folds: The number of folds for `"held_out"`.
        init: As in `fit`, but not a `Mixture`.
        n_init: The number of starts for every candidate. By default each gets 2, and the 10
            leading candidates then get the search of `fit`.

    Raises:
        ValueError: For a bad option or bad data, or if every candidate is ruled out.

    Example:
        >>> values, frequencies = jm.datasets.death_notices()
        >>> choice = jm.select(jm.Poisson(), values, [1, 2], sample_weight=frequencies)
        >>> np.round(choice.table["bic"], 1), len(choice.best.mixture.weights)
        (array([4009.8, 4000.9]), 2)
    """
    request = Request.of(locals())
    refuse_traced("select", families, x, sample_weight, key)
    return select_as_asked(request, sizes_of(families, ks), x, criterion, sample_weight, n_folds)


def select_as_asked(
    request: Request,
    sizes: dict[Family, list[int]],
    x: Any,
    criterion: str,
    sample_weight: Any,
    n_folds: int = 5,
    floors: dict[Family, Floor | None] | None = None,
    strict: bool = True,
) -> Selection:
    """`select`, with its options as a request and each family's numbers of components.

    `floors` are those of a larger dataset that these rows are part of. Unless `strict`, the
    simplest candidate that has a fit is chosen if all are ruled out.
    """
    if criterion not in CRITERIA:
        raise ValueError(f"criterion must be one of {CRITERIA}, not {criterion!r}")
    if not isinstance(request.init, str):
        raise TypeError(f"init must be one of {INITS}: a Mixture suits only one candidate")
    n_folds = whole_number(n_folds, "n_folds", 2)
    if len({family.discrete for family in sizes}) > 1 and not isinstance(x, Intervals):
        message = "masses and densities are not comparable: pass the rows as jm.Intervals of bins"
        warn(message)
    candidates = _candidates(sizes, x, sample_weight, floors)
    programs = len({jax.tree.structure(candidate.data.family) for candidate in candidates})
    largest = max(candidate.k for candidate in candidates)
    request = request._replace(largest=largest, repeats=len(candidates) // programs)
    outcomes, scores = _compete(candidates, request, criterion, n_folds)
    faults = _faults(candidates, outcomes, scores)
    table = _table(candidates, outcomes, criterion, scores, faults)
    order = table[criterion]
    if np.isnan(order).all():
        if strict or np.isnan(scores).all():
            raise ValueError(f"every candidate is ruled out: try fewer components\n{table!r}")
        warn("every candidate is ruled out, so the simplest is used: add rows")
        order = list(np.where(np.isnan(scores), np.nan, table["n_parameters"]))
    winner = int(np.nanargmin(order))
    _, family, _, data, floor = candidates[winner]
    best = without_padding(labelled(outcomes[winner].fit, family, data))
    advice.warn_about_rows(data, floor)
    advice.warn_about_fit(best, data)
    doubted = _doubted(outcomes, scores)
    if doubted[rival := int(np.nanargmin(doubted))] < doubted[winner] - _FAR:
        warn(
            f"{table['family'][rival]} with k = {table['k'][rival]} fits far better, but was ruled "
            "out because a component has very few rows: jm.fit will give it, and name those rows"
        )
    return Selection(best, table, criterion)


def sizes_of(families: Any, ks: Any) -> dict[Family, list[int]]:
    """The numbers of components to try for each family."""
    families = list(families) if isinstance(families, Iterable) else [families]
    ks = list(ks) if np.iterable(ks) else [ks]
    if not families or not ks:
        raise ValueError("families and ks must not be empty")
    for family in families:
        check_family(family)
    return {f: sorted({component_count(f, None if f.size else k) for k in ks}) for f in families}


def _candidates(
    sizes: dict[Family, list[int]], x: Any, weight: Any, floors: Any
) -> list[_Candidate]:
    candidates, used = [], set().union(*map(fields_read, sizes))
    for (family, ks), stand_in in zip(sizes.items(), stand_ins(list(sizes)), strict=True):
        data = read(stand_in, relevant(x, family, used), weight, warns=floors is None)
        refuse_too_little(data, ks[0])
        outline = outline_of(data)
        floor = floors[family] if floors else floor_of(data.family, data.rows, data.spread)
        data = as_histogram(data)
        for k in ks:
            own, working = settled(family, data, k, outline), settled(stand_in, data, k, outline)
            candidates.append(_Candidate(family, own[0], k, working[1], floor))
    return candidates


def _compete(
    candidates: list[_Candidate], request: Request, criterion: str, n_folds: int
) -> tuple[list[Outcome], np.ndarray]:
    """Each candidate's best fit, and its criterion or NaN."""
    n_rows = float(np.asarray(candidates[0].data.rows.weight).sum(dtype=np.float64))
    crowded = request.n_init is None and request.init == "auto" and len(candidates) > _LEADERS
    first = request._replace(n_init=_FIRST_STARTS) if crowded else request

    def attempt(chosen: Sequence[int], request: Request) -> Iterator[Outcome]:
        return solve_each(candidates[i].job(request) for i in chosen)

    def score(candidate: _Candidate, outcome: Outcome) -> float:
        if _failure(outcome):
            return math.nan
        if criterion == "held_out":
            return _cross_validate(candidate, first, n_folds)
        value = outcome.fit.log_likelihood
        if criterion == "icl":
            value = total(classified, outcome.fit.mixture, candidate.data)
        return float(penalised(criterion, float(value), _n_parameters(candidate, outcome), n_rows))

    # From both ends by turns, so that different families compile side by side.
    order = sorted(range(len(candidates)), key=lambda i: min(i, len(candidates) - i - 0.5))
    outcomes = [found for _, found in sorted(zip(order, attempt(order, first), strict=True))]
    scores = np.array(list(map(score, candidates, outcomes)))
    leaders = np.argsort(_doubted(outcomes, scores))[: _LEADERS * crowded].tolist()
    for i, again in zip(leaders, list(attempt(leaders, request)), strict=True):
        if again.standing.beats(outcomes[i].standing):
            if criterion != "held_out" or _failure(outcomes[i]):
                scores[i] = score(candidates[i], again)
            outcomes[i] = again
    return outcomes, np.where(np.isfinite(scores), scores, np.nan)


def _failure(outcome: Outcome) -> str | None:
    status = Status(int(outcome.fit.status))
    return _WORDS[status] if status > Status.COLLAPSED or outcome.standing.grade > WHOLE else None


def _doubted(outcomes: list[Outcome], scores: np.ndarray) -> np.ndarray:
    """The criteria, without what chance or rounding could have given each fit."""
    return scores + 2 * np.array([outcome.standing.discount for outcome in outcomes])


def _faults(candidates: list[_Candidate], outcomes: list[Outcome], scores: np.ndarray) -> list:
    """For each candidate, why its criterion must not be compared, if there is a reason."""
    faults = [_failure(outcome) for outcome in outcomes]
    doubted = _doubted(outcomes, scores)
    words = ["collapsed" if outcome.fit.collapsed.any() else "spike" for outcome in outcomes]
    for i, (candidate, outcome) in enumerate(zip(candidates, outcomes, strict=True)):
        d = slicing.width(candidate.data.family, outcome.fit.mixture.params) or 1
        d = widening.span(candidate.data.family, d)
        if outcome.standing.spike < d + FEW_ROWS - 1.5:
            faults[i] = faults[i] or words[i]
        elif math.isnan(scores[i]):
            faults[i] = faults[i] or "failed on held-out rows"
    # Those that lead only by what is in doubt do not win.
    allowed = [i for i, fault in enumerate(faults) if not fault]
    winner = min(allowed, key=doubted.__getitem__, default=0)
    for i in allowed:
        if i != winner and scores[i] < scores[winner]:
            faults[i] = words[i]
    return faults


def _cross_validate(candidate: _Candidate, request: Request, n_folds: int) -> float:
    """Hold out each row once. Folds differ only in their sample weights, so nothing compiles."""
    data, weight = candidate.data, np.asarray(candidate.data.rows.weight)
    folds = [held for held in _deal(weight, n_folds, numpy_generator(request.seed)) if held.any()]
    fits = solve_each(candidate.job(request, reweighted(data, weight - held)) for held in folds)
    return -2 * sum(
        float(total(log_total, fit.mixture, reweighted(data, held)))
        for (fit, *_), held in zip(fits, folds, strict=True)
    )


def _deal(weight: np.ndarray, n_folds: int, rng: np.random.Generator) -> np.ndarray:
    """Each fold's sample weights (n_folds, n). The rows behind one frequency part company."""
    whole, chances = np.floor(weight), np.full(n_folds, 1 / n_folds)
    others = np.maximum(whole - 1, 0)
    dealt = rng.multinomial(others.astype(np.int64), chances).T.astype(weight.dtype)
    order = rng.permutation(np.flatnonzero(weight))
    dealt[np.arange(len(order)) % n_folds, order] += (weight - others)[order]
    return np.minimum(dealt, weight)


def _n_parameters(candidate: _Candidate, outcome: Outcome) -> int:
    everyone = np.ones(candidate.k)  # a failed fit's weights say nothing
    mixture = as_asked(outcome.fit.mixture, candidate.family, candidate.data)
    mixture = mixture.replace(weights=everyone)
    flat = candidate.floor and np.asarray(candidate.floor.extra) > 0
    return n_parameters(mixture) - int(idle_parameters(mixture, flat))


def _table(
    candidates: list[_Candidate], outcomes: list[Outcome], criterion: str, scores: Any, faults: list
) -> Table:
    names = _names(dict.fromkeys(candidate.asked for candidate in candidates))
    rows = []
    for candidate, outcome, score, fault in zip(
        candidates, outcomes, scores.tolist(), faults, strict=True
    ):
        k = candidate.k - starting.n_added(candidate.family)
        size = (k, float(outcome.fit.log_likelihood), _n_parameters(candidate, outcome))
        ending = (math.nan, fault) if fault else (score, _WORDS[Status(int(outcome.fit.status))])
        rows.append((names[candidate.asked], *size, *ending))
    header = ("family", "k", "log_likelihood", "n_parameters", criterion, "status")
    return Table(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def _names(families: Iterable[Family]) -> dict[Family, str]:
    """A short and distinct name for each family."""
    names: dict[Family, str] = {}
    for place, family in enumerate(families):
        name = family.covariance if type(family) is MultivariateNormal else repr(family)
        name = name.replace("(equal_variance=False)", "").replace("()", "")
        names[family] = f"{name} [{place}]" if name in names.values() else name
    return names
