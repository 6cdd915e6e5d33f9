"""Finite mixture distributions, fitted by EM in JAX."""

from jaxmix import datasets
from jaxmix.data.kinds import Intervals, Missing
from jaxmix.em.fit import fit
from jaxmix.em.result import Fit
from jaxmix.em.steps import em_step, m_step, q_function
from jaxmix.evaluate import log_likelihood, log_prob, predict, responsibilities, sample
from jaxmix.families.base import Family
from jaxmix.families.multivariate_normal import MultivariateNormal
from jaxmix.families.normal import Normal
from jaxmix.families.params import Params
from jaxmix.families.poisson import Poisson
from jaxmix.mixture import Mixture
from jaxmix.status import FitWarning, Status
from jaxmix.supports import counts, positive, real, unit_interval
from jaxmix.verify import check_m_step

__all__ = [
    "Family",
    "Fit",
    "FitWarning",
    "Intervals",
    "Missing",
    "Mixture",
    "MultivariateNormal",
    "Normal",
    "Params",
    "Poisson",
    "Status",
    "check_m_step",
    "counts",
    "datasets",
    "em_step",
    "fit",
    "log_likelihood",
    "log_prob",
    "m_step",
    "positive",
    "predict",
    "q_function",
    "real",
    "responsibilities",
    "sample",
    "unit_interval",
]

_LATER = {
    "families.bernoulli": "Bernoulli", "families.binomial": "Binomial", "families.geometric": "Geometric",
    "families.categorical": "Categorical", "families.multinomial": "Multinomial",
    "families.negative_binomial": "NegativeBinomial", "families.independent": "Independent",
    "families.exponential": "Exponential", "families.log_normal": "LogNormal", "families.gamma": "Gamma",
    "families.weibull": "Weibull", "families.beta": "Beta", "families.von_mises": "VonMises",
    "families.student_t": "StudentT", "families.multivariate_t": "MultivariateT",
    "families.uniform": "Uniform", "families.point_mass": "PointMass", "families.fixed": "Fixed",
    "families.heterogeneous": "Heterogeneous", "families.custom": "from_log_prob",
    "families.truncated": "Truncated", "describe": "cdf quantile mean variance marginal conditional impute",
    "inference.criteria": "n_parameters aic bic icl", "inference.selection": "select",
    "inference.errors": "standard_errors", "inference.resampling": "bootstrap", "inference.ratio": "likelihood_ratio_test",
    "scale.many": "fit_many", "scale.stream": "fit_stream", "scale.online": "online_init online_update",
    "scale.sharding": "shard_rows", "files": "save load",
}  # fmt: skip


def __getattr__(name: str) -> object:
    import importlib

    for module, names in _LATER.items():
        if name in names.split():
            return getattr(importlib.import_module(f"jaxmix.{module}"), name)
    raise AttributeError(name)
