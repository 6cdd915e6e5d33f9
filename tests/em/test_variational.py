"""Variational fits, against the exact evidence and an ELBO that is written from the densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.special import digamma, gammaln, multigammaln
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmix as jm
from jaxmix.supports import positive_definite
from tests.families.test_priors import BITS, CASES, COUNTS, FULL, GAPS, POINTS, cases
from tests.tools import clusters, exhaustive


def predictive(family, prior, seen, row):
    """The log-density of a row given the earlier ones, by the textbook's formulas."""
    n, total, name = len(seen), seen.sum(0), type(family).__name__
    if name == "Poisson":
        return stats.nbinom.logpmf(row, prior["shape"] + total, 1 - 1 / (prior["rate"] + n + 1))
    if name == "Exponential":
        return stats.lomax.logpdf(row, prior["shape"] + n, scale=prior["rate"] + total)
    if name in ("Bernoulli", "Binomial"):
        m = family.trials
        return stats.betabinom.logpmf(row, m, prior["a"] + total, prior["b"] + m * n - total)
    if name == "Geometric":
        return stats.betanbinom.logpmf(row - 1, 1, prior["a"] + n, prior["b"] + total - n)
    if name == "Categorical":
        return np.log((prior["alpha"] + (seen == row).sum()) / (3 * prior["alpha"] + n))
    if name == "Multinomial":
        return stats.dirichlet_multinomial.logpmf(row, prior["alpha"] + total, row.sum())
    d, kappa, structure = np.size(row), prior["shrinkage"] + n, getattr(family, "covariance", "")
    gaps = seen.reshape(n, d) - prior["mean"]
    scatter = gaps.T @ gaps - np.outer(gaps.sum(0), gaps.sum(0)) / kappa
    gap, stretch = row - prior["mean"] - gaps.sum(0) / kappa, 1 + 1 / kappa
    if structure == "diag":
        dof = prior["dof"] + n
        sd = np.sqrt((prior["scale"] + np.diag(scatter)) * stretch / dof)
        return stats.t.logpdf(gap, dof, scale=sd).sum()
    dof, shape = prior["dof"] + n - d + 1, prior["scale"] + scatter
    if structure in ("spherical", "EII"):
        dof, shape = prior["dof"] + n * d, (prior["scale"] + np.trace(scatter)) * np.eye(d)
    return stats.multivariate_t.logpdf(gap, shape=shape * stretch / dof, df=dof)


def log_evidence(family, prior, x):
    if isinstance(family, jm.Independent):
        columns = enumerate(zip(family.families * x.shape[1], x.T, strict=False))
        return sum(
            log_evidence(part, {name: a[j] for name, a in prior.items()}, own[own == own])
            for j, (part, own) in columns
        )
    return sum(predictive(family, prior, x[:i], x[i]) for i in range(len(x)))


@cases("full", "multinomial")
def test_with_one_component_the_elbo_is_the_evidence(name):
    family, x = CASES[name]
    if name == "gaps":  # there it is only a bound, since the missing cells have a factor too
        x = np.where(np.isnan(x).any(1, keepdims=True), POINTS, x)
    fit = jm.fit_variational(family, x, 1)
    prior = jax.device_get(fit.prior.hyperparameters)
    assert_allclose(fit.elbo, log_evidence(family, prior, x), rtol=1e-10)


def test_the_elbo_keeps_its_digits_in_float32_on_large_counts():
    x = np.random.default_rng(0).poisson(1e5, 100).astype(np.float32)
    fit = jm.fit_variational(jm.WithPrior(jm.Poisson(), shape=2, rate=1e-5), x, 1)
    expected = log_evidence(jm.Poisson(), {"shape": 2, "rate": 1e-5}, x.astype(float))
    assert_allclose(fit.elbo, expected, atol=0.02)


# Each factor gives E log of a density of its own kind, and the expectations that rows need.


def dirichlet(q):
    logs = digamma(q) - digamma(q.sum(-1, keepdims=True))

    def mean_log(alpha):
        alpha = jnp.broadcast_to(alpha, q.shape)
        return (
            gammaln(alpha.sum(-1)) - gammaln(alpha).sum(-1) + ((alpha - 1) * logs).sum(-1)
        ).sum()

    return mean_log, logs


def rates(family, q, prior, x):
    mean, log = q["shape"] / q["rate"], digamma(q["shape"]) - jnp.log(q["rate"])

    def mean_log(shape, rate):
        return (shape * jnp.log(rate) - gammaln(shape) + (shape - 1) * log - rate * mean).sum()

    counts = x[:, None] * log[None] - mean[None] - gammaln(x + 1)[:, None]
    rows = counts if family.discrete else log[None] - x[:, None] * mean[None]
    return rows, mean_log(**prior) - mean_log(**q)


