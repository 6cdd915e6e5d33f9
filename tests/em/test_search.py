"""How much the search does, and what it finds."""

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.mixture import GaussianMixture

import jaxmix as jm
from jaxmix.core import devices
from jaxmix.data.rows import read_for
from jaxmix.em import loop, partitions, stages
from jaxmix.em.cost import row_cost
from jaxmix.numerics.draws import fold, uniforms
from tests.tools import clusters

FULL = jm.MultivariateNormal()
FAITHFUL = jm.datasets.old_faithful()
SEED = np.zeros(2, np.uint32)


@pytest.fixture
def runs(monkeypatch):
    """The passes of each run that an eager fit makes."""
    made, run = [], stages.Stages.run

    def counted(*arguments):
        outcome = run(*arguments)
        made.append(int(outcome.fit.n_iter))
        return outcome

    monkeypatch.setattr(stages.Stages, "run", counted)
    return made


def test_the_search_stops_when_starts_agree_and_goes_on_when_they_do_not(runs):
    jm.fit(FULL, FAITHFUL, 2)
    easy = len(runs)
    jm.fit(FULL, FAITHFUL, 4)
    assert easy < 15 < 25 < len(runs) - easy


def test_every_start_that_was_asked_for_is_made(runs):
    jm.fit(FULL, FAITHFUL, 2, n_init=21)
    assert len(runs) == 22  # and the final run


def test_starts_that_agree_on_a_poor_optimum_do_not_end_the_search():
    x = jm.datasets.galaxies() / 1000  # every careful k-means start ends at -205.2 here
    for seed in range(5):
        fit = jm.fit(jm.Normal(), x, 4, key=jax.random.key(seed))
        assert fit.log_likelihood - len(x) * np.log(1000) > -765.694 - 0.01  # mclust's


def test_many_separate_clusters_reach_the_optimum_near_the_truth():
    rng = np.random.default_rng(0)
    centres = 7 * np.indices((6, 5)).reshape(2, -1).T + rng.uniform(-1, 1, (30, 2))
    x = clusters(1, centres, np.ones(30), 60)
    peer = GaussianMixture(30, means_init=centres, reg_covar=0, tol=1e-8, random_state=0)
    peer.set_params(weights_init=np.full(30, 1 / 30), precisions_init=[np.eye(2)] * 30)
    truth = peer.fit(x).score(x) * len(x)
    for seed in range(3):
        assert jm.fit(FULL, x, 30, key=jax.random.key(seed)).log_likelihood > truth - 0.01


def test_the_budget_follows_what_a_pass_costs():
    def cost(family, x, **params):
        mixture = jm.Mixture.create(family, [1], **params)
        working, data = read_for(mixture, x)
        return row_cost(working, data.rows.x)

    exact = cost(jm.Gamma(), [1.0], shape=[2], rate=[1])
    censored = cost(jm.Gamma(), jm.Intervals([1.0], [2.0]), shape=[2], rate=[1])
    assert cost(jm.Normal(), [1.0], mean=[0], sd=[1]) < exact < censored / 100


def test_in_step_a_default_fit_makes_few_passes_in_sequence(monkeypatch):
    passes, advance = [], loop.advance

    def counted(*arguments):
        jax.debug.callback(lambda: passes.append(1))  # once for all the lanes
        return advance(*arguments)

    monkeypatch.setattr(loop, "advance", counted)
    with devices.target("counting"):  # an accelerator, for which nothing is compiled yet
        fit = jm.fit(FULL, FAITHFUL, 3)
    assert fit.log_likelihood > -1127.199  # mclust's
    # One after another, 48 starts and their finalists take over 1,300 passes here.
    assert 30 < len(passes) < 200


def test_partitions_are_the_same_in_numpy_and_under_jit():
    x = clusters(0, 5 * np.indices((4, 3)).reshape(2, -1).T, np.ones(12), 20)

    def partition(x, weight, active, seed):
        return partitions.k_means(partitions.Cloud.of(x.T, weight, None, active), seed)

    arguments = x, np.ones(240), np.arange(16) < 12, SEED
    np.testing.assert_array_equal(partition(*arguments), jax.jit(partition)(*arguments))


def test_regrouping_wide_rows_cuts_off_more_than_the_row_that_it_aims_at():
    x = clusters(0, 9 * np.eye(3, 60), np.ones(3), 100)
    cloud = partitions.Cloud.of(x.T, np.ones(300), None, np.ones(3, bool))
    joint = -((x[None] - 9 * np.eye(3, 60)[:, None]) ** 2).sum(2) / 2
    sizes = [partitions.regrouped(cloud, joint, fold(SEED, i)).sum(1).min() for i in range(40)]
    assert np.percentile(sizes, 10) > 4


def test_draws_are_uniform_and_unrelated_between_seeds():
    draws = np.array([uniforms(fold(SEED, i), (500,), float) for i in range(500)])
    for sample in (draws[0], draws[:, 0], draws.ravel()):
        assert stats.kstest(sample, "uniform").pvalue > 0.001
    for a, b in ((draws[1:], draws[:-1]), (draws[:, 1:], draws[:, :-1])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.01
