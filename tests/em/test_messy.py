"""The default fit on rounded, tied, flat and rare data."""

import contextlib
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import jaxmix as jm
from jaxmix.sklearn import GaussianMixture
from tests.tools import clusters, exhaustive

FULL, DIAG = jm.MultivariateNormal(), jm.MultivariateNormal("diag")
ECOLI = np.loadtxt(Path(__file__).parents[1] / "tables" / "ecoli.csv", delimiter=",", skiprows=2)
both_types = pytest.mark.parametrize("dtype", [np.float32, np.float64])
mostly_single = pytest.mark.parametrize("dtype", [np.float32, exhaustive(np.float64)])


def groups(*parts, seed=0):
    """Normal rows from each (mean, sd, n), and their labels."""
    rng = np.random.default_rng(seed)
    x = np.concatenate([rng.normal(mean, sd, (n, *np.shape(mean))) for mean, sd, n in parts])
    return x, np.repeat(np.arange(len(parts)), [n for *_, n in parts])


def agreement(mixture, x, labels):
    return adjusted_rand_score(labels, np.asarray(jm.predict(mixture, x)))


def labelled_likelihood(x, labels):
    """That of the normal mixture with each group's own moments, by SciPy."""
    x = np.reshape(x, (len(x), -1)).astype(float)
    parts = [x[labels == label] for label in np.unique(labels)]
    joint = [
        np.log(len(own) / len(x))
        + stats.multivariate_normal.logpdf(x, own.mean(0), np.cov(own.T, bias=True))
        for own in parts
    ]
    return logsumexp(joint, axis=0).sum()


@contextlib.contextmanager
def messages():
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield found
    found += [str(warning.message) for warning in caught]


@both_types
def test_a_block_of_zeros_is_kept_and_named(dtype):
    x = groups((0, 0, 120), (10, 1, 300), (20, 1, 180))[0].astype(dtype)
    with pytest.warns(jm.FitWarning, match=r"120 rows on the value 0: .*PointMass\(0\)"):
        fit = jm.fit(jm.Normal(), x, 3)
    np.testing.assert_allclose(fit.mixture.params.mean, [0, 10, 20], atol=0.15)
    assert fit.collapsed.tolist() == [True, False, False]


@mostly_single
def test_saturated_pixels_are_a_cluster_that_select_can_choose(dtype):
    colours = [60, 90, 120, 150], [180, 140, 60, 100], [255] * 4
    x, labels = groups((colours[0], 10, 225), (colours[1], 10, 225), (colours[2], 0, 150))
    x = x.astype(np.uint8).astype(dtype)
    with pytest.warns(jm.FitWarning, match=r"PointMass\(\[255, 255, 255, 255\]\)"):
        best = jm.select(FULL, x, [2, 3, 4]).best.mixture
    assert len(best.weights) == 3
    assert agreement(best, x, labels) > 0.99
    np.testing.assert_allclose(best.params.cov[2], np.eye(4) / (2 * np.pi), atol=1e-3)


@both_types
def test_six_tight_rows_far_away_are_a_component(dtype):
    x, labels = groups((10, 1, 300), (20, 1, 294), (40, 0.05, 6))
    fit = jm.fit(jm.Normal(), x.astype(dtype), 3)
    assert fit.log_likelihood > labelled_likelihood(x, labels) - 0.01


def rare_cluster(dtype):
    x, labels = groups(([0] * 4, 1, 50_000), ([6, 0, 0, 0], 1, 49_900), ([0, 30, 0, 0], 1, 100))
    order = np.random.default_rng(0).permutation(len(x))
    return x[order].astype(dtype), labelled_likelihood(x, labels)


@mostly_single
def test_every_key_finds_a_rare_cluster_in_memory_and_in_a_stream(dtype):
    x, truth = rare_cluster(dtype)
    for key in jax.random.split(jax.random.key(0), 3):
        assert jm.fit(FULL, x, 3, key=key).log_likelihood > truth - 1
    assert jm.fit_stream(FULL, lambda: np.array_split(x, 7), 3).log_likelihood > truth - 1


