"""Finite mixture distributions, fitted by EM in JAX."""

from jaxmix import datasets
from jaxmix.data.kinds import Intervals, Missing
from jaxmix.describe import cdf, conditional, impute, marginal, mean, quantile, variance
from jaxmix.em.fit import fit
from jaxmix.em.result import Fit
from jaxmix.em.steps import em_step, m_step, q_function
from jaxmix.evaluate import log_likelihood, log_prob, predict, responsibilities, sample
from jaxmix.families.base import Family
from jaxmix.families.bernoulli import Bernoulli
from jaxmix.families.beta import Beta
from jaxmix.families.binomial import Binomial
from jaxmix.families.categorical import Categorical
from jaxmix.families.custom import from_log_prob
from jaxmix.families.exponential import Exponential
from jaxmix.families.fixed import Fixed
from jaxmix.families.gamma import Gamma
from jaxmix.families.geometric import Geometric
from jaxmix.families.heterogeneous import Heterogeneous
from jaxmix.families.independent import Independent
from jaxmix.families.log_normal import LogNormal
from jaxmix.families.multinomial import Multinomial
from jaxmix.families.multivariate_normal import MultivariateNormal
from jaxmix.families.multivariate_t import MultivariateT
from jaxmix.families.negative_binomial import NegativeBinomial
from jaxmix.families.normal import Normal
from jaxmix.families.params import Params
from jaxmix.families.point_mass import PointMass
from jaxmix.families.poisson import Poisson
from jaxmix.families.student_t import StudentT
from jaxmix.families.truncated import Truncated
from jaxmix.families.uniform import Uniform
from jaxmix.families.von_mises import VonMises
from jaxmix.families.weibull import Weibull
from jaxmix.files import load, save
from jaxmix.inference.criteria import aic, bic, icl, n_parameters
from jaxmix.inference.errors import standard_errors
from jaxmix.inference.ratio import likelihood_ratio_test
from jaxmix.inference.resampling import bootstrap
from jaxmix.inference.selection import select
from jaxmix.mixture import Mixture
from jaxmix.scale.many import fit_many
from jaxmix.scale.online import online_init, online_update
from jaxmix.scale.sharding import shard_rows
from jaxmix.scale.stream import fit_stream
from jaxmix.status import FitWarning, Status
from jaxmix.supports import counts, positive, real, unit_interval
from jaxmix.verify import check_m_step

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Exponential",
    "Family",
    "Fit",
    "FitWarning",
    "Fixed",
    "Gamma",
    "Geometric",
    "Heterogeneous",
    "Independent",
    "Intervals",
    "LogNormal",
    "Missing",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "MultivariateT",
    "NegativeBinomial",
    "Normal",
    "Params",
    "PointMass",
    "Poisson",
    "Status",
    "StudentT",
    "Truncated",
    "Uniform",
    "VonMises",
    "Weibull",
    "aic",
    "bic",
    "bootstrap",
    "cdf",
    "check_m_step",
    "conditional",
    "counts",
    "datasets",
    "em_step",
    "fit",
    "fit_many",
    "fit_stream",
    "from_log_prob",
    "icl",
    "impute",
    "likelihood_ratio_test",
    "load",
    "log_likelihood",
    "log_prob",
    "m_step",
    "marginal",
    "mean",
    "n_parameters",
    "online_init",
    "online_update",
    "positive",
    "predict",
    "q_function",
    "quantile",
    "real",
    "responsibilities",
    "sample",
    "save",
    "select",
    "shard_rows",
    "standard_errors",
    "unit_interval",
    "variance",
]
