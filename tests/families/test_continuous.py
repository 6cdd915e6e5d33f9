"""The continuous families against SciPy, and on the inputs that break mixture libraries."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxmix as jm
from jaxmix.families.abilities import slicing, starting, tuning, updating
from tests.families.registry.continuous import CASES, SCIPY
from tests.families.registry.paper import A
from tests.tools import exhaustive

N = 1000
TRUTH = {case.name: case for case in CASES}
WITH_CDF = ["exponential", "log-normal", "gamma", "weibull", "beta", "student-t"]


def component(name, k=0):
    return {field: values[k] for field, values in TRUTH[name].params.items()}


def frozen(name, params):
    return SCIPY[TRUTH[name].family](**params)


def arrays(dtype=np.float64, **params):
    return jm.Params(**{field: np.asarray(value, dtype) for field, value in params.items()})


def draw(name, k=0, n=N):
    return frozen(name, component(name, k)).rvs(n, random_state=np.random.default_rng(k))


@functools.cache
def starter(family):
    return jax.jit(lambda x, resp: starting.start(family, x, resp))


def fit_parts(family, *parts, dtype=np.float64):
    """A fit from the family's own start for the partition into these parts."""
    x = np.concatenate(parts).astype(dtype)
    resp = np.repeat(np.eye(len(parts), dtype=dtype), [len(part) for part in parts], axis=1)
    start = jm.Mixture(family, resp.mean(1), starter(family)(x.T, resp))
    return jm.fit(family, x, init=start)


def fitted(result, k=0):
    return {field: np.asarray(a, float)[k] for field, a in result.mixture.params.as_dict().items()}


# One component.


def thorough(objective, start, args, disp):
    """SciPy's default simplex can stop more than 1 short of a t's best log-likelihood."""
    for _ in range(3):
        start = optimize.fmin(objective, start, args, xtol=1e-7, ftol=1e-9, disp=False)
    return start


@pytest.mark.parametrize(
    ("name", "distribution", "held"),
    [
        ("exponential", stats.expon, {"floc": 0}),
        ("log-normal", stats.lognorm, {"floc": 0}),
        ("gamma", stats.gamma, {"floc": 0}),
        ("weibull", stats.weibull_min, {"floc": 0}),
        ("beta", stats.beta, {"floc": 0, "fscale": 1}),
        ("von-mises", stats.vonmises, {"fscale": 1}),
        ("student-t", stats.t, {"optimizer": thorough}),
    ],
)
def test_one_component_is_scipys_maximum_likelihood_fit(name, distribution, held):
    for x in draw(name, 0), draw(name, 1):
        result = fit_parts(TRUTH[name].family, x)
        expected = distribution.logpdf(x, *distribution.fit(x, **held))
        np.testing.assert_allclose(frozen(name, fitted(result)).logpdf(x), expected, atol=1e-3)
        assert result.log_likelihood > expected.sum() - 1e-6


@pytest.mark.exhaustive
def test_one_multivariate_t_is_the_maximum_that_an_optimiser_finds():
    x, family = draw("multivariate-t")[:, :2], jm.MultivariateT()

    def unpack(v):
        root = np.array([[v[2], 0], [v[3], v[4]]])
        return {"loc": v[:2], "scale": root @ root.T, "df": np.exp(v[5])}

    best = optimize.minimize(
        lambda v: -SCIPY[family](**unpack(v)).logpdf(x).sum(), [0, 0, 1, 0, 1, 1]
    )
    for field, value in fitted(fit_parts(family, x)).items():
        np.testing.assert_allclose(value, unpack(best.x)[field], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["gamma", "beta", "von-mises"])
