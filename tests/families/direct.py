"""Direct maximisation of a likelihood that is written without jaxmix."""

import numpy as np
from scipy import optimize, special


def assert_is_the_maximum(result, log_likelihood, start, estimates):
    """Check a fit of two components, and its path, against a general optimiser.

    `log_likelihood(weights, values)` takes positive `values` where `start` is positive.
    """
    start = np.asarray(start, float)

    def unpack(v):
        values = np.where(start > 0, np.exp(np.where(start > 0, v[1:], 0)), v[1:])
        return special.softmax([v[0], 0]), values

    first = np.r_[0, np.where(start > 0, np.log(abs(start)), start)]
    best = optimize.minimize(lambda v: -log_likelihood(*unpack(v)), first, jac="3-point")
    weights, values = unpack(best.x)
    assert result.converged
    np.testing.assert_allclose(result.log_likelihood, -best.fun, rtol=0, atol=1e-5)
    np.testing.assert_allclose(result.mixture.weights, weights, atol=1e-3)
    np.testing.assert_allclose(np.concatenate(estimates), values, rtol=2e-3)
    path = np.asarray(result.history.log_likelihood)[: int(result.n_iter) + 1]
    assert path[-1] > path[0]
    assert np.diff(path).min() > -1e-9
