import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp
from sklearn.mixture import GaussianMixture

import jaxmix as jm
from jaxmix.core import devices
from jaxmix.em import progress
from tests.tools import clusters, compilations, numbers, plain_em

FAITHFUL = jm.datasets.old_faithful()
X = clusters(0, [-1, 2], [1, 0.7], 100)
START = jm.Mixture.create(jm.Normal(), [0.3, 0.7], mean=[-2, 1], sd=[2, 1])
NOTICES = jm.Mixture.create(jm.Poisson(), [0.3, 0.7], rate=[1, 2.5])


def test_the_papers_counts_give_the_papers_figures():
    values, frequencies = jm.datasets.tutorial_counts()
    fit = jm.fit(jm.Poisson(), values, 3, sample_weight=frequencies)
    expected = [0.327653, 0.255856, 0.416491, 1.659968, 6.717755, 12.848672]
    np.testing.assert_allclose(numbers(fit.mixture), expected, atol=1e-4)
    assert fit.log_likelihood == pytest.approx(-7761.791087, abs=1e-5)


def test_old_faithful_gives_the_reference_figures_and_prints_them():
    fit = jm.fit(jm.MultivariateNormal(), FAITHFUL, 2)
    np.testing.assert_allclose(fit.mixture.weights, [0.355873, 0.644127], atol=1e-5)
    np.testing.assert_allclose(
        fit.mixture.params.mean, [[2.036388, 54.478516], [4.289662, 79.968115]], atol=2e-4
    )
    assert fit.log_likelihood == pytest.approx(-1130.263960, abs=1e-5)
    assert re.search(r"0\.35587\d +2\.0363\d.*-1130\.26.*converged", repr(fit), re.DOTALL)


def test_two_gaussians_follow_the_papers_two_component_formulas():
    first, second = 0.3 * stats.norm.pdf(X, -2, 2), 0.7 * stats.norm.pdf(X, 1, 1)
    gamma = first / (first + second)
    means = [np.average(X, weights=g) for g in (gamma, 1 - gamma)]
    sds = [
        np.average((X - m) ** 2, weights=g) ** 0.5
        for m, g in zip(means, (gamma, 1 - gamma), strict=True)
    ]
    expected = [gamma.mean(), 1 - gamma.mean(), *means, *sds]
    np.testing.assert_allclose(numbers(plain_em(START, X, 1).mixture), expected, rtol=1e-12)
    np.testing.assert_allclose(numbers(jm.em_step(START, X)), expected, rtol=1e-12)


def test_two_poissons_follow_the_papers_two_component_formulas():
    x = np.repeat(*jm.datasets.death_notices())
    first, second = 0.3 * stats.poisson.pmf(x, 1), 0.7 * stats.poisson.pmf(x, 2.5)
    gamma = first / (first + second)
    rates = [np.average(x, weights=g) for g in (gamma, 1 - gamma)]
    np.testing.assert_allclose(
        numbers(plain_em(NOTICES, x, 1).mixture),
        [gamma.mean(), 1 - gamma.mean(), *rates],
        rtol=1e-12,
    )


