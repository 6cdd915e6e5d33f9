"""The 14 structures, against mclust 6.0.0 and against their definitions."""

import functools

import jax
import numpy as np
import pytest
from scipy.linalg import eigvalsh
from scipy.stats import multivariate_normal, wishart
from sklearn.datasets import load_iris

import jaxmix as jm
from jaxmix.families.abilities import updating
from jaxmix.families.gaussian.any_normal import AnyNormal
from jaxmix.families.gaussian.covariance import CODES, AnyStructure, Structure
from tests.families.registry.structures import covariances

IRIS, SPECIES = load_iris(return_X_y=True)

# The log-likelihood and parameter count of mclust's EM from the three species.
MCLUST = {
    "EII": (-401.802176, 15), "VII": (-384.314095, 17), "EEI": (-361.425522, 18),
    "VEI": (-339.468727, 20), "EVI": (-340.085581, 24), "VVI": (-306.860461, 26),
    "EEE": (-256.354043, 24), "VEE": (-237.560163, 26), "EVE": (-234.140235, 30),
    "VVE": (-215.240870, 32), "EEV": (-214.850379, 36), "VEV": (-186.073283, 38),
    "EVV": (-205.535881, 42), "VVV": (-180.185477, 44),
}  # fmt: skip
COUNT = np.array([30.0, 50, 20, 0])
each_code = pytest.mark.parametrize("code", CODES)


def some_codes(*usual):
    marks = {code: () if code in usual else pytest.mark.exhaustive for code in CODES}
    return pytest.mark.parametrize("code", [pytest.param(c, marks=m) for c, m in marks.items()])


def as_matrices(cov):
    cov = np.asarray(cov, np.float64)
    return cov if cov.ndim == 3 else cov[..., None] * np.eye(cov.shape[1])


def stored(code, matrices):
    return np.einsum("kii->ki", matrices) if code[2] == "I" else matrices


def scatters(code, seed=0, d=4):
    return stored(code, wishart.rvs(d + 2, np.eye(d), 4, seed).reshape(4, d, d))


def cost(cov, sample):
    """-2 Q, up to a constant."""
    cov, sample = as_matrices(cov), as_matrices(sample)
    return COUNT @ (np.linalg.slogdet(cov)[1] + np.einsum("kii->k", np.linalg.solve(cov, sample)))


def assert_obeys(code, cov):
    cov = as_matrices(cov)
    lengths, axes = np.linalg.eigh(cov)
    volume = np.exp(np.log(lengths).mean(1))
    shape = lengths / volume[:, None]
    if code[0] == "E":
        assert np.ptp(np.log(volume)) < 1e-9
    if code[1] != "V":
        assert abs(shape - (1 if code[1] == "I" else shape[0])).max() < 1e-9
    if code[2] == "E":
        turned = axes[0].T @ cov @ axes[0]
        assert abs(np.tril(turned, -1)).max() < 1e-9
    if code[1] == "E" and code[2] != "V":
        assert np.ptp(cov / volume[:, None, None], axis=0).max() < 1e-9


_estimate = jax.jit(lambda structure, *arguments: structure.estimate(*arguments))


def estimate(code, sample, count, current):
    """Through the traced letters, so that all 14 share two programs."""
    letters = np.array([ord(letter) for letter in code], np.int32)
    structure = AnyStructure("VVI" if code[2] == "I" else "VVV", letters)
    return np.asarray(_estimate(structure, sample, count, current))


@functools.cache
def fitted_to_iris(code):
    parts = [IRIS[k == SPECIES] for k in range(3)]
    sample = stored(code, np.array([np.cov(part.T, ddof=0) for part in parts]))
    cov = Structure(code).estimate(sample, np.full(3, 50.0), sample)
    mean = [part.mean(0) for part in parts]
    start = jm.Mixture.create(jm.MultivariateNormal(code), [1 / 3] * 3, mean=mean, cov=cov)
    return jm.fit(start.family, IRIS, init=start)


@some_codes("VEI", "EVE", "VEV")
def test_em_from_the_iris_species_reaches_mclust(code):
    fit = fitted_to_iris(code)
    weights, params = np.asarray(fit.mixture.weights), fit.mixture.params
    components = zip(weights, np.asarray(params.mean), as_matrices(params.cov), strict=True)
    density = sum(w * multivariate_normal.pdf(IRIS, mean, cov) for w, mean, cov in components)
    assert np.log(density).sum() > MCLUST[code][0] - 0.01
    assert_obeys(code, params.cov)


@each_code
def test_parameter_count_is_mclusts_with_or_without_an_empty_component(code):
    for weights in ([0.2, 0.3, 0.5], [0.2, 0, 0.3, 0.5]):
        cov = stored(code, np.tile(np.eye(4), (len(weights), 1, 1)))
        mean = np.zeros((len(weights), 4))
        mixture = jm.Mixture.create(jm.MultivariateNormal(code), weights, mean=mean, cov=cov)
        assert jm.n_parameters(mixture) == MCLUST[code][1]