@pytest.mark.parametrize("way", [jm.fit, exhaustive(jax.jit(jm.fit, static_argnums=2))])
def test_the_worst_fitted_rows_show_a_rare_cluster_that_is_not_remote(way):
    parts = ([-50, -50], 1, 50_000), ([50, 50], 1, 50_000), ([0, 0], 1, 12)
    x, labels = groups(*parts)
    x = np.random.default_rng(0).permutation(x)
    for key in jax.random.split(jax.random.key(0), 3):
        weights = way(FULL, x, 3, key=key).mixture.weights
        np.testing.assert_allclose(weights, np.bincount(labels)[[0, 2, 1]] / len(x), rtol=1e-6)


@both_types
def test_the_digits_cluster_well_and_held_out_rows_get_ordinary_scores(dtype):
    x, labels = load_digits(return_X_y=True)
    with pytest.warns(jm.FitWarning, match="column 0, column 32, column 39 are constant"):
        fit = jm.fit(DIAG, x.astype(dtype), 10)
    assert fit.status == jm.Status.CONVERGED
    assert (
        jm.log_prob(fit.mixture, x[:20]) - jm.log_prob(fit.mixture, x[:20] + np.eye(64)[0])
    ).max() < 7
    assert agreement(fit.mixture, x, labels) > 0.5


@mostly_single
@pytest.mark.parametrize("family", [FULL, exhaustive(DIAG)])
def test_a_rare_flag_that_is_noise_takes_no_component(family, dtype):
    x, labels = groups(([0, 0], 1, 200), ([6, 0], 1, 200), ([0, 6], 1, 200))
    x = np.c_[x, np.random.default_rng(1).random(600) < 0.02].astype(dtype)
    assert agreement(jm.fit(family, x, 3).mixture, x, labels) > 0.95


@mostly_single
@pytest.mark.parametrize(("family", "flagged"), [(DIAG, 6), (FULL, 40)])
def test_a_cluster_that_only_a_rare_flag_marks_is_found(family, flagged, dtype):
    x, labels = groups(([0, 0], 1, 300 - flagged), ([6, 0], 1, 300), ([0, 0], 1, flagged))
    x = np.c_[x, labels == 2].astype(dtype)
    found = np.asarray(jm.predict(jm.fit(family, x, 3).mixture, x))
    np.testing.assert_array_equal(found == found[-1], labels == 2)


@mostly_single
def test_one_step_in_a_column_that_was_constant_gets_an_ordinary_score(dtype):
    odd = ECOLI[:, 3] == 1
    with messages() as found:
        fit = jm.fit(FULL, ECOLI[~odd].astype(dtype), 8)
    assert sum("column 3 is constant" in message for message in found) == 1
    assert -100 < jm.log_prob(fit.mixture, ECOLI[odd])[0] < 20


CLEAR, CLEAR_LABELS = groups(([1, 2], 0.2, 80), ([3, 2], 0.3, 80), ([2, 4], 0.2, 80))
ONE_HOT = np.eye(3)[np.random.default_rng(1).integers(3, size=240)]
SHARES = np.c_[CLEAR, 10 - CLEAR.sum(1)] / 10
REDUNDANT = {
    "total": (np.c_[CLEAR, CLEAR.sum(1)], "column 0, column 1, column 2 are collinear"),
    "shares": (SHARES, "column 0, column 1, column 2 are collinear"),
    "constant": (np.c_[CLEAR, np.full(240, 2019)], "column 2 is constant"),
    "one-hot": (np.c_[CLEAR, ONE_HOT], "^column 2, column 3, column 4 are collinear"),
}


@mostly_single
@pytest.mark.parametrize("kind", REDUNDANT)
def test_a_redundant_column_changes_only_a_constant(kind, dtype):
    x, words = REDUNDANT[kind][0].astype(dtype), REDUNDANT[kind][1]
    with pytest.warns(jm.FitWarning, match=words) as caught:
        choice = jm.select(FULL, x, [1, 2, 3])
    plain = jm.select(FULL, x[:, :-1], [1, 2, 3])
    assert len(caught) == 1
    assert agreement(choice.best.mixture, x, CLEAR_LABELS) > 0.99
    np.testing.assert_allclose(choice.best.mixture.weights, plain.best.mixture.weights, atol=1e-4)
    np.testing.assert_allclose(np.diff(choice.table["bic"]), np.diff(plain.table["bic"]), atol=0.2)
    assert jm.bic(choice.best.mixture, x) == pytest.approx(choice.table["bic"][2], abs=0.1)


