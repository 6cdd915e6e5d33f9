"""Pickles and stream checkpoints that version 0.1.0 wrote still open. Never write them again.

Commit e1d5a05 wrote them, on Python 3.11 with JAX 0.9.2, NumPy 2.4 and scikit-learn 1.9.1.
The pickles named in `DENSITIES` are `MixtureModel`s that were handed the mixtures of
`tests.saved.VERSION_1`, or those described below, as the result of a fit. The other pickles are
real fits of this file's data, but for `unfitted` and `Mixture`. Each checkpoint is the file that
its call in `STREAMS` left when `batches` raised an error part-way, or for `finished` at its end.
"""

import pickle
import shutil
import warnings
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning, NotFittedError

import jaxmix as jm
from jaxmix.sklearn import GaussianMixture, MixtureModel
from tests.saved import COV, FOLDER, MEAN, PROBS, VERSION_1

FAITHFUL = jm.datasets.old_faithful()
FRAME = pd.DataFrame(FAITHFUL, columns=["eruption", "wait"])
FAITHFUL_MEANS = [[2.036388, 54.478516], [4.289662, 79.968115]]  # scikit-learn's, no regulariser
FAITHFUL_OPTIMUM = -1130.263960

NOTICES = np.arange(10.0), np.array([162.0, 267, 271, 185, 111, 61, 27, 8, 3, 1])
NOTICES_RATES = [1.256095, 2.663404]  # from EM in NumPy
NOTICES_OPTIMUM = -1989.945860

# Two groups so far apart that the optimum is each group's own moments and frequencies.
PAINTS = pd.DataFrame(
    {
        "size": [0.0, 1, 2, 1, 50, 52, 50, 52],
        "colour": pd.Categorical(
            ["red", "red", "green", "blue", "blue", "blue", "red", "green"],
            categories=["red", "green", "blue"],
        ),
    }
)