@each_code
def test_estimates_obey_the_structure_and_never_lower_q(code):
    sample = scatters(code)
    path = [estimate(code, scatters(code, 1), COUNT, scatters(code, 1))]
    for _ in range(6):
        path.append(estimate(code, sample, COUNT, path[-1]))
        assert_obeys(code, path[-1])
    changes = np.diff([cost(cov, sample) for cov in path])
    assert changes[0] < -1
    assert changes.max() < 1e-9
    assert not Structure(code).exact or abs(changes[1:]).max() < 1e-9


@each_code
def test_an_empty_component_disturbs_no_other(code):
    sample, other = scatters(code), scatters(code).copy()
    other[3] = 1e6 * scatters(code, 2)[3]
    np.testing.assert_allclose(
        estimate(code, other, COUNT, other)[:3], estimate(code, sample, COUNT, sample)[:3], 1e-9
    )


@pytest.mark.parametrize("code", ["EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVV", "VVV"])
def test_rescaling_columns_rescales_the_estimate(code):
    units = np.array([1e-6, 1, 1e6, 30])
    units = stored(code, np.outer(units, units)[None])
    sample = scatters(code)
    rescaled = estimate(code, sample * units, COUNT, sample * units)
    np.testing.assert_allclose(rescaled / units, estimate(code, sample, COUNT, sample), 1e-9)


@pytest.mark.parametrize("code", ["EVE", "VVE", "EEV", "VEV"])
def test_float32_keeps_the_short_axes_of_columns_in_very_different_units(code):
    units = np.array([1, 1e4, 0.1, 3])
    sample = scatters(code) * np.outer(units, units)
    exact = estimate(code, sample, COUNT, sample)
    single = estimate(code, *(a.astype(np.float32) for a in (sample, COUNT, sample)))
    assert single.dtype == np.float32
    for a, b in zip(single[:3], exact[:3], strict=True):
        np.testing.assert_allclose(eigvalsh(a.astype(float), b), 1, rtol=1e-2)


@each_code
def test_in_one_column_only_the_volume_matters(code):
    sample = scatters(code, d=1)
    expected = sample if code[0] == "V" else np.full_like(sample, COUNT @ sample.ravel() / 100)
    np.testing.assert_allclose(estimate(code, sample, COUNT, sample), expected, 1e-12)
    mixture = jm.Mixture.create(
        jm.MultivariateNormal(code), [0.25] * 4, mean=np.zeros((4, 1)), cov=expected
    )
    assert jm.n_parameters(mixture) == (11 if code[0] == "V" else 8)


@each_code
def test_a_structure_accepts_exactly_the_covariances_nested_in_it_in_any_units(code):
    for source in CODES:
        if code[2] == "I" and source[2] != "I":
            continue
        nested = all("IEV".index(a) <= "IEV".index(b) for a, b in zip(source, code, strict=True))
        for unit in (1e-12, 1e12):
            cov = stored(code, as_matrices(covariances(source))) * unit
            assert Structure(code).obeyed_by(cov) == nested, source


@some_codes("EVI", "VEE", "EVE", "VEV")
def test_every_coordinate_moves_within_the_structure_in_a_direction_of_its_own(code):
    structure, cov = Structure(code), covariances(code)
    origin, unravel = jax.flatten_util.ravel_pytree(structure.tangent(cov))
    move = jax.jit(lambda delta: structure.move(cov, unravel(delta)))
    np.testing.assert_allclose(move(np.asarray(origin)), cov, atol=1e-12)
    assert_obeys(code, move(np.linspace(-0.3, 0.4, len(origin))))
    steps = [np.ravel(np.asarray(move(1e-6 * unit)) - cov) / 1e-6 for unit in np.eye(len(origin))]
    assert np.linalg.matrix_rank(steps, 1e-3) == len(origin)


def test_moves_have_the_right_derivative_in_the_base_point_and_a_finite_one_at_a_sphere():
    structure, cov = Structure("VEV"), covariances("VEV")
    delta = (np.zeros((2, 1)), np.array([[0.3, -0.1]]), np.zeros((2, 3)))
    slope = jax.jit(lambda *at: jax.jvp(lambda cov: structure.move(cov, delta), at[:1], at[1:]))
    change = covariances("VVE")
    above, below = (np.asarray(slope(cov + h * change, change)[0]) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(slope(cov, change)[1], (above - below) / 2e-6, atol=1e-6)
    assert np.isfinite(slope(as_matrices(covariances("VII")), change)[1]).all()


@each_code
def test_a_component_on_tied_rows_collapses_unless_it_shares_its_volume_and_shape(code):
    sample = as_matrices(scatters(code))
    sample[2] = 0
    letters = np.array([ord(letter) for letter in code], np.int32)
    family = AnyNormal("VVI" if code[2] == "I" else "VVV", letters)
    params = jm.Params(mean=np.ones((4, 4)), cov=stored(code, np.tile(np.eye(4), (4, 1, 1))))
    stats = np.zeros((4, 4)), stored(code, sample * COUNT[:, None, None])
    update = _maximise(family, params, stats, COUNT)
    assert np.isfinite(update.params.cov).all()
    assert np.asarray(update.collapsed)[:3].tolist() == [False, False, "V" in code[:2]]


_maximise = jax.jit(lambda family, *arguments: updating.maximise(family, *arguments))
