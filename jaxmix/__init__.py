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
