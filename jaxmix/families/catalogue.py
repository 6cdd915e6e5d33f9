"""The built-in families. `jaxmix` exports these, and a saved file can name them."""

from jaxmix.families.combinators.fixed import Fixed as Fixed
from jaxmix.families.combinators.heterogeneous import Heterogeneous as Heterogeneous
from jaxmix.families.combinators.independent import Independent as Independent
from jaxmix.families.combinators.truncated import Truncated as Truncated
from jaxmix.families.combinators.with_noise import WithNoise as WithNoise
from jaxmix.families.conjugate.with_prior import WithPrior as WithPrior
from jaxmix.families.constant.point_mass import PointMass as PointMass
from jaxmix.families.constant.uniform import Uniform as Uniform
from jaxmix.families.continuous.beta import Beta as Beta
from jaxmix.families.continuous.exponential import Exponential as Exponential
from jaxmix.families.continuous.gamma import Gamma as Gamma
from jaxmix.families.continuous.log_normal import LogNormal as LogNormal
from jaxmix.families.continuous.multivariate_t import MultivariateT as MultivariateT
from jaxmix.families.continuous.student_t import StudentT as StudentT
from jaxmix.families.continuous.von_mises import VonMises as VonMises
from jaxmix.families.continuous.weibull import Weibull as Weibull
from jaxmix.families.discrete.bernoulli import Bernoulli as Bernoulli
from jaxmix.families.discrete.binomial import Binomial as Binomial
from jaxmix.families.discrete.categorical import Categorical as Categorical
from jaxmix.families.discrete.geometric import Geometric as Geometric
from jaxmix.families.discrete.multinomial import Multinomial as Multinomial
from jaxmix.families.discrete.negative_binomial import NegativeBinomial as NegativeBinomial
from jaxmix.families.discrete.poisson import Poisson as Poisson
from jaxmix.families.gaussian.multivariate_normal import MultivariateNormal as MultivariateNormal
from jaxmix.families.gaussian.normal import Normal as Normal