@pytest.mark.parametrize("covariance", ["full", "tied", "diag", "spherical"])
def test_iterates_are_scikit_learns(covariance):
    x, mean = clusters(1, [[0, 0, 0], [1, 2, 1]], [1, 0.6], 3001), [[1, 0, 0], [0, 2, 0]]
    cov = np.ones((2, 3)) if covariance in ("diag", "spherical") else np.stack([np.eye(3)] * 2)
    precisions = {"tied": cov[0], "spherical": cov[:, 0]}.get(covariance, cov)
    peer = GaussianMixture(
        2,
        covariance_type=covariance,
        reg_covar=0,
        tol=0,
        max_iter=7,
        weights_init=[0.5, 0.5],
        means_init=mean,
        precisions_init=precisions,
        init_params="random",
    )
    with pytest.warns(Warning, match="did not converge"):
        peer.fit(x)
    start = jm.Mixture.create(jm.MultivariateNormal(covariance), [0.5, 0.5], mean=mean, cov=cov)
    fit = plain_em(start, x, 7)
    expected = peer.covariances_[:, None] if covariance == "spherical" else peer.covariances_
    assert fit.n_iter == 7
    np.testing.assert_allclose(fit.mixture.params.mean, peer.means_, atol=1e-11)
    np.testing.assert_allclose(
        fit.mixture.params.cov, np.broadcast_to(expected, cov.shape), atol=1e-11
    )
    assert fit.log_likelihood == pytest.approx(peer.score(x) * len(x), rel=1e-12)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_acceleration_finishes_the_death_notices_in_150_passes(dtype):
    values, frequencies = jm.datasets.death_notices()
    fit = jm.fit(jm.Poisson(), values.astype(dtype), init=NOTICES, sample_weight=frequencies)
    assert fit.n_iter <= 150
    assert fit.mixture.weights.dtype == dtype
    np.testing.assert_allclose(
        numbers(fit.mixture), [0.359885, 0.640115, 1.256095, 2.663404], atol=1e-3
    )


@pytest.mark.exhaustive
def test_stopping_is_sound_in_float32_on_a_million_overlapping_rows():
    x = clusters(2, [0, 2], [1, 1.3], 500_000)
    single = jm.fit(jm.Normal(), x.astype(np.float32), init=START)
    double = jm.fit(jm.Normal(), x, init=single.mixture, tol=1e-5)
    weights = np.asarray(single.mixture.weights, float)  # in float32 they sum to 1 ± 1e-7
    rescored = jm.log_likelihood(single.mixture.replace(weights=weights / weights.sum()), x)
    assert single.converged
    assert abs(double.log_likelihood - rescored) < 0.01


def test_history_runs_from_the_start_to_the_result():
    fit = plain_em(START, X, 5, history=True)
    assert fit.history.params.mean.shape == (6, 2)
    np.testing.assert_array_equal(fit.history.params.mean[0], [-2, 1])
    np.testing.assert_allclose(fit.history.weights[1], jm.em_step(START, X).weights, rtol=1e-12)
    assert fit.history.log_likelihood[-1] == fit.log_likelihood


def test_the_papers_rule_stops_at_the_first_small_step():
    fit = jm.fit(
        jm.Normal(),
        X,
        init=START,
        stop="parameters",
        tol=1e-3,
        accelerate=False,
        max_iter=300,
        history=True,
    )
    steps = abs(np.diff(fit.history.params.mean, axis=0)).max(1)
    assert 3e-4 < steps[-1] < 3e-3 < steps[0]


@pytest.mark.exhaustive
@pytest.mark.parametrize("init", ["range", "kmeans++"])
def test_restarts_reach_the_optimum_in_float32_under_vmap_over_keys_and_weights(init):
    keys, weights = jax.random.split(jax.random.key(1)), np.array([np.ones(200), np.full(200, 2.0)])

    def fit(key, weight):
        return jm.fit(
            jm.Normal(), X.astype(np.float32), 2, key=key, init=init, sample_weight=weight
        )

    fits, best = jax.jit(jax.vmap(fit))(keys, weights), jm.fit(jm.Normal(), X, init=START)
    np.testing.assert_allclose(
        fits.log_likelihood, np.array([1, 2]) * best.log_likelihood, rtol=1e-5
    )
    np.testing.assert_allclose(fits.mixture.params.mean, [best.mixture.params.mean] * 2, atol=1e-3)


