import jax
import numpy as np
import pytest
from scipy import stats

import jaxmix as jm

RANDOM = np.random.default_rng(0)
BATCHES = RANDOM.normal(np.where(RANDOM.random((400, 50)) < 0.3, 0, 4), 1)
STEPS = np.arange(1.0, 401) ** -0.6
START = jm.Mixture.create(jm.Normal(), [0.5, 0.5], mean=[1, 2], sd=[2, 2])


@jax.jit
def scan(state, batches, steps):
    def step(state, inputs):
        state = jm.online_update(state, *inputs)
        return state, state.mean_log_likelihood

    return jax.lax.scan(step, state, (batches, steps))


def textbook(batches, steps):
    """Online EM on the raw moments 1, x and x²."""
    weights, mean, sd, average = np.array([0.5, 0.5]), np.array([1, 2]), np.array([2, 2]), 0
    for x, step in zip(batches, steps, strict=True):
        joint = weights * stats.norm.pdf(x[:, None], mean, sd)
        moments = np.vander(x, 3, increasing=True).T @ (joint / joint.sum(1, keepdims=True))
        average = (1 - step) * average + step * moments / len(x)
        weights, mean = average[0] / average[0].sum(), average[1] / average[0]
        sd = np.sqrt(average[2] / average[0] - mean**2)
    return weights, mean, sd


def values(state):
    return state.mixture.weights, state.mixture.params.mean, state.mixture.params.sd


def test_a_scan_follows_the_textbook_recursion_to_the_truth():
    state, scores = scan(jm.online_init(START), BATCHES, STEPS)
    np.testing.assert_allclose(values(state), textbook(BATCHES, STEPS), rtol=1e-9)
    np.testing.assert_allclose(values(state), [[0.3, 0.7], [0, 4], [1, 1]], atol=0.1)
    first = stats.norm.pdf(BATCHES[0][:, None], [1, 2], 2).mean(1)
    np.testing.assert_allclose(scores[0], np.log(first).mean())
    assert (state.n_batches, state.n_rejected) == (400, 0)


def test_float32_far_from_the_origin_keeps_its_spread():
    start = START.replace(params=START.params.replace(mean=START.params.mean + 1e4))
    state, _ = scan(jm.online_init(start.astype(np.float32)), np.float32(BATCHES + 1e4), STEPS)
    assert {a.dtype for a in values(state)} == {np.dtype(np.float32)}
    np.testing.assert_allclose(state.mixture.params.sd, textbook(BATCHES, STEPS)[2], rtol=1e-3)


def test_traced_bad_batches_are_counted_and_left_out():
    batches, steps, bad = BATCHES.copy(), STEPS.copy(), [3, 50, 70, 90]
    batches[3, 0], batches[50, 7], batches[70, 1], steps[90] = np.nan, np.inf, 1e200, 1.5
    state, scores = scan(jm.online_init(START), batches, steps)
    expected = textbook(np.delete(BATCHES, bad, 0), np.delete(STEPS, bad))
    np.testing.assert_allclose(values(state), expected, rtol=1e-9)
    assert (state.n_batches, state.n_rejected) == (396, 4)
    assert np.flatnonzero(np.isnan(scores)).tolist() == bad


@pytest.mark.parametrize(
    ("x", "step", "message"),
    [
        ([0, np.inf], 0.5, "row 1 of x"),
        ([0, 1e200], 0.5, "not finite"),
        ([0, np.nan], 0.5, "jm.Missing"),
        ([0, 1], 0, "step_size"),
        ([0, 1], [0.5], "step_size"),
    ],
)
def test_concrete_bad_values_raise(x, step, message):
    with pytest.raises(ValueError, match=message):
        jm.online_update(jm.online_init(START), x, step)


def test_weights_are_repeats_and_an_empty_batch_changes_nothing():
    state = jm.online_update(
        jm.online_init(START), [0, 1, 5, np.inf], 1.0, sample_weight=[2, 1, 3, 0]
    )
    state = jm.online_update(state, [7, 8], 0.5, sample_weight=[0, 0])
    np.testing.assert_allclose(values(state), textbook([np.array([0, 0, 1, 5, 5, 5])], [1]))
    assert (state.n_batches, state.n_rejected) == (1, 0)


def test_first_rows_start_the_average_and_set_its_kind():
    start = jm.Mixture.create(jm.Normal(), [1], mean=[9], sd=[3])
    state = jm.online_init(start, jm.Missing(BATCHES[0]))
    assert state.mixture.params.mean == 9
    holed = np.where(BATCHES[1] > 4, np.nan, BATCHES[1])
    state = jm.online_update(jm.online_update(state, holed, 1 / 2), BATCHES[2], 1 / 3)
    seen = [BATCHES[0], holed, BATCHES[2]]
    np.testing.assert_allclose(np.ravel(values(state)), [1, np.nanmean(seen), np.nanstd(seen)])


def test_steps_of_one_over_t_give_the_sample_covariance_in_each_lane():
    x = BATCHES.reshape(2, 10, -1, 2) @ np.array([[1, 0.5], [0, 1]])
    start = jm.Mixture.create(jm.MultivariateNormal(), [1], mean=[[9, -9]], cov=[np.eye(2)])
    lanes = jax.vmap(scan, (None, 0, None))(jm.online_init(start), x, 1 / np.arange(1, 11))[0]
    expected = [np.cov(lane.reshape(-1, 2).T, bias=True) for lane in x]
    np.testing.assert_allclose(lanes.mixture.params.cov[:, 0], expected, rtol=1e-9)


@pytest.mark.exhaustive
def test_a_family_fitted_by_newton_steps_reaches_its_maximum():
    x = 3 * np.random.default_rng(1).weibull(1.7, BATCHES.shape)
    start = jm.Mixture.create(jm.Weibull(), [1], shape=[1], scale=[2])
    params = scan(jm.online_init(start), x, np.arange(1.0, 401) ** -0.9)[0].mixture.params
    shape, _, scale = stats.weibull_min.fit(x.ravel(), floc=0)
    np.testing.assert_allclose([params.shape[0], params.scale[0]], [shape, scale], rtol=0.02)
