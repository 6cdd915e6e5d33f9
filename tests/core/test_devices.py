import types

import jax
import numpy as np

from jaxmix.core import devices, flow
from jaxmix.sklearn import GaussianMixture, base


def test_tuning_follows_the_default_device_and_not_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not devices.on_cpu()
    with jax.default_device(jax.devices("cpu")[0]):
        assert list(flow.in_threads(lambda _: devices.on_cpu(), range(3))) == [True] * 3


def test_sharded_data_is_tuned_for_its_own_devices(monkeypatch):
    tpus = [types.SimpleNamespace(platform="tpu")] * 2
    rows = types.SimpleNamespace(
        committed=True, size=8, sharding=types.SimpleNamespace(device_set=tpus)
    )
    monkeypatch.setattr(devices, "_arrays", lambda _: [rows])
    assert devices.follows_its_data(lambda x: devices.platform())(rows) == "tpu"


def test_the_drop_in_does_not_force_float64_on_a_tpu(monkeypatch):
    monkeypatch.setattr(base, "platform", lambda: "tpu")
    x = np.random.default_rng(0).normal(size=(50, 2))
    with jax.enable_x64(False):
        model = GaussianMixture().fit(x)
        assert model.means_.dtype == model.score_samples(x).dtype == np.float32
    np.testing.assert_allclose(model.means_[0], x.mean(0), atol=1e-6)