def test_inner_solves_are_exact_from_flat_to_sharp(name):
    """One update solves the likelihood equations."""
    family, rng = TRUTH[name].family, np.random.default_rng(0)
    step = jax.jit(
        lambda x: family.update(*sums(family, starting.start(family, x, jnp.ones((1, N))), x))
    )
    for size in 0.03, 0.3, 3, 30, 300, 3e4:
        if name == "gamma":
            x = rng.gamma(size, size=N)
            p = step(x)
            got = [p.shape / p.rate, special.digamma(p.shape) - np.log(p.rate)]
            expected = [x.mean(), np.log(x).mean()]
        elif name == "beta":
            x = rng.beta(size, 2, size=N)
            p = step(x)
            got = special.digamma([p.a, p.b]) - special.digamma(p.a + p.b)
            expected = [np.log(x).mean(), np.log1p(-x).mean()]
        else:
            x = rng.vonmises(2, size, size=N)
            p, centre = step(x), np.exp(1j * x).mean()
            got = [p.mean, 1 - special.i1e(p.concentration) / special.i0e(p.concentration)]
            expected = [np.angle(centre), 1 - abs(centre)]
        np.testing.assert_allclose(np.ravel(got), expected, rtol=1e-9)


def sums(family, params, x):
    """The arguments of an update, for one component."""
    return (
        params,
        tuning.kernel(family, params).statistics(x, jnp.ones((1, len(x)))),
        jnp.full(1, 1.0 * len(x)),
    )


@pytest.mark.parametrize("name", ["log-normal", "gamma", "beta", "von-mises"])
def test_recentred_statistics_are_those_gathered_at_the_new_parameters(name):
    family, params, x = TRUTH[name].family, TRUTH[name].truth.params, draw(name)
    resp = np.stack([np.linspace(0, 1, N), np.linspace(1, 0, N)])

    @jax.jit
    def both(old, new):
        moved = updating.recentre(
            family, old, new, tuning.kernel(family, old).statistics(x, resp), resp.sum(1)
        )
        return moved, tuning.kernel(family, new).statistics(x, resp)

    np.testing.assert_allclose(*both(params, jax.tree.map(np.flip, params)), rtol=1e-10)


# Distributions.


@functools.cache
def tails(name):
    """Functions for both log tails (2, B), and for their gradients and Hessians."""
    family, fields = TRUTH[name].family, list(component(name))

    def at(v, x):
        return jnp.stack(family.log_tails(jm.Params(**dict(zip(fields, v, strict=True))), x))

    def derivatives(v, x):
        return jax.jacrev(at)(v, x), jax.jacfwd(jax.jacrev(at))(v, x)

    return jax.jit(at), jax.jit(jax.vmap(derivatives, (None, 0), 1))


def scipy_tails(name, v, x):
    distribution = frozen(name, dict(zip(component(name), v, strict=True)))
    with np.errstate(divide="ignore"):
        lower, upper = distribution.cdf(x), distribution.sf(x)
        return np.where(
            lower < upper, [np.log(lower), np.log1p(-lower)], [np.log1p(-upper), np.log(upper)]
        )


def probes(name, k):
    """Points from far in one tail to far in the other, and the edge and outside of the domain."""
    distribution = frozen(name, component(name, k))
    inside = [*distribution.ppf([1e-40, 1e-5, 0.3, 0.5]), *distribution.isf([0.2, 1e-5, 1e-40])]
    return np.array([*inside, -3, 0, 1, 2], float)


