"""What the eager calls compile. Each test uses a width of its own, so that nothing is cached."""

import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest

import jaxmix as jm
from jaxmix.core import flow
from jaxmix.sklearn import GaussianMixture
from tests.tools import clusters, compilations, numbers

STAGES = ["jit(features)", "jit(from_partition)", "jit(joint_of_rows)", "jit(run)"]


def blobs(d, n=120):
    return np.random.default_rng(0).permutation(clusters(0, 6 * np.eye(d)[:2], [1, 1], n))


@pytest.fixture(autouse=True)
def _too_many_components_may_collapse():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def test_a_loop_over_k_and_n_compiles_each_stage_once_for_a_bucket():
    x, family = blobs(7), jm.MultivariateNormal("diag")

    def compiled_for(ks):
        with compilations() as names:
            for k, n in zip(ks, (240, 130, 201, 177), strict=True):
                mixture = jm.fit(family, x[:n], k).mixture
                for call in (jm.predict, jm.log_prob, jm.responsibilities, jm.log_likelihood):
                    call(mixture, x[: n - 1])
                for criterion in (jm.aic, jm.bic, jm.icl):
                    criterion(mixture, x[:n])
                jm.fit(family, x[:n], init=mixture)
        return sorted(names)

    assert compiled_for([1, 2, 3, 4]) == STAGES
    assert compiled_for([5, 6, 7, 8]) == STAGES[1:]  # and so K = 2 does not pay for K = 8


def test_the_drop_in_compiles_two_fits_for_every_type_and_the_usual_k():
    x = blobs(6, 60)
    with compilations() as names:
        for kind in ("full", "tied", "diag", "spherical"):
            for k in (1, 2, 6):
                GaussianMixture(k, covariance_type=kind, max_iter=10 + k, n_init=2).fit(x)
    assert names.count("jit(run)") == 2


def test_samples_compile_once_for_a_bucket_and_are_those_drawn_under_jit():
    key = jax.random.key(3)
    mixture = jm.Mixture.create(jm.Geometric(), [0.2, 0.8], p=[0.1, 0.6])
    with compilations() as names:
        drawn = [jm.sample(key, mixture, n) for n in (513, 700, 1024)]
    assert len(names) <= 1
    np.testing.assert_array_equal(drawn[1], jax.jit(lambda key: jm.sample(key, mixture, 700))(key))


def test_long_data_is_evaluated_by_one_program_whatever_its_length():
    mixture = jm.Mixture.create(jm.Exponential(), [1], rate=[2])
    x = np.linspace(0, 1, 200_000)
    with compilations() as names:
        values = [jm.log_prob(mixture, x[:n]) for n in (70_000, 131_073, 200_000)]
    assert len(names) <= 1
    np.testing.assert_allclose(values[1], np.log(2) - 2 * x[:131_073], atol=1e-12)


def test_results_do_not_depend_on_the_number_of_cores(monkeypatch):
    found = []
    for cores in (1, 3):
        monkeypatch.setattr(flow, "cores", lambda cores=cores: cores)
        found.append(numbers(jm.fit(jm.MultivariateNormal("diag"), blobs(7), 4).mixture))
    np.testing.assert_array_equal(*found)


def test_a_history_takes_the_room_that_the_run_needs():
    start = jm.Mixture.create(jm.Poisson(), [0.3, 0.7], rate=[1, 2.5])
    plain = {"init": start, "history": "log_likelihood", "accelerate": False}
    jm.fit(jm.Poisson(), [0, 1, 5], max_iter=5, **plain)
    with compilations() as names:
        jm.fit(jm.Poisson(), [0, 1, 5], max_iter=10**9, **plain)
    assert names == []
    long = jm.fit(jm.Poisson(), [0, 1, 5], max_iter=3000, tol=0, **plain)
    assert long.history.log_likelihood.shape == (3001,)
    assert long.history.log_likelihood[-1] == long.log_likelihood


class Averaged(jm.Normal):
    """Its update counts the components, so a spare one would change it."""

    def update(self, params, stats, count, held=None):
        new = super().update(params, stats, count, held)
        return new.replace(sd=0 * new.sd + new.sd.mean())


def test_a_family_of_the_users_own_gets_no_spare_components():
    x = np.array([-1, 1, 97, 103])
    start = jm.Mixture.create(Averaged(), [0.5, 0.5], mean=[0, 100], sd=[1, 1])
    np.testing.assert_allclose(jm.fit(Averaged(), x, init=start).mixture.params.sd, 2)


NEW_PROCESS = """
import jax, numpy as np, jaxmix as jm
key = jax.random.key(1)
names = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: "backend_compile" in event and names.append(about["fun_name"])
)
x, family = jm.datasets.old_faithful(), jm.MultivariateNormal()
first = jm.fit(family, x, 2)
m = first.mixture
repr(first), jm.predict(m, x, "density"), jm.bic(m, x), jm.sample(key, m, 5), jm.mean(m)
jm.cdf(jm.marginal(m, 0), 3.0), jm.conditional(m, 0, [3.0]), jm.impute(m, [[np.nan, 60]])
held = jm.Fixed(jm.Poisson(), rate=[1, np.nan])
jm.aic(jm.Mixture.create(held, [0.5, 0.5], rate=[1, 2]), [1, 2])
jm.select(family, x, [1, 2, 3], key=key)
again = jm.fit(family, x, 2)
assert all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(again)))
print(*sorted({name[4:-1] for name in names}))
"""


def test_a_new_process_compiles_only_whole_programs_and_its_history_changes_no_bit():
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", NEW_PROCESS]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    ours = {
        name
        for module in list(sys.modules.values())
        if getattr(module, "__name__", "").startswith("jaxmix")
        for name in vars(module)
    }
    assert {"run"} <= set(done.stdout.split()) <= ours