def test_the_papers_start_is_drawn_from_the_datas_range():
    def start(key):
        return jm.fit(jm.Normal(), X, 3, key=key, init="range", n_init=1, max_iter=0).mixture

    drawn = jax.vmap(start)(jax.random.split(jax.random.key(0), 300))
    assert (
        stats.kstest(np.ravel(drawn.params.mean), stats.uniform(X.min(), np.ptp(X)).cdf).pvalue
        > 0.01
    )
    assert (
        stats.kstest(np.ravel(drawn.params.sd), stats.uniform(0, np.ptp(X) / 6).cdf).pvalue > 0.01
    )
    np.testing.assert_allclose(np.sum(drawn.weights, 1), 1)


def test_vmap_over_starts_keeps_each_starts_order():
    starts = jax.tree.map(lambda a: np.stack([a, a[::-1]]), START)
    means = jax.vmap(lambda m: jm.fit(jm.Normal(), X, init=m))(starts).mixture.params.mean
    assert means[0, 0] < means[0, 1]
    np.testing.assert_allclose(means[0], means[1, ::-1], atol=1e-6)


def test_a_second_call_compiles_nothing_whatever_its_tol():
    jm.fit(jm.Normal(), X, init=START)
    with compilations() as names:
        jm.fit(jm.Normal(), X + 1, init=START, tol=1e-3, max_iter=77)
    assert names == []


def test_fifty_lengths_compile_at_most_five_programs():
    x = clusters(3, [-1, 3], [1, 1], 1000)[np.random.default_rng(0).permutation(2000)]
    jm.fit(jm.Normal(), X, init=START)
    with compilations() as names:
        for n in np.linspace(200, 2000, 50).astype(int):
            jm.fit(jm.Normal(), x[:n], init=START)
    assert 1 <= len(names) <= 5


def test_counts_are_fitted_on_their_histogram_with_the_same_result():
    x = np.random.default_rng(0).poisson(np.tile([1, 6], 5000))
    with compilations() as names:
        eager = [jm.fit(jm.Poisson(), x[:n], init=NOTICES) for n in (300, 3000, 10_000)][-1]
    row_by_row = jax.jit(lambda x: jm.fit(jm.Poisson(), x, init=NOTICES))(x)
    assert len(names) <= 1
    np.testing.assert_allclose(numbers(eager.mixture), numbers(row_by_row.mixture), rtol=1e-8)


def test_memory_holds_no_array_of_rows_by_components():
    n, d, k = 2_000_000, 2, 32
    start = jm.Mixture.create(
        jm.MultivariateNormal(), np.full(k, 1 / k), mean=np.zeros((k, d)), cov=[np.eye(d)] * k
    )
    program = jax.jit(lambda x: jm.fit(start.family, x, init=start)).lower(
        jax.ShapeDtypeStruct((n, d), float)
    )
    assert program.compile().memory_analysis().temp_size_in_bytes < 3 * n * d * 8


@pytest.mark.exhaustive
def test_a_fit_lowered_for_an_accelerator_gets_its_tuning_and_gives_the_same_fits():
    xs = np.stack([clusters(s, [[0, 0, 0], [3, 2, 1]], [1, 0.6], 5003) for s in (0, 1)])
    batched = jax.jit(jax.vmap(lambda x: jm.fit(jm.MultivariateNormal(), x, 2)))
    exported = jax.export.export(batched, platforms=["cuda", "tpu"])(
        xs.astype(np.float32)
    ).mlir_module()
    assert "x10006x" in exported  # one block of all the rows
    assert "callback" not in exported
    assert "xf64>" not in exported
    assert exported.count("stablehlo.dot_general") == exported.count("[HIGHEST, HIGHEST]") > 0
    assert "x2016x" not in exported  # and none of the CPU's
    assert "x2016x" in batched.lower(xs.astype(np.float32)).as_text()
    with devices.target("gpu"):
        scores = batched(xs).log_likelihood
    for x, score in zip(xs, scores, strict=True):
        peer = GaussianMixture(2, reg_covar=0, tol=1e-12, random_state=0).fit(x)
        assert score == pytest.approx(peer.score(x) * len(x), abs=1e-5)