@pytest.mark.parametrize("name", WITH_CDF)
def test_tails_match_scipy(name):
    for k in 0, 1:
        v, x = np.array([*component(name, k).values()], float), probes(name, k)
        np.testing.assert_allclose(tails(name)[0](v, x), scipy_tails(name, v, x), rtol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", WITH_CDF)
def test_tails_have_two_derivatives_everywhere(name):
    v, x = np.array([*component(name).values()], float), probes(name, 0)
    gradient, hessian = tails(name)[1](v, x)
    for j, h in enumerate(1e-5 * np.eye(len(v))):
        ends = [np.nan_to_num(scipy_tails(name, v + s * h, x), neginf=0) for s in (1, -1)]
        np.testing.assert_allclose(gradient[..., j], (ends[0] - ends[1]) / 2e-5, 1e-5, 1e-7)
        ends = [tails(name)[1](v + s * h, x)[0] for s in (1, -1)]
        np.testing.assert_allclose(hessian[..., j], (ends[0] - ends[1]) / 2e-5, 1e-5, 1e-7)
    extreme = np.float32([-1e30, 0, 1e-30, 1e-10, 1 - 1e-7, 1e10, 1e30])
    for derivative in tails(name)[1](np.float32(v), extreme):
        assert not extreme[
            ~np.isfinite(derivative).reshape(2, len(extreme), -1).all((0, 2))
        ].tolist()


@pytest.mark.parametrize("name", WITH_CDF)
def test_moments_match_scipy(name):
    case = TRUTH[name]
    expected = [frozen(name, component(name, k)).stats() for k in (0, 1)]
    got = jax.jit(case.family.moments)(case.truth.params)
    np.testing.assert_allclose(np.transpose(got), expected, rtol=1e-11)


def test_a_tight_weibull_keeps_its_variance_in_float32():
    params = arrays(np.float32, shape=[11, 1e5], scale=[1, 1e4])
    expected = [stats.weibull_min.var(11), 1e8 * np.pi**2 / 6e10]
    np.testing.assert_allclose(jax.jit(jm.Weibull().moments)(params)[1], expected, rtol=1e-4)


def test_moments_that_a_t_lacks_are_not_numbers():
    params = arrays(loc=np.ones((3, 3)), scale=[A] * 3, df=[1, 2, 4])
    mean, cov = jax.jit(jm.MultivariateT().moments)(params)
    np.testing.assert_array_equal(mean[:, 0], [np.nan, 1, 1])
    np.testing.assert_array_equal(cov[:, 0, :2], [[np.nan, np.nan], [np.inf, np.nan], [2, 1]])
    np.testing.assert_array_equal(jm.MultivariateT().location(params), [1, 1, 1])


def test_von_mises_draws_follow_scipys_distribution():
    kappa, labels = [0, 0.5, 20, 1e9], np.repeat(np.arange(4), 5000)
    params = arrays(np.float32, mean=[0] * 4, concentration=kappa)
    x = np.asarray(jax.jit(jm.VonMises().sample)(jax.random.key(0), params, labels), float)
    expected = [stats.uniform(-np.pi, 2 * np.pi), *map(stats.vonmises, kappa[1:])]
    for k, distribution in enumerate(expected):
        assert stats.kstest(x[labels == k], distribution.cdf).pvalue > 0.001


def test_t_marginal_and_conditional_follow_from_the_joint_density():
    name, family = "multivariate-t", jm.MultivariateT()
    params, known = TRUTH[name].truth.params, np.array([1.5, -2])
    marginal, given = jax.jit(
        lambda p: (
            slicing.marginal(family, p, (2, 0))[1],
            slicing.conditional(family, p, (2, 0), known)[1],
        )
    )(params)
    for k in 0, 1:
        joint = frozen(name, component(name, k))
        total = integrate.quad(lambda y, f=joint: f.pdf([-2, y, 1.5]), -np.inf, np.inf)[0]
        outer, inner = (
            frozen(name, {f: a[k] for f, a in p.as_dict().items()}) for p in (marginal, given)
        )
        assert outer.pdf(known) == pytest.approx(total, rel=1e-6)
        for y in -4, 0.5, 9:
            assert inner.pdf([y]) == pytest.approx(joint.pdf([-2, y, 1.5]) / total, rel=1e-6)


# Hard inputs.


def test_normal_rows_take_df_to_its_cap_in_a_few_passes():
    result = fit_parts(jm.StudentT(), stats.norm.ppf((np.arange(N) + 0.5) / N))
    assert result.status == jm.Status.CONVERGED
    assert result.n_iter < 20
    assert fitted(result)["df"] == pytest.approx(1000)


def test_gross_outliers_do_not_merge_two_t_clusters():
    parts = [np.r_[centre + noise("student-t", 499), 1e8] for centre in (0, 12)]
    result = fit_parts(jm.StudentT(), *parts, dtype=np.float32)
    np.testing.assert_allclose(result.mixture.params.loc, [0, 12], atol=0.2)


@pytest.mark.exhaustive
def test_angles_may_be_wound_and_the_mean_comes_back_on_the_circle():
    x = stats.vonmises.ppf((np.arange(N) + 0.5) / N, 5)
    turns = 2 * np.pi * np.random.default_rng(0).integers(-3, 4, N)
    for centre in np.pi - 0.01, np.pi, np.pi + 0.01:
        with pytest.warns(jm.FitWarning, match="radians"):  # they could as well be degrees
            mean = fitted(fit_parts(jm.VonMises(), x + centre + turns))["mean"]
        assert -np.pi < mean <= np.pi
        assert np.exp(1j * mean) == pytest.approx(np.exp(1j * centre))


@pytest.mark.parametrize("name", ["exponential", "log-normal", "gamma", "weibull", "student-t"])
def test_fits_do_not_depend_on_units(name):
    family, x = TRUTH[name].family, draw(name)
    plain = fit_parts(family, x)
    for unit in 1e-12, 1e12:
        scaled = fit_parts(family, x * unit)
        assert abs(scaled.log_likelihood + N * np.log(unit) - plain.log_likelihood) < 1e-6
        assert abs(scaled.n_iter - plain.n_iter) <= 1


# The centres of two clusters. Both have an sd of 1e-5 times the second.
FAR = {
    "log-normal": (10, 1e4),
    "gamma": (10, 1e4),
    "weibull": (10, 1e4),
    "beta": (0.001, 0.9),
    "von-mises": (0, 3),
    "student-t": (0, 1e4),
    "multivariate-t": (0, 1e4),
}


def noise(name, n):
    rng = np.random.default_rng(0)
    if name == "weibull":
        return np.log(rng.exponential(size=n))
    return rng.normal(size=(n, 3) if name == "multivariate-t" else n)


@pytest.mark.parametrize("name", FAR)
def test_tight_far_clusters_keep_their_spread_in_float32(name):
    parts = [np.float32(centre + 1e-5 * FAR[name][1] * noise(name, N // 2)) for centre in FAR[name]]
    result = fit_parts(TRUTH[name].family, *parts, dtype=np.float32)
    assert result.status == jm.Status.CONVERGED
    for k, part in enumerate(parts):
        params, expected = fitted(result, k), part.astype(float).std(0)
        if name == "weibull":  # its maximum-likelihood sd is not the sample's
            got, expected = params["scale"] / params["shape"], stats.gumbel_l.fit(part - part[0])[1]
        elif name == "von-mises":
            got = params["concentration"] ** -0.5
        elif name == "multivariate-t":
            got = np.sqrt(np.diag(params["scale"]) * params["df"] / (params["df"] - 2))
        else:
            got = frozen(name, params).std()
        np.testing.assert_allclose(got, expected, rtol=0.01)


@pytest.mark.parametrize("dtype", [np.float32, exhaustive(np.float64)])
@pytest.mark.parametrize(
    "name", [n if n in ("gamma", "student-t") else exhaustive(n) for n in TRUTH]
)
def test_a_component_on_ties_is_finite_and_flagged(name, dtype):
    x = draw(name, 1, 900)
    tie = {"exponential": 0, "beta": 0.05, "von-mises": 0.3}.get(name, 100)
    with pytest.warns(jm.FitWarning, match="collapsed"):
        result = fit_parts(TRUTH[name].family, x, np.full_like(x[:100], tie), dtype=dtype)
    assert np.asarray(result.collapsed).tolist() == [False, True]
    assert result.converged
    assert all(
        np.isfinite(a).all() for a in jax.tree.leaves((result.mixture, result.log_likelihood))
    )


def test_a_multivariate_t_on_collinear_columns_is_flagged():
    x = draw("multivariate-t")[:, :1] * [1, 2]
    with pytest.warns(jm.FitWarning, match="column 0, column 1 are collinear"):
        assert fit_parts(jm.MultivariateT(), x).converged


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "held"),
    [
        ("log-normal", {"mu": [0, np.nan]}),
        ("gamma", {"shape": 2}),
        ("beta", {"b": [1, np.nan]}),
        ("von-mises", {"mean": [0, np.nan], "concentration": [np.nan, 3]}),
        ("student-t", {"df": [2000, np.nan], "scale": [np.nan, 2]}),
        ("multivariate-t", {"df": [4, np.nan], "loc": [[np.nan] * 3, [5, np.nan, np.nan]]}),
    ],
)
def test_free_parameters_maximise_q_given_the_held_ones(name, held):
    x = np.concatenate([draw(name, 0, 500), draw(name, 1, 500)])
    check = jm.check_m_step(jm.Fixed(TRUTH[name].family, **held), x, 2)
    assert check.ok, check