def proportions(family, q, prior, x):
    if "a" in q:
        q, prior = ({"alpha": jnp.stack([own["a"], own["b"]], -1)} for own in (q, prior))
        x = np.c_[x, family.trials - x] if hasattr(family, "trials") else np.c_[x**0, x - 1]
    x = np.eye(3)[x.astype(int)] if x.ndim == 1 else x
    orders = (gammaln(x.sum(1) + 1) - gammaln(x + 1).sum(1)) * (type(family) is not jm.Geometric)
    mean_log, logs = dirichlet(q["alpha"])
    return x @ logs.T + orders[:, None], mean_log(prior["alpha"]) - mean_log(q["alpha"])


def normals(family, q, prior, x):
    """Here `scale` is (1 or K, blocks, b, b): the distinct Wisharts on the precision."""
    x, mean = x.reshape(len(x), -1), q["mean"].reshape(2, -1)
    (_, blocks, b, _), d, dof = q["scale"].shape, x.shape[1], q["dof"][:, None]
    precision = dof[..., None, None] * jnp.linalg.inv(q["scale"])
    log_det = sum(digamma((dof - j) / 2) for j in range(b)) - jnp.linalg.slogdet(q["scale"] / 2)[1]

    def wishart(dof, scale):
        constant = dof / 2 * jnp.linalg.slogdet(scale / 2)[1] - multigammaln(dof / 2, b)
        return (constant + (dof - b - 1) / 2 * log_det - (scale * precision).sum((2, 3)) / 2).sum()

    def normal(gap, kappa):
        """E log N(gap + μ - m; 0, Σ / κ), for gaps (n, K, d)."""
        gap = gap.reshape(len(gap), 2, -1, b)
        own = jnp.broadcast_to(precision, (*gap.shape[1:], b))
        square = jnp.einsum("nkci,kcij,nkcj->nk", gap, own, gap) + d / q["shrinkage"][None]
        height = log_det.sum(1) * d / (b * blocks) + d * jnp.log(kappa / (2 * np.pi))
        return (height[None] - kappa * square) / 2

    first = np.reshape(prior["scale"], (1, blocks, b, b))
    of_cov = wishart(prior["dof"], first) - wishart(dof, q["scale"])
    of_mean = normal(mean[None] - np.reshape(prior["mean"], (1, 1, d)), prior["shrinkage"])
    of_mean -= (
        normal(0 * mean[None], 1.0)
        + (d * (jnp.log(q["shrinkage"]) - 1 + 1 / q["shrinkage"]) / 2)[None]
    )
    return normal(x[:, None] - mean[None], 1.0), of_cov + of_mean.sum()


def elbo(family, prior, x, resp, q, weights):
    model = normals if "dof" in q else rates if "rate" in q else proportions
    rows, rest = model(family, q, prior.hyperparameters, x)
    mean_log, logs = dirichlet(weights)
    first = prior.concentration if weights.ndim == 1 else np.array([1, prior.concentration])
    rest += mean_log(first) - mean_log(weights)
    return (
        (resp * (rows + logs.reshape(1, 2))).sum()
        + rest
        - jax.scipy.special.xlogy(resp, resp).sum()
    )


def distinct(family, q):
    """A normal posterior without what it repeats."""
    if "dof" not in q:
        return q
    scale, code = q["scale"], getattr(family, "covariance", "")
    scale = scale[:, None] if scale.ndim == 3 else scale.reshape(2, -1, 1, 1)
    own = slice(1 if family.tied else 2)
    return q | {
        "dof": q["dof"][own],
        "scale": scale[own, : 1 if code in ("spherical", "EII") else 9],
    }


PLAIN = [
    name for name, (family, x) in CASES.items() if x is not GAPS and name not in ("bits", "mixed")
]


