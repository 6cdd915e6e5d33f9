"""The search for the best optimum: rounds of short runs until they agree, then the best to the end.

On the host this is a Python loop over compiled runs, which share the cores. Traced, it is one
`while_loop` around a single copy of the run.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix.core.arrays import choose, eps, namespace, ratio, take
from jaxmix.core.devices import on_cpu
from jaxmix.core.flow import branch, each_lane, while_loop
from jaxmix.data.blocks import bucket
from jaxmix.em import partitions
from jaxmix.em.cost import row_cost
from jaxmix.em.loop import Options
from jaxmix.em.problem import Plan
from jaxmix.em.ranking import ABSENT, FAILED, WHOLE, Standing
from jaxmix.em.run import Outcome
from jaxmix.em.stages import Stages
from jaxmix.mixture import Mixture, map_estimates
from jaxmix.numerics.draws import fold

_ROUND = 4  # starts. It is no count of cores, so that results do not depend on those.
_ROUND_IN_STEP = 24
_MOST_STARTS = 48
_BUDGET = 2.4e8  # starts × rows × K × `row_cost`: under a second on one core
_STALE = 24  # bold starts that an optimum must outlast if no other start finds it

_BRIEF_PASSES = 30
_BRIEF_TOL = 0.01
_SAME = 0.1  # of log-likelihood; short runs this close have found one optimum
_FINALISTS = 3
_FAR = 10  # of log-likelihood; a run that is set aside with this much more is reported


class Winner(NamedTuple):
    """A run, with its start."""

    start: Mixture
    outcome: Outcome


class _Race(NamedTuple):
    """The search between two rounds. The table has an entry for each start that it may try."""

    tried: Any
    closing: Any  # whether the short runs are over
    best: Winner  # among the short runs, and then among the full ones
    starts: Mixture
    table: Standing
    settled: Any  # whether each short run had stopped climbing
    likeliest: Mixture  # of the runs whose likelihood was discounted
    claim: Any  # its log-likelihood, less what a spike of very few rows gains by chance


class Search:
    """The starts of one problem on clean rows, and the race between them."""

    def __init__(self, stages: Stages, plan: Plan) -> None:
        self.stages, self.problem, self.rows, self.plan = stages, stages.problem, stages.rows, plan
        self.xp, self.cloud = namespace(stages.rows), stages.cloud()
        floor = self.problem.options.floor
        self.has_slack: Any = np.False_ if floor is None else floor.slack.any()

    def only_start(self) -> Mixture:
        """The start to use when there is no choice between starts."""
        return self._plain_start(fold(self.problem.seed, 0))

    def winner(self, incumbent: tuple[Any, Mixture] | None = None) -> Winner:
        """The best full run. `incumbent` says whether a fit is to be the first start, and which."""
        self.incumbent = incumbent
        self.whitened = self.cloud.whitened() if self.plan.init == "auto" else None
        start, outcome = self.stages.blank()
        last = outcome.standing._replace(grade=self.xp.asarray(ABSENT, np.int32))
        self.blank = Winner(start, outcome._replace(standing=last))
        self.size = self.plan.n_init or max(self._affordable(), self.plan.least)
        # Only "auto" cuts the less promising starts short, and only if there are some to spare.
        self.has_heats = self.plan.init == "auto" and self.size > _FINALISTS
        self.width = min(self.size, _ROUND if on_cpu() else _ROUND_IN_STEP)
        entries = jax.tree.map(
            lambda a: self.xp.broadcast_to(a, (self.size, *a.shape)),
            (self.blank.start, self.blank.outcome.standing, np.False_),
        )
        entries += (start, last.score - np.inf)
        race = _Race(np.int32(0), np.False_, self.blank, *entries)
        race = while_loop(self.xp, self._unfinished, self._play, race)
        return race.best._replace(outcome=race.best.outcome._replace(rival=self._rival(race)))

    def _rival(self, race: _Race) -> Mixture:
        """The likeliest run, if it is far likelier than the winner, and else NaN."""
        best, claim = race.best.outcome.standing, race.claim
        far = claim > best.score + best.discount + _FAR
        return map_estimates(lambda a: self.xp.where(far, a, np.nan), race.likeliest)

    def _play(self, race: _Race) -> _Race:
        """One round: new starts, or the finalists among the old ones."""
        xp = self.xp
        slots, joint, final = race.tried + xp.arange(self.width, dtype=np.int32), None, np.False_
        if self.has_heats:
            blank = xp.zeros((len(self.cloud.active), len(self.rows.weight)), self.cloud.z.dtype)
            fitted, wanted = race.best.outcome.fit.mixture, ~race.closing & (race.tried > 0)
            joint = branch(wanted, lambda: self.stages.joint(fitted), lambda: blank)
            final = branch(wanted, lambda: self._decided(race, joint), lambda: race.closing)
        slots, live, spent = branch(
            final, lambda: self._finalists(race), lambda: (slots, slots < self.size, race.table)
        )

        def lane(index: Any, on: Any) -> Winner:
            slot = slots[index]
            old = lambda: take(race.starts, slot)  # noqa: E731
            start = branch(final, old, lambda: self._new_start(slot, race, joint))
            if self.incumbent is not None:
                start = choose(self.incumbent[0] & ~final & (slot == 0), self.incumbent[1], start)
            options = self._limits(race, brief=~final & self.has_heats, on=on)
            return Winner(start, self.stages.run(start, options))

        runs = each_lane(lane, live, self.blank)
        best = take(runs, runs.outcome.standing.leader())
        leads = best.outcome.standing.beats(race.best.outcome.standing) | (final & ~race.closing)
        lane_of = xp.arange(self.size, dtype=np.int32) - race.tried
        new = ~final & (lane_of >= 0) & (lane_of < self.width)
        # Without the slack, a finalist would not retrace its short run. So it goes on from the end.
        resumed = choose(self.has_slack, runs.outcome.fit.mixture, runs.start)
        results = resumed, runs.outcome.standing, runs.outcome.fit.converged
        results = take(results, xp.clip(lane_of, 0, self.width - 1))
        grade, score, discount, spike = runs.outcome.standing
        claims = score + discount - xp.where(spike < self.rows.width + 2.5, 10 * _FAR, 0 * score)
        claims -= xp.where(spike == np.inf, _FAR, 0 * score)  # it owes its lead to rounding alone
        claims = xp.where((grade == WHOLE) & (discount > 1), claims, -np.inf)
        rival = take((runs.outcome.fit.mixture, claims), claims.argmax())
        # Losing the slack raises the winner's likelihood, and would raise its rival's too.
        rise = best.outcome.fit.log_likelihood - race.best.outcome.fit.log_likelihood
        claim = race.claim + xp.where(self.has_slack & final & ~race.closing, rise, 0)
        return _Race(
            race.tried + new.sum(dtype=np.int32),
            final,
            choose(leads, best, race.best),
            *choose(new, results, (race.starts, spent, race.settled)),
            *choose(rival[1] > claim, rival, (race.likeliest, claim)),
        )

    def _unfinished(self, race: _Race) -> Any:
        if not self.has_heats:
            return race.tried < self.size
        # If the finalists all collapsed, sound runs from further down the table get their turn.
        waiting = race.table.grade.min()
        return ~race.closing | ((waiting < race.best.outcome.standing.grade) & (waiting < FAILED))

    def _decided(self, race: _Race, joint: Any) -> Any:
        """Whether more starts are not wanted, or would be unlikely to find a better optimum.

        Careful k-means starts can all agree on a poor optimum, as they do in one column. So the
        best must also outlast some bold starts: up to 12 where its components overlap, since on
        hard problems each has about an even chance of doing better.
        """
        xp, k = self.xp, self.cloud.active.sum()
        spent = race.tried >= self.size
        if self.plan.n_init:
            return spent
        slots = xp.arange(self.size)
        twins = self._twins(race.table, race.table.leader())
        agreeing = (twins & ~self._regroups(slots)).sum()
        outlasted = (self._is_bold(slots) & (slots > twins.argmax()) & (slots < race.tried)).sum()
        clear = partitions.is_clear_cut(self.cloud, joint)
        patience = xp.where(clear, xp.where(k > 6, 3, 6), xp.minimum(3 * k, 12))
        agreed = (agreeing >= xp.where(clear, 2, 3)) & (outlasted >= patience)
        best = race.best.outcome.standing
        sound = (best.grade == WHOLE) & (best.spike == np.inf)
        return spent | (
            ((agreed & sound) | (outlasted >= _STALE)) & (race.tried >= self.plan.least)
        )

    def _finalists(self, race: _Race) -> tuple[Any, Any, Standing]:
        """The leaders at different optima, which may yet win, and the table without those."""
        xp, table = self.xp, race.table
        first = take(table, table.leader())
        slots, live = [], []
        near = xp.where(self.has_slack, _FAR, 1)  # the floor itself decides what slack leaves close
        for place in range(min(_FINALISTS, self.width)):
            slot = table.leader()
            margin = xp.where(race.settled[slot], near, self._margin())
            close = (table.grade[slot] == first.grade) & (table.score[slot] > first.score - margin)
            slots.append(slot)
            live.append((close & (first.grade < FAILED)) | (place == 0))
            struck = live[-1] & (self._twins(table, slot) | (xp.arange(self.size) == slot))
            table = table._replace(grade=xp.where(struck, ABSENT, table.grade))
        idle = self.width - len(slots)
        return xp.asarray(slots + slots[:1] * idle), xp.asarray(live + [False] * idle), table

    def _twins(self, table: Standing, slot: Any) -> Any:
        """The runs that reached the same optimum as one of them."""
        grade, score, *_ = take(table, slot)
        near = abs(table.score - score) < _SAME + 8 * eps(score) * abs(score)
        return near & (table.grade == grade)

    def _regroups(self, slot: Any) -> Any:
        """After the first round, every other start is a change to the best fit so far."""
        return (slot >= self.width) & (slot % 2 == 0)

    def _is_bold(self, slot: Any) -> Any:
        """The starts that are not careful k-means: rough partitions, and regroupings."""
        return (slot > 3) & (slot % 4 != 3)

    def _new_start(self, slot: Any, race: _Race, joint: Any) -> Mixture:
        seed = fold(self.problem.seed, slot)
        if self.plan.init != "auto":
            return self._plain_start(seed)

        def fresh() -> Any:
            metric = self.xp.where(slot < 4, slot, slot // 4 - 1) % 3
            cloud = partitions.in_metric(self.cloud, self.whitened, metric, seed)
            return partitions.k_means(cloud, seed, careful=~self._is_bold(slot))

        if self.size <= self.width:
            return self._from_partition(fresh())
        resp = branch(
            self._regroups(slot) & (race.best.outcome.standing.grade < FAILED),
            lambda: partitions.regrouped(self.cloud, joint, seed),
            fresh,
        )
        return self._from_partition(resp)

    def _plain_start(self, seed: Any) -> Mixture:
        if self.plan.init == "range":
            return self.stages.from_range(self.cloud, seed)
        if self.plan.k == 1:
            everyone = self.xp.zeros(len(self.rows.weight), np.int32)
            return self._from_partition(partitions.indicators(self.cloud, everyone))
        return self._from_partition(partitions.k_means(self.cloud, seed))

    def _from_partition(self, resp: Any) -> Mixture:
        """Each part keeps its weight, and shares it among its rows as the cloud trusts them."""
        weight, trusted = self.rows.weight, self.cloud.weight
        if trusted is not weight:
            resp = ratio(resp * ratio(trusted, weight)[None], ratio(resp @ trusted, resp @ weight))
        return self.stages.from_partition(resp)

    def _limits(self, race: _Race, brief: Any, on: Any) -> Options:
        """The options of a short run or a full one, or of a lane with nothing to do."""
        xp, options = self.xp, self.problem.options
        tol, max_iter = options.tol, options.max_iter
        if options.stop == "likelihood":
            tol = xp.where(brief, xp.maximum(tol, _BRIEF_TOL), tol)
        max_iter = xp.where(brief, xp.minimum(max_iter, _BRIEF_PASSES), max_iter)
        grade, score, *_ = race.best.outcome.standing
        behind = score - 2 * self._margin()
        if floor := options.floor:
            floor = floor._replace(least=floor.least + xp.where(brief, floor.slack, 0))
        return dataclasses.replace(
            options,
            floor=floor,
            tol=tol,
            max_iter=xp.where(on, max_iter, 0),
            hopeless=xp.where(brief & (grade == WHOLE), behind, options.hopeless),
        )

    def _margin(self) -> Any:
        """About the most log-likelihood that a run has left to gain, after a few passes."""
        return 5 + self.stages.n_rows / 100

    def _affordable(self) -> int:
        """The most starts: many where a pass is cheap, and else a few."""
        k = self.plan.k
        cost = bucket(len(self.rows.weight)) * k * row_cost(self.blank.start, self.rows.x)
        fewest = 2 if cost < 10 * _BUDGET else 1
        return _ROUND * int(np.clip(_BUDGET / cost / _ROUND, fewest, _MOST_STARTS // _ROUND))
