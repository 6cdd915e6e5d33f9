"""Finite mixture distributions, fitted by EM in JAX."""

from jaxmix import datasets
from jaxmix.check.m_step import check_m_step
from jaxmix.data.given import Given
from jaxmix.data.kinds import Intervals, Missing, Noisy
from jaxmix.distribution.describe import (
    cdf,
    conditional,
    impute,
    marginal,
    mean,
    quantile,
    variance,
)
from jaxmix.distribution.evaluate import log_likelihood, log_prob, predict, responsibilities, sample
from jaxmix.distribution.responses import predict_mean
from jaxmix.em.fit import fit
from jaxmix.em.result import Fit
from jaxmix.em.steps import em_step, m_step, q_function
from jaxmix.em.variational import fit_variational
from jaxmix.families import catalogue as _catalogue
from jaxmix.families.base import Family
from jaxmix.families.catalogue import *  # noqa: F403
from jaxmix.families.custom import from_log_prob
from jaxmix.families.params import Params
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

__all__ = [
    "Family", "Fit", "FitWarning", "Given", "Intervals", "Missing", "Mixture", "Noisy", "Params",
    "Status", "aic", "bic", "bootstrap", "cdf", "check_m_step", "conditional", "counts", "datasets",
    "em_step", "fit", "fit_many", "fit_stream", "fit_variational", "from_log_prob", "icl", "impute",
    "likelihood_ratio_test", "load", "log_likelihood", "log_prob", "m_step", "marginal", "mean",
    "n_parameters", "online_init", "online_update", "positive", "predict", "predict_mean",
    "q_function", "quantile", "real", "responsibilities", "sample", "save", "select", "shard_rows",
    "standard_errors", "unit_interval", "variance",
]  # fmt: skip
__all__ += [name for name in vars(_catalogue) if not name.startswith("_")]