def opened(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        return pickle.loads((FOLDER / "pickles" / f"{name}.pickle").read_bytes())


def normal_terms(x, weights, means, covs):
    """Each component's weight times its density, (n, K)."""
    parts = zip(weights, means, covs, strict=True)
    return np.stack([w * stats.multivariate_normal(m, c).pdf(x) for w, m, c in parts], 1)


def assert_scores(model, x, terms):
    assert_allclose(model.score_samples(x), np.log(terms.sum(1)), rtol=1e-8, atol=1e-12)


def assert_predicts(model, x, terms):
    assert_scores(model, x, terms)
    assert_allclose(model.predict_proba(x), terms / terms.sum(1, keepdims=True), atol=1e-9)
    assert_array_equal(model.predict(x), terms.argmax(1))


COUNTS, REALS, POSITIVES = [[0], [3], [11]], [[-1.5], [0.2], [3]], [[0.6], [2], [7]]
PAIRS = [[0, -1], [2.5, 1], [1, 0]]

# Rows, and their densities (n, K) under each component. Two components have weights 0.3 and 0.7.
DENSITIES = {
    "Bernoulli": ([[0], [1]], stats.bernoulli([0.1, 0.8]).pmf),
    "Beta": ([[0.1], [0.8]], stats.beta([0.4, 3], [2, 1.1]).pdf),
    "Binomial": (COUNTS, stats.binom(12, [0.1, 0.8]).pmf),
    "Categorical": ([[2], [0]], lambda x: np.transpose(PROBS)[x[:, 0]]),
    "Exponential": (POSITIVES, stats.expon(scale=1 / np.float32([0.1, 3]).astype(float)).pdf),
    "Fixed": (REALS, stats.norm([0.1, 4], [1, 2.2]).pdf),
    "Gamma": (POSITIVES, stats.gamma([0.7, 9], scale=[1 / 1.1, 1 / 2]).pdf),
    "Geometric": ([[1], [3], [11]], stats.geom([0.1, 0.8]).pmf),
    "Heterogeneous": (
        [[0], [0.6], [7]],
        lambda x: np.hstack([x == 0, stats.truncexpon(8.5 * 0.3, 0.5, 1 / 0.3).pdf(x)]),
    ),
    "Independent": (  # one Bernoulli for every column; `text_column` has a family for each
        [[0, 1], [1, 1]],
        lambda x: stats.bernoulli([[0.1, 0.6], [0.8, 0.3]]).pmf(x[:, None]).prod(2),
    ),
    "LogNormal": (POSITIVES, stats.lognorm([0.3, 1], scale=np.exp([-0.1, 2])).pdf),
    "Multinomial": (
        [[1, 0, 3], [2, 2, 0]],
        lambda x: np.transpose([stats.multinomial(4, p).pmf(x) for p in PROBS]),
    ),
    "MultivariateNormal": (PAIRS, lambda x: normal_terms(x, [1, 1], MEAN, COV)),
    "MultivariateT": (
        PAIRS,
        lambda x: np.transpose([t.pdf(x) for t in map(stats.multivariate_t, MEAN, COV, [2.5, 30])]),
    ),
    "NegativeBinomial": (COUNTS, stats.nbinom([0.3, 5], [0.3 / 1.4, 5 / 25]).pmf),
    "Normal": (REALS, stats.norm([0.1, 4], 1.3).pdf),
    "PointMass": ([[0.1, 2]], lambda x: np.ones((1, 1))),
    "Poisson": (COUNTS, stats.poisson([1 / 3, 9]).pmf),
    "StudentT": (REALS, stats.t([2.5, 30], [0.1, 4], [1, 2.2]).pdf),
    "Truncated": (POSITIVES, stats.truncnorm([0, -3.9 / 2.2], np.inf, [0.1, 4], [1, 2.2]).pdf),
    "Uniform": ([[0.05, 2]], lambda x: np.full((1, 1), 1 / 0.6)),
    "VonMises": (REALS, stats.vonmises([0.7, 40], [-3, 0.1]).pdf),
    "Weibull": (POSITIVES, stats.weibull_min([0.7, 3], scale=[1.1, 8]).pdf),
    "from_log_prob": (REALS, stats.logistic([0.1, 4], [1, 2.2]).pdf),  # JAX's logistic.logpdf
}


@pytest.mark.parametrize("name", DENSITIES)
def test_an_estimator_of_each_family_scores_as_scipy_does(name):
    model, (x, density) = opened(name), DENSITIES[name]
    assert type(model) is MixtureModel
    assert_allclose(model.weights_, [1] if name in ("PointMass", "Uniform") else [0.3, 0.7], 1e-7)
    assert_scores(model, x, density(np.array(x)) * model.weights_[None])
    assert clone(model).family == model.family == model.mixture_.family
    if name not in ("Independent", "from_log_prob"):
        assert model.family == VERSION_1[name]().family


def test_a_full_gaussian_mixture_predicts():
    model = opened("gaussian_full")
    assert type(model) is GaussianMixture and model.converged_
    assert_allclose(model.means_, FAITHFUL_MEANS, rtol=1e-5)
    terms = normal_terms(FAITHFUL, model.weights_, model.means_, model.covariances_)
    assert_predicts(model, FAITHFUL, terms)
    assert_allclose(model.bic(FAITHFUL), 11 * np.log(272) - 2 * FAITHFUL_OPTIMUM, atol=1e-4)


def test_a_regularised_gaussian_mixture_keeps_its_columns():
    model = opened("gaussian_diag")
    assert (model.covariance_type, model.reg_covar) == ("diag", 0.01)
    assert model.mixture_.columns == tuple(model.feature_names_in_) == ("eruption", "wait")
    terms = normal_terms(FAITHFUL, model.weights_, model.means_, map(np.diag, model.covariances_))
    assert_predicts(model, FRAME, terms)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(FRAME[["wait", "eruption"]])


def test_an_estimator_keeps_its_text_categories():
    rows = PAINTS.assign(colour=PAINTS.colour.cat.reorder_categories(["blue", "red", "green"]))
    sizes = stats.norm([1, 51], [0.5**0.5, 1]).pdf(PAINTS[["size"]].to_numpy())
    colours = np.array([[0.5, 0.25], [0.25, 0.25], [0.25, 0.5]])[PAINTS.colour.cat.codes]
    assert_scores(opened("text_column"), rows, 0.5 * sizes * colours)


def test_an_estimator_with_a_given_start_predicts_and_its_clone_fits():
    model, (x, weight) = opened("given_start"), NOTICES
    assert_array_equal(model.init.params.rate, [1, 2.5])
    assert_predicts(model, x, stats.poisson(model.params_.rate).pmf(x[:, None]) * model.weights_)
    for fitted in (model, clone(model).fit(x, sample_weight=weight)):
        assert_allclose(fitted.params_.rate, NOTICES_RATES, rtol=1e-3)
        assert_allclose(fitted.lower_bound_ * weight.sum(), NOTICES_OPTIMUM, atol=1e-5)


def test_an_estimator_goes_on_from_its_fit():
    model = opened("gaussian_full").set_params(warm_start=True).fit(FAITHFUL)
    assert_allclose(model.score(FAITHFUL) * 272, FAITHFUL_OPTIMUM, atol=1e-5)


def test_an_unfitted_estimator_keeps_its_options():
    model = opened("unfitted")
    expected = MixtureModel(jm.Binomial(12), 3, tol=1e-4, n_init=2, init="range", random_state=7)
    assert model.get_params() == expected.get_params()
    with pytest.raises(NotFittedError):
        model.predict(COUNTS)


def test_a_mixture_opens():
    mixture, (x, density) = opened("Mixture"), DENSITIES["Poisson"]
    assert type(mixture) is jm.Mixture and type(mixture.params) is jm.Params
    assert_allclose(jm.log_prob(mixture, np.ravel(x)), np.log(density(x) @ [0.3, 0.7]))


def test_a_fit_opens_with_its_history():
    fit = opened("Fit")
    assert type(fit) is jm.Fit and fit.status == jm.Status.CONVERGED
    assert "Poisson" in repr(fit)
    assert_allclose(fit.mixture.params.rate, NOTICES_RATES, rtol=1e-3)
    assert len(fit.history.log_likelihood) == int(fit.n_iter) + 1
    assert_allclose(np.asarray(fit.history.log_likelihood)[-1], NOTICES_OPTIMUM, atol=1e-5)
    assert_array_equal(np.asarray(fit.history.params.rate)[0], [1, 2.5])


def poisson_start():
    return jm.Mixture.create(jm.Poisson(), [0.3, 0.7], rate=[1, 2.5])


def normal_start():
    mean, cov = [[3, 68], [4, 72]], [[[1, 0], [0, 200]]] * 2
    return jm.Mixture.create(jm.MultivariateNormal(), [0.5, 0.5], mean=mean, cov=cov)


class Stream(NamedTuple):
    """A call of `fit_stream` with two components, and its optimum."""

    batches: list
    optimum: float
    start: object = None
    options: tuple = ()
    x64: bool = True

    def fit(self, checkpoint=None):
        """The fit, and the number of times that it read the stream."""
        reads = []

        def batches():
            reads.append(None)
            return iter(self.batches)

        with jax.enable_x64(self.x64):
            init = self.start() if self.start else "auto"
            family = init.family if self.start else jm.MultivariateNormal()
            options = dict(self.options, init=init, checkpoint=checkpoint)
            return jax.device_get(jm.fit_stream(family, batches, 2, **options)), len(reads)


STREAMS = {
    "given_start": Stream([NOTICES], NOTICES_OPTIMUM, poisson_start),
    # More rows than starts are tried on, so that the passes over all of them have work to do.
    "auto": Stream([np.tile(FAITHFUL, (50, 1))] * 4, 200 * FAITHFUL_OPTIMUM),
    "plain_history": Stream(
        np.split(FAITHFUL, 4),
        FAITHFUL_OPTIMUM,
        normal_start,
        (("accelerate", False), ("history", True), ("max_iter", 60)),
    ),
    "float32": Stream(
        np.split(FAITHFUL.astype(np.float32), 4), FAITHFUL_OPTIMUM, normal_start, x64=False
    ),
    "finished": Stream([NOTICES], NOTICES_OPTIMUM, poisson_start),
}


@pytest.mark.parametrize("name", STREAMS)
def test_a_checkpoint_resumes_to_the_optimum(name, tmp_path):
    stream, path = STREAMS[name], tmp_path / "fit.npz"
    shutil.copyfile(FOLDER / "checkpoints" / f"{name}.npz", path)  # resuming writes to it
    with np.load(path) as saved:
        made = next(int(saved[key]) for key in saved if key.endswith(".passes"))
    (fit, reads), (afresh, _) = stream.fit(path), stream.fit()
    assert made > 1
    assert reads == 2 + (fit.n_iter + 1) - made  # two checks, and only the passes that were left
    assert fit.status == jm.Status.CONVERGED
    assert fit.mixture.weights.dtype == (np.float64 if stream.x64 else np.float32)
    assert_allclose(fit.log_likelihood, stream.optimum, rtol=1e-8 if stream.x64 else 1e-5)
    if stream.start is poisson_start:
        assert_allclose(fit.mixture.params.rate, NOTICES_RATES, rtol=1e-3)
    else:
        assert_allclose(fit.mixture.params.mean, FAITHFUL_MEANS, rtol=1e-3)
    if name == "finished":
        assert reads <= 2  # one to check the rows, and one to check the family
    if name == "plain_history":
        assert len(fit.history.log_likelihood) == fit.n_iter + 1
        assert_allclose(fit.history.log_likelihood, afresh.history.log_likelihood, rtol=1e-10)
        assert_allclose(fit.history.params.mean, afresh.history.params.mean, rtol=1e-8)