@pytest.mark.parametrize("name", [n if n == "poisson" else exhaustive(n) for n in PLAIN])
def test_each_update_is_where_gradient_ascent_on_the_elbo_ends(name):
    family, x = CASES[name]
    kind = ("process", "dirichlet")[PLAIN.index(name) % 2]
    halves = np.eye(2)[np.arange(60) // 30] * 0.8 + 0.1
    with pytest.warns(jm.FitWarning, match="max_iter"):
        blank = jm.fit(family, x, 2, n_init=1, max_iter=0).mixture
    start = jm.m_step(blank, x, halves)
    fits = []
    for passes in (0, 1):
        options = {"init": start, "moves": False, "accelerate": False, "max_iter": passes, "tol": 0}
        with pytest.warns(jm.FitWarning, match="max_iter"):
            fits.append(
                jm.fit_variational(jm.WithPrior(family, 0.7), x, 2, weights=kind, **options)
            )
    old, new = ((distinct(family, f.posterior.params.as_dict()), f.posterior.weights) for f in fits)

    def coordinates(tree, free):
        def one(path, a):
            if (field := getattr(path[-1], "key", "")) == "scale":
                return (positive_definite.unconstrain if free else positive_definite.constrain)(a)
            return a if field == "mean" else jnp.log(a) if free else jnp.exp(a)

        return jax.tree.map_with_path(one, tree)

    def objective(resp, posterior):
        return elbo(family, fits[0].prior, x, resp, *posterior)

    # The ELBO is linear in the responsibilities, apart from their entropy.
    resp = jax.nn.softmax(jax.jit(jax.grad(objective))(np.full((60, 2), 0.5), old))
    assert_allclose(jax.jit(objective)(resp, old), fits[0].elbo, rtol=1e-10)
    origin, unravel = ravel_pytree(coordinates(old, True))
    loss = jax.jit(jax.value_and_grad(lambda v: -objective(resp, coordinates(unravel(v), False))))
    summit = optimize.minimize(loss, origin + 0.1, jac=True, method="BFGS", tol=1e-9).x
    found = coordinates(unravel(summit), False)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-4, atol=1e-4), new, found)


def separate(seed):
    rng = np.random.default_rng(seed)
    k = 2 + seed % 5
    centres = rng.permutation(8 * np.indices((3, 3)).reshape(2, -1).T)[:k] + rng.normal(size=(k, 2))
    return clusters(seed, centres, rng.uniform(0.5, 1.2, (k, 2)), 500 // k), k


@pytest.mark.parametrize("weights", ["process", exhaustive("dirichlet")])
def test_fifteen_components_become_the_true_number(weights):
    right = 0
    for x, k in map(separate, range(20)):
        fit = jm.fit_variational(FULL, x, 15, weights=weights, history=True)
        right += fit.n_components == k == (fit.mixture.weights > 0).sum()
        assert np.diff(fit.history).min() > -1e-8
        assert fit.history[-1] == fit.elbo
    assert right >= 19


def test_the_elbo_rises_without_moves_and_further_with_them():
    x = separate(1)[0]
    with pytest.warns(jm.FitWarning, match="max_iter"):
        plain = jm.fit_variational(FULL, x, 15, moves=False, history=True, max_iter=25)
    assert np.diff(plain.history).min() > -1e-8
    assert jm.fit_variational(FULL, x, 15, history=True).elbo > plain.elbo + 1


@pytest.mark.exhaustive
def test_all_the_rows_reveal_a_component_that_a_sample_cannot():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(0, 1, 150_000), rng.normal(1.4, 1, 150_000)]
    assert jm.fit_variational(jm.Normal(), x[::75], 4).n_components == 1
    assert jm.fit_variational(jm.Normal(), x, 4).n_components == 2


@pytest.mark.exhaustive
def test_latent_classes_with_missing_cells_are_counted():
    rng = np.random.default_rng(0)
    x = rng.binomial(1, rng.choice([0.1, 0.9], (3, 14))[np.arange(600) % 3]).astype(float)
    x[rng.random(x.shape) < 0.1] = np.nan
    assert jm.fit_variational(jm.Independent(jm.Bernoulli()), x, 8).n_components == 3


@pytest.mark.exhaustive
def test_it_works_under_jit_and_vmap_and_lowers_for_accelerators():
    xs = np.stack([COUNTS, np.random.default_rng(0).poisson(4, 60)])
    mapped = jax.jit(jax.vmap(lambda x: jm.fit_variational(jm.Poisson(), x, 4)))
    fits = mapped(xs)
    assert fits.n_components.tolist() == [2, 1]
    assert_allclose(fits.elbo, [jm.fit_variational(jm.Poisson(), x, 4).elbo for x in xs], atol=1e-3)
    jax.export.export(jax.jit(lambda xs: mapped(xs).elbo), platforms=["cuda", "tpu"])(xs)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="weights must be one of"):
        jm.fit_variational(jm.Poisson(), COUNTS, 3, weights="uniform")
    with pytest.raises(TypeError, match="no conjugate prior"):
        jm.fit_variational(jm.StudentT(), BITS[:, 0], 3)
    with pytest.raises(TypeError, match="no derivatives"):
        jax.grad(lambda x: jm.fit_variational(jm.Normal(), x, 3).elbo)(COUNTS)
