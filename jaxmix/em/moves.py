"""The moves that choose K in a variational fit: merge two components, split one, or delete one.

Coordinate ascent takes thousands of passes to empty a spare component. A move changes the
responsibilities at a stroke, makes a short run from there, and is kept only if the ELBO rose.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxmix.core.arrays import choose, eps, namespace, ratio, take
from jaxmix.core.devices import on_cpu
from jaxmix.core.flow import branch, each_lane, while_loop
from jaxmix.distribution.density import shares
from jaxmix.em.stages import Stages
from jaxmix.mixture import Mixture, map_estimates

_MERGE, _SPLIT, _PEEL, _DELETE, _SORT = range(5)  # in the order in which they are tried

_ROUND, _ROUND_IN_STEP = 2, 8  # moves; of those in a round the best is kept
_MOST_ROUNDS = 20  # for each component
_PASSES, _TOL = 40, 0.02
_GAIN = 0.05
_EMPTY = 0.05  # rows
_MISSHAPEN = 4  # half the Jarque-Bera statistic of a feature; a normal one passes it once in 50
_OVERLAP = -2  # the mean log-odds of a neighbour, for a component's own rows


class _Point(NamedTuple):
    mixture: Mixture
    elbo: Any


class _Menu(NamedTuple):
    """The moves from one fit."""

    joint: Any  # (K, m)
    order: Any  # of the moves, each of which is kind × K + component
    length: Any
    partner: Any  # (K,), to merge with
    feature: Any  # (K,), the least normal


def improved(stages: Stages, start: Mixture, few: Any = None) -> Mixture:
    """The fit after a short run, and then after every move that raises its ELBO.

    If `few` is given, the start was pruned on a sample that has one row for so many of these. Then
    only moves that the sample might have got wrong are tried.
    """
    xp, z, k = namespace(stages.rows), stages.cloud().z, len(start.weights)
    width = _ROUND if on_cpu() else _ROUND_IN_STEP

    def brief(start: Mixture, on: Any, hopeless: Any) -> _Point:
        options = stages.problem.options
        options = dataclasses.replace(
            options,
            tol=xp.asarray(xp.maximum(options.tol, _TOL)),
            max_iter=xp.where(on, xp.minimum(options.max_iter, _PASSES), 0),
            hopeless=xp.asarray(hopeless, options.hopeless.dtype),
        )
        fit = stages.run(start, options).fit
        return _Point(
            fit.mixture, xp.where(xp.isnan(fit.log_posterior), -np.inf, fit.log_posterior)
        )

    def menu_of(point: _Point) -> _Menu:
        return _menu(xp.maximum(stages.joint(point.mixture), -1e30), z, stages, few)

    def play(state: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, tried, best, menu = state
        slots = tried + xp.arange(width, dtype=np.int32)

        def lane(index: Any, on: Any) -> _Point:
            move = menu.order[xp.minimum(slots[index], len(menu.order) - 1)]
            resp = _moved(menu, move // k, move % k, z, stages.rows.weight)
            return brief(stages.from_partition(resp), on, best.elbo - 10 - stages.n_rows / 200)

        runs = each_lane(lane, slots < menu.length, best._replace(elbo=best.elbo - np.inf))
        leader = take(runs, runs.elbo.argmax())
        rose = leader.elbo > best.elbo + _GAIN + 8 * eps(z) * abs(best.elbo)
        menu = branch(rose, lambda: menu_of(leader), lambda: menu)
        return rounds + 1, xp.where(rose, 0, tried + width), choose(rose, leader, best), menu

    def unfinished(state: tuple[Any, ...]) -> Any:
        return (state[1] < state[3].length) & (state[0] < _MOST_ROUNDS * k)

    first = brief(start, np.True_, -np.inf)
    state = np.int32(0), np.int32(0), first, menu_of(first)
    best = while_loop(xp, unfinished, play, state)[2].mixture
    if best.family.process:  # type: ignore[attr-defined]
        return best  # there the order matters, and is a move
    return map_estimates(lambda a: a[xp.argsort(-best.weights, stable=True)], best)


def _menu(joint: Any, z: Any, stages: Stages, few: Any) -> _Menu:
    xp, weight, index = namespace(joint), stages.rows.weight, np.arange(len(joint))
    owned = shares(joint) * weight[None]
    rows = owned.sum(1) * (stages.n_rows / weight.sum())
    used, owned = rows > _EMPTY, ratio(owned, owned.sum(1))

    odds = owned @ xp.maximum(joint - joint.max(0)[None], -1e6).T
    odds = odds - xp.diagonal(odds)[:, None]
    odds = xp.where(used[None] & (index[:, None] != index[None]), odds, -np.inf)
    partner, overlap = odds.argmax(1), odds.max(1)
    mirrored = (partner[partner] == index) & (partner < index)
    overlap = xp.where(partner[partner] == index, xp.maximum(overlap, overlap[partner]), overlap)

    misshapen = rows[:, None] * _departures(owned, z)
    worst, several, room = misshapen.max(1), used.sum() > 1, ~used.all()
    odd = worst > _MISSHAPEN + np.log(len(z))
    small = several if few is None else several & (rows < 10 * few)
    near = several if few is None else small | (overlap > _OVERLAP)
    # In several columns two clusters can pass for one in each.
    wide = odd | (few is None and len(z) > 2)
    unsorted = stages.problem.family.process & (rows[1:] > rows[:-1] + _EMPTY).any()  # type: ignore[attr-defined]
    allowed = [
        near & ~mirrored,
        room & wide,
        room & odd,
        small,
        unsorted & (index == rows.argmax()),
    ]
    allowed = xp.concatenate([one & used for one in allowed])
    promise = xp.concatenate([overlap, worst, worst, -rows, rows])
    kind = np.repeat(np.arange(5), len(index))
    order = xp.lexsort((-promise, xp.where(allowed, kind, 5))).astype(np.int32)
    return _Menu(joint, order, allowed.sum(dtype=np.int32), partner, misshapen.argmax(1))


def _departures(owned: Any, z: Any) -> Any:
    """How far (K, e) each feature of each component is from normal, in skewness and kurtosis."""
    xp = namespace(z)
    z = z.astype(float) if xp is np else z
    square = z * z
    mean, second, third, fourth = (owned @ a.T for a in (z, square, square * z, square * square))
    variance = second - mean**2
    varies = variance > 16 * eps(owned) ** 2 * second
    variance = xp.where(varies, variance, 1)
    skew = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2 - 3
    return xp.where(varies, skew**2 / 12 + kurtosis**2 / 48, 0).astype(owned.dtype)


def _moved(menu: _Menu, kind: Any, k: Any, z: Any, weight: Any) -> Any:
    """The responsibilities (K, m) after a move, with the largest components first."""
    xp, index = namespace(z), np.arange(len(menu.joint))
    here = index == k
    resp = shares(xp.where((here & (kind == _DELETE))[:, None], -np.inf, menu.joint))
    own, splitting = resp[k], (kind == _SPLIT) | (kind == _PEEL)
    leaving = branch(
        splitting,
        lambda: own * _one_side(own * weight, z, menu.feature[k], kind == _PEEL),
        lambda: own * (kind == _MERGE),
    )
    target = xp.where(splitting, (resp @ weight).argmin(), menu.partner[k])
    resp = resp + ((index == target).astype(z.dtype) - here)[:, None] * leaving[None]
    return resp[xp.argsort(-(resp @ weight), stable=True)]


def _one_side(owned: Any, z: Any, feature: Any, peel: Any) -> Any:
    """The rows (m,) on one side of a component's longest axis, or in the tails of one feature."""
    xp, share = namespace(z), owned / owned.sum()
    gap = z - (z @ share)[:, None]
    sd = xp.sqrt(gap**2 @ share)
    own = ratio(gap[feature], sd[feature])
    skew, kurtosis = (own * own * own) @ share, (own * own) ** 2 @ share - 3
    outward = xp.where(4 * skew**2 > kurtosis, own * xp.sign(skew), abs(own))
    tails = xp.where(kurtosis < 0, own > 0, outward > 1.5)
    along = own
    for _ in range(4):  # power iterations
        axis = gap @ (along * share)
        along = ratio(axis, abs(axis).max()) @ gap
    return xp.where(peel, tails, along > 0)