def test_the_drop_ins_bic_is_not_misled_by_a_total():
    x = REDUNDANT["total"][0]
    with messages():
        scores = [GaussianMixture(k, random_state=0).fit(x).bic(x) for k in (2, 3, 4)]
    assert np.argmin(scores) == 1


@mostly_single
def test_whole_days_of_censored_lifetimes_leave_no_component_empty(dtype):
    rng = np.random.default_rng(0)
    life = np.ceil(np.r_[9 * rng.weibull(5, 60), 40 * rng.weibull(3, 540)])
    rows = jm.Intervals(*np.array([np.minimum(life, 22), np.where(life > 22, np.inf, life)], dtype))
    laws = stats.weibull_min([[5], [3]], scale=[[9], [40]])
    truth = np.log([0.1, 0.9] @ np.where(life > 22, laws.sf(22), laws.pdf(life[None]))).sum()
    fit = jm.fit(jm.Weibull(), rows, 2)
    assert fit.log_likelihood > truth
    np.testing.assert_allclose(fit.mixture.weights, [0.1, 0.9], atol=0.05)


@both_types
def test_degrees_are_not_taken_for_radians_in_silence(dtype):
    bearings = (clusters(0, [40, 220], [15, 15], 100) % 360).astype(dtype)
    with pytest.raises(jm.FitWarning, match="radians"):
        jm.fit(jm.VonMises(), bearings, 2)


@both_types
def test_a_wild_row_is_named_and_the_modes_are_found(dtype):
    x = np.r_[clusters(0, [10, 20], [1, 1], 300), 1e12].astype(dtype)
    with pytest.warns(jm.FitWarning, match=r"only row 600, at 1e\+12") as caught:
        fit = jm.fit(jm.Normal(), x, 3)
    assert "fewer components" not in str(caught[0].message)
    np.testing.assert_allclose(fit.mixture.params.mean[:2], [10, 20], atol=0.15)
    np.testing.assert_allclose(fit.mixture.params.sd[:2], 1, atol=0.1)


def test_a_likelier_fit_that_was_set_aside_is_reported_and_can_be_had():
    x = np.r_[clusters(0, [0, 5], [1, 1], 100), -3 + 1e-7 * np.arange(6)]
    with pytest.warns(jm.FitWarning, match="init=fit.set_aside"):
        fit = jm.fit(jm.Normal(), x, 3)
    other = jm.fit(jm.Normal(), x, init=fit.set_aside)
    assert other.log_likelihood > fit.log_likelihood + 10
    assert other.mixture.params.sd.min() < 1e-3 < fit.mixture.params.sd.min()


@pytest.mark.exhaustive
def test_rounding_does_not_make_select_find_spikes():
    x = np.random.default_rng(0).normal(50, 2, 8000).round()
    assert len(jm.select(jm.Normal(), x, [1, 2, 3]).best.mixture.weights) == 1


def test_one_component_on_coarse_columns_is_the_sample_covariance():
    rng = np.random.default_rng(0)
    x = np.c_[rng.random(240) < 0.03, rng.normal(0, 0.25, 240).round(), rng.normal(size=240)]
    cov = jm.fit(FULL, x, 1).mixture.params.cov[0]
    np.testing.assert_allclose(cov, np.cov(x.T, bias=True), rtol=1e-9)


def test_the_likelihood_never_falls_on_the_floor():
    start = jm.Mixture.create(FULL, [0.5, 0.5], mean=ECOLI[[0, 300]], cov=[0.05 * np.eye(7)] * 2)
    fit = jm.fit(FULL, ECOLI, init=start, accelerate=False, history="log_likelihood")
    assert np.diff(fit.history.log_likelihood).min() > -1e-7
    assert fit.mixture.params.cov[:, 2, 2].min() < 1.01 * ECOLI[:, 2].var()  # so it binds


