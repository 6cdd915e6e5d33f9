import hashlib
import inspect
import json
import os
import pickle
import struct

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmix as jm
from jaxmix.files import schema
from tests.families.registry import CASES
from tests.saved import FOLDER, VERSION_1

COUNTS = jm.Mixture.create(jm.Poisson(), [0.25, 0.75], rate=[1 / 3, 9])


class Wide(jm.Normal):
    pass


def laplace(x, loc, scale):
    return -abs(x - loc) / scale - jnp.log(2 * scale)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mixture.jaxmix"


def assert_identical(got, expected):
    assert got.family == expected.family
    assert jax.tree.structure(got) == jax.tree.structure(expected)
    for a, b in zip(
        *(jax.tree.leaves((m.weights, m.params)) for m in (got, expected)), strict=True
    ):
        assert (a.dtype, a.shape) == (b.dtype, b.shape)
        assert np.asarray(a).tobytes() == np.asarray(b).tobytes()


def by_hand(version=1, sizes=None, **changes):
    """The file for `COUNTS`, written from the manual's description alone."""
    header = {
        "family": {"name": "Poisson", "args": [], "kwargs": {}},
        "weights": {"dtype": "float64", "shape": [2], "offset": 0},
        "params": {"rate": {"dtype": "float64", "shape": [2], "offset": 16}},
        "columns": None,
        "categories": None,
    }
    text, payload = json.dumps(header | changes).encode(), struct.pack("<4d", 0.25, 0.75, 1 / 3, 9)
    prefix = b"\x89JAXMIX\n" + struct.pack("<IIQ", version, *(sizes or (len(text), len(payload))))
    return prefix + text + payload + hashlib.sha256(prefix + text + payload).digest()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_family_comes_back_bit_for_bit(case, dtype, path):
    mixture = case.truth.astype(dtype)
    jm.save(path, mixture)
    own = bool(schema.own_families(case.family))
    loaded = jm.load(path, family=case.family if own else None)
    assert_identical(loaded, mixture)
    assert isinstance(loaded.weights, jax.Array)


def test_the_table_has_every_public_family_and_all_its_arguments():
    public = {name: getattr(jm, name) for name in set(jm.__all__) - {"Family"}}
    classes = {
        n for n, kind in public.items() if inspect.isclass(kind) and issubclass(kind, jm.Family)
    }
    assert classes == set(schema.FAMILIES) >= set(VERSION_1)


@pytest.mark.parametrize("name", VERSION_1)
def test_version_1_files_still_open(name):
    assert_identical(jm.load(FOLDER / f"{name}.jaxmix"), VERSION_1[name]())


def test_the_format_is_the_documented_one(path):
    jm.save(path, COUNTS)
    assert path.read_bytes() == by_hand()


def test_names_and_categories_are_kept(path):
    named = COUNTS.replace(columns=("größe",), categories=(("a", "b"),))
    jm.save(str(path), named)
    assert_identical(jm.load(str(path)), named)


def test_a_batch_keeps_its_failed_lanes_and_each_lanes_fixed_values(path):
    def lane(centre, sd):
        family = jm.Fixed(jm.Normal(), mean=jnp.array([centre, jnp.nan]))
        return jm.Mixture.create(family, jnp.array([0.5, 0.5]), mean=[centre, 9], sd=[sd, 1])

    batch = jax.vmap(lane)(jnp.array([0.1, 0.2]), jnp.array([1, jnp.nan]))
    jm.save(path, batch)
    assert_identical(jm.load(path), batch)


def test_float64_is_kept_and_announced_when_64_bit_mode_is_off(path):
    jm.save(path, COUNTS)
    with jax.enable_x64(False), pytest.warns(jm.FitWarning, match="jax_enable_x64"):
        loaded = jm.load(path)
    assert_identical(loaded, COUNTS)


@pytest.mark.parametrize(
    ("own", "params"),
    [
        (jm.from_log_prob(laplace, loc=jm.real, scale=jm.positive), {"loc": [0], "scale": [2]}),
        (Wide(), {"mean": [0], "sd": [2]}),
    ],
)
def test_a_users_own_family_is_asked_for(own, params, path):
    family = jm.Heterogeneous(jm.PointMass(0), own)
    mixture = jm.Mixture.create(family, [0.5, 0.5], params=[{}, params])
    jm.save(path, mixture)
    with pytest.raises(ValueError, match=r"(laplace|Wide).*load\(path, family=\.\.\.\)"):
        jm.load(path)
    assert_identical(jm.load(path, family=family), mixture)
    assert_identical(jm.load(path, family=own), mixture)
    with pytest.raises(ValueError, match="not of that family"):
        jm.load(path, family=jm.Heterogeneous(jm.PointMass(1), own))
    with pytest.raises(ValueError, match="parameters are not those of"):
        jm.load(path, family=jm.from_log_prob(lambda x, rate: x, rate=jm.positive))


def test_every_truncation_and_every_flipped_byte_is_refused(path):
    whole = by_hand()
    for n in range(len(whole)):
        path.write_bytes(whole[:n])
        with pytest.raises(ValueError, match="truncated"):
            jm.load(path)
        path.write_bytes(whole[:n] + bytes([whole[n] ^ 1]) + whole[n + 1 :])
        with pytest.raises(ValueError, match="cannot load"):
            jm.load(path)


def array(shape, dtype="float64", offset=16):
    return {"rate": {"dtype": dtype, "shape": shape, "offset": offset}}


REFUSED = [
    (pickle.dumps([1, 2]), "not a jaxmix file"),
    (by_hand(version=2), "version 2, is newer"),
    (by_hand(sizes=(2**31, 32)), "header of .* over the limit"),
    (by_hand(sizes=(100, 2**50)), "arrays of .* over the limit"),
    (by_hand() + b"\n", "damaged"),
    (by_hand(family={"name": "fit", "args": [], "kwargs": {}}), "no family 'fit'"),
    (by_hand(family=3), "valid mixture"),
    (by_hand(params=array([10**9, 10**9])), "larger than its contents"),
    (by_hand(params=array([-1])), r"shape \[-1\]"),
    (by_hand(params=array([1])), "does not suit its weights"),
    (by_hand(params=array([2], "object")), "valid mixture"),
    (by_hand(params=array([2], offset=24)), "valid mixture"),
    (by_hand(params={}), "parameters are not those of Poisson"),
]


@pytest.mark.parametrize(("contents", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_bad_file_is_refused_with_its_cause(contents, cause, path):
    path.write_bytes(contents)
    with pytest.raises(ValueError, match=cause):
        jm.load(path)


def test_an_interrupted_save_leaves_the_old_file_and_no_other(path, monkeypatch):
    def full(descriptor):
        raise OSError("disk full")

    jm.save(path, COUNTS)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        jm.save(path, COUNTS.astype(np.float32))
    assert list(path.parent.iterdir()) == [path]
    assert_identical(jm.load(path), COUNTS)


def test_what_cannot_be_saved_is_refused(path):
    with pytest.raises(TypeError, match=r"pass fit\.mixture"):
        jm.save(path, jm.Fit(COUNTS, *[None] * 6))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda mixture: jm.save(path, mixture))(COUNTS)
    with pytest.raises(ValueError, match="parameters are not those of"):
        jm.save(path, COUNTS.replace(family=jm.Normal()))
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        jm.save(path / "deeper", COUNTS)
    assert not path.exists()
