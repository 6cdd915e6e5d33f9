"""Estimators for scikit-learn's pipelines and searches. They need the `sklearn` extra."""

from jaxmix.core.extras import require

require("sklearn", extra="sklearn")

from jaxmix.sklearn.bayesian import BayesianGaussianMixture  # noqa: E402
from jaxmix.sklearn.classifier import MixtureClassifier  # noqa: E402
from jaxmix.sklearn.gaussian import GaussianMixture  # noqa: E402
from jaxmix.sklearn.model import MixtureModel  # noqa: E402
from jaxmix.sklearn.regressor import MixtureRegressor  # noqa: E402

__all__ = [
    "BayesianGaussianMixture",
    "GaussianMixture",
    "MixtureClassifier",
    "MixtureModel",
    "MixtureRegressor",
]