def test_known_labels_match_direct_maximisation_and_fix_the_order():
    labels = np.full(200, -1)
    labels[:10], labels[-10:] = 1, 0

    def loss(v):
        joint = stats.norm.logpdf(X[:, None], v[:2], np.exp(v[2:4])) - np.logaddexp(
            0, [-v[4], v[4]]
        )
        return -np.where(labels < 0, logsumexp(joint, 1), joint[np.arange(200), labels]).sum()

    best = optimize.minimize(loss, [1, -1, 0, 0, 0])
    fit = jm.fit(jm.Normal(), X, 2, labels=labels, history="log_likelihood")
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.mixture.params.mean, best.x[:2], atol=1e-3)
    assert np.diff(fit.history.log_likelihood).min() > -1e-10

    everyone = jm.fit(jm.Normal(), X, 2, labels=np.repeat([1, 0], 100), history="log_likelihood")
    expected = [0.5, 0.5, X[100:].mean(), X[:100].mean(), X[100:].std(), X[:100].std()]
    np.testing.assert_allclose(numbers(everyone.mixture), expected, rtol=1e-9)


def test_a_few_labels_fix_the_order_on_data_too_large_to_search_whole():
    x, labels = clusters(4, [0, 8, 16], [1, 1, 1], 10_000), np.full(30_000, -1)
    labels[[7, 10_007, 20_007]] = 2, 0, 1
    fit = jm.fit(jm.Normal(), x, 3, labels=labels)
    np.testing.assert_allclose(fit.mixture.params.mean, [8, 16, 0], atol=0.05)


def test_progress_shows_a_bar_and_changes_nothing(capsys):
    shown = jm.fit(jm.Normal(), X, init=START, progress=True)
    assert "EM [####" in capsys.readouterr().err
    np.testing.assert_allclose(
        numbers(shown.mixture), numbers(jm.fit(jm.Normal(), X, init=START).mixture)
    )


def test_ctrl_c_returns_the_fit_so_far(monkeypatch):
    def interrupt(state, max_iter):
        if state.passes > 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress, "show", interrupt)
    with pytest.warns(jm.FitWarning, match="interrupted"):
        fit = jm.fit(jm.Normal(), X, init=START, progress=True)
    assert fit.status == jm.Status.INTERRUPTED
    assert fit.log_likelihood == pytest.approx(float(jm.log_likelihood(fit.mixture, X)))


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"k": None}, TypeError, "number of components"),
        ({"k": 2.5}, TypeError, "k must be an integer"),
        ({"k": 3, "init": START}, ValueError, "k gives 3 but init gives 2"),
        ({"init": "best"}, ValueError, "init must be"),
        ({"init": NOTICES}, ValueError, "Poisson"),
        ({"init": START, "n_init": 5}, ValueError, "n_init"),
        ({"stop": "never"}, ValueError, "stop must be"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"max_iter": -1}, ValueError, "max_iter"),
        ({"key": 3}, TypeError, "key must be"),
        ({"labels": np.zeros(3)}, ValueError, "labels must have shape"),
        ({"family": jm.Normal}, TypeError, "brackets"),
    ],
)
def test_wrong_options_raise_traced_or_not(options, error, cause):
    def fit(x):
        return jm.fit(**{"family": jm.Normal(), "x": x, "k": 2, **options})

    for call in (fit, jax.jit(fit)):
        with pytest.raises(error, match=cause):
            call(X)


def test_importing_starts_no_backend_and_changes_no_setting():
    script = (
        "import jax; before = dict(jax.config.values); import jaxmix, sys;"
        "from jax._src import xla_bridge as bridge;"
        "print(before == dict(jax.config.values), bridge.backends_are_initialized(),"
        " {'sklearn', 'pandas', 'matplotlib', 'optax'} & set(sys.modules))"
    )
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert output.stdout.strip() == "True False set()"