@pytest.mark.parametrize(
    "family",
    [
        jm.LogNormal(),
        jm.Gamma(),
        exhaustive(jm.Weibull()),
        exhaustive(jm.StudentT()),
        exhaustive(jm.Independent(jm.Normal())),
        exhaustive(jm.Truncated(jm.Normal(), 0, 90)),
        *(exhaustive(jm.MultivariateNormal(code)) for code in ("VII", "VEV", "VVE")),
    ],
    ids=repr,
)
def test_other_families_keep_ties_on_the_floor(family):
    x = groups((5, 0, 60), (40, 5, 180))[0].round()
    with pytest.warns(jm.FitWarning, match=r"PointMass\(5\)"):
        mixture = jm.fit(family, x, 2).mixture
    np.testing.assert_allclose(mixture.weights, [0.25, 0.75], atol=1e-3)
    on, beside = jm.log_prob(mixture, [5.0, 6.0])
    assert on == pytest.approx(np.log(0.25), abs=0.2)  # the share of rows that have that value
    assert on - beside < 100


def messy(seed):
    """Rows from a mixture with some of each kind of mess, and a start at the truth."""
    rng = np.random.default_rng(seed)
    means = rng.permutation(9 * np.indices((3, 3)).reshape(2, -1).T)[:4] + rng.normal(size=(4, 2))
    sizes = [*rng.integers(100, 150, 3), rng.choice([12, 100])]
    sds = rng.uniform(0.5, 1.5, (4, 2)) * (rng.random((4, 2)) > 0.15)
    x, labels = groups(*zip(means, sds, sizes, strict=True), seed=seed)
    step = rng.choice([1e-6, 0.1, 1])
    x = (x / step).round() * step
    third = [x @ [1, -2], np.full(len(x), 7), rng.normal(size=len(x)).round(1)][seed % 3]
    x = np.c_[x, third] * 10.0 ** rng.integers(-3, 4)
    parts = [x[labels == k] for k in range(4)]
    cov = [np.cov(own.T) + np.diag(1e-3 * x.var(0) + 1e-12) for own in parts]
    mean = [own.mean(0) for own in parts]
    return x, jm.Mixture.create(FULL, np.divide(sizes, len(x)), mean=mean, cov=cov)


@mostly_single
def test_the_default_reaches_em_from_the_truth_or_says_what_it_set_aside(dtype):
    for seed in range(24):
        x, truth = messy(seed)
        with messages():
            fit, goal = jm.fit(FULL, x.astype(dtype), 4), jm.fit(FULL, x.astype(dtype), init=truth)
        assert fit.log_likelihood > goal.log_likelihood - 1 or fit.set_aside is not None, seed


def test_a_few_exact_rows_among_intervals_set_no_floor():
    exact = clusters(0, [10, 20], [1, 1], 100)
    lower, upper = np.floor(exact), np.floor(exact) + 1
    lower[[0, -1]] = upper[[0, -1]] = exact[[0, -1]]
    fit = jm.fit(jm.Normal(), jm.Intervals(lower, upper), 2)
    np.testing.assert_allclose(fit.mixture.params.sd, 1, atol=0.2)


def test_one_coarse_column_does_not_widen_spherical_components():
    x = np.c_[np.random.default_rng(0).normal(size=(200, 2)), np.repeat([0, 100], 100)]
    fit = jm.fit(jm.MultivariateNormal("spherical"), x, 2)
    np.testing.assert_allclose(fit.mixture.params.cov, 2 / 3, atol=0.15)


def test_a_shared_shape_copes_with_a_constant_column():
    x = np.c_[np.full(200, 7), clusters(0, [0, 9], [1, 1], 100), clusters(1, [0, 9], [1, 2], 100)]
    with pytest.warns(jm.FitWarning, match="column 0 is constant"):
        fit = jm.fit(jm.MultivariateNormal("VEI"), x.astype(np.float32), 2)
    np.testing.assert_allclose(fit.mixture.weights, 0.5, atol=0.01)


def test_a_value_too_large_to_square_is_named():
    x = np.r_[clusters(0, [0, 9], [1, 1], 100), 1e25].astype(np.float32)
    with pytest.warns(jm.FitWarning, match="Row 200, at 1e.25, is too large to square"):
        jm.fit(jm.Normal(), x, 2)
