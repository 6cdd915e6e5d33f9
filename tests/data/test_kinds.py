"""A new kind of data, and new terms in the model, need no change to the frame."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmix as jm
from jaxmix.data.kinds import Kind
from jaxmix.families.abilities import tuning
from jaxmix.families.wrapper import Wrapper


class LessOffsets(Wrapper):
    """A family on blocks (3, B), whose value is the first cell less the other two."""

    def kernel(self, params):
        inner = tuning.kernel(self.family, params)
        return tuning.Kernel(
            lambda x: inner.log_prob(self.embed(x)[0]),
            lambda x, resp: inner.statistics(self.embed(x)[0], resp),
        )

    def embed(self, x):
        return x[:1] - x[1:].sum(0, keepdims=True)

    measured = embed

    def start(self, x, resp):
        mean = resp @ self.embed(x)[0] / resp.sum(1)
        return self.family.from_moments(mean, jnp.ones_like(mean))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Offset(Kind):
    y: object
    offsets: object

    @staticmethod
    def adapt(family, widths):
        assert widths == (1, 2)
        return LessOffsets(family)


RNG = np.random.default_rng(0)
VALUES, OFFSETS = RNG.normal(3, 2, 9001), RNG.normal(0, 50, (9001, 2))
ROWS = Offset(VALUES + OFFSETS.sum(1), OFFSETS)


def part(rows):
    return jax.tree.map(lambda a: a[rows], ROWS)


def sharded():
    x, weight = jm.shard_rows(ROWS)
    return jm.fit(jm.Normal(), x, 1, sample_weight=weight)


WAYS = {
    "padded and sampled": lambda: jm.fit(jm.Normal(), ROWS, 1),
    "sharded": sharded,
    "streamed": lambda: jm.fit_stream(jm.Normal(), lambda: map(part, np.s_[:77, 77:]), 1),
    "stacked": lambda: jm.fit_many(jm.Normal(), part(None), 1),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_rows_fields_stay_together(way):
    params = WAYS[way]().mixture.params
    np.testing.assert_allclose(np.ravel([params.mean, params.sd]), [VALUES.mean(), VALUES.std()])


class GammaPrior(jm.Poisson):
    """Each rate has the prior Gamma(11, 1)."""

    def update(self, params, stats, count):
        return jm.Params(rate=(stats + 10) / (count + 1))

    def log_prior(self, params, weights):
        return (10 * jnp.log(params.rate) - params.rate).sum()


def test_the_loop_climbs_a_prior_and_reports_the_likelihood_without_it():
    x = np.array([0, 1, 2])
    start = jm.Mixture.create(GammaPrior(), [1], rate=[1])  # the likelihood can only fall from here
    fit = jm.fit(GammaPrior(), x, init=start)
    assert fit.mixture.params.rate[0] == pytest.approx(13 / 4)
    assert fit.log_likelihood == pytest.approx(stats.poisson.logpmf(x, 13 / 4).sum())


class Leaning(jm.Normal):
    def log_weights(self, params, weights, x):
        return jax.nn.log_softmax(jnp.stack([x, -x]), axis=0)


def test_weights_that_depend_on_the_row_reach_the_sweep_and_the_densities():
    x = np.array([-1.0, 0.5, 2.0])
    mixture = jm.Mixture.create(Leaning(), [0.5, 0.5], mean=[0, 1], sd=[1, 1])
    gate = special.expit(2 * x)
    expected = np.log(gate * stats.norm.pdf(x) + (1 - gate) * stats.norm.pdf(x, 1))
    np.testing.assert_allclose(jm.log_prob(mixture, x), expected)
    with pytest.warns(jm.FitWarning, match="max_iter"):
        fit = jm.fit(Leaning(), x, init=mixture, max_iter=0)
    assert fit.log_likelihood == pytest.approx(expected.sum())
