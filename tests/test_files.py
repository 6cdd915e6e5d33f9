import hashlib
import inspect
import json
import os
import pickle
import stat
import struct
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmix as jm
from jaxmix.files import calls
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


def by_hand(version=1, sizes=None, spare=0, **changes):
    """The file for `COUNTS`, written from the manual's description alone."""
    header = {
        "family": {"name": "Poisson", "args": [], "kwargs": {}},
        "weights": {"dtype": "float64", "shape": [2], "offset": 0},
        "params": {"rate": {"dtype": "float64", "shape": [2], "offset": 16}},
        "columns": None,
        "categories": None,
    }
    text, payload = json.dumps(header | changes).encode(), struct.pack("<4d", 0.25, 0.75, 1 / 3, 9)
    payload += bytes(spare)
    prefix = b"\x89JAXMIX\n" + struct.pack("<IIQ", version, *(sizes or (len(text), len(payload))))
    return prefix + text + payload + hashlib.sha256(prefix + text + payload).digest()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_family_comes_back_bit_for_bit(case, dtype, path):
    mixture = case.truth.astype(dtype)
    jm.save(path, mixture)
    own = bool(calls.own_families(case.family))
    loaded = jm.load(path, family=case.family if own else None)
    assert_identical(loaded, mixture)
    assert isinstance(loaded.weights, jax.Array)


def test_the_table_has_every_public_family_and_all_its_arguments():
    public = {name: getattr(jm, name) for name in set(jm.__all__) - {"Family"}}
    classes = {
        n for n, kind in public.items() if inspect.isclass(kind) and issubclass(kind, jm.Family)
    }
    assert classes == set(calls.FAMILIES) >= set(VERSION_1)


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


def call(name, *args, **kwargs):
    return {"name": name, "args": args, "kwargs": kwargs}


def cells(*shape, offset=0):
    return {"dtype": "float64", "shape": shape, "offset": offset}


def wrapped(name, depth, family):
    for _ in range(depth):
        family = call(name, family)
    return family


def roomy(family, weights=(2,), **params):
    """A file with room for any small arrays."""
    params = params.get("params") or {name: cells(*shape) for name, shape in params.items()}
    return by_hand(spare=1000, family=family, weights=cells(*weights), params=params)


POISSON, FIVE, GAUSSIAN = call("Poisson"), call("Categorical", 5), call("MultivariateNormal")
BATCHED = {"batched": True}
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
    (by_hand(params=array([2], offset=-8)), "offset -8"),
    (by_hand(params=array([2, 1]), spare=8), r"rate has shape \(2, 1\)"),
    (roomy(FIVE, probs=(2, 3)), r"probs has shape \(2, 3\).*needs \(2, 5\)"),
    (roomy(FIVE, (4, 2), probs=(4, 2, 4)), r"probs has shape \(2, 4\)"),
    (roomy(FIVE, (4, 2), probs=(3, 2, 5)), r"does not suit a batch of shape \(4,\)"),
    (roomy(call("Truncated", FIVE, 1, 3), probs=(2, 2)), r"probs has shape \(2, 2\)"),
    (roomy(call("Independent", FIVE), probs=(2, 5, 6)), r"probs has shape \(2, 6\)"),
    (roomy(call("Independent", call("Normal")), mean=(2, 3), sd=(2, 4)), "with one d"),
    (roomy(GAUSSIAN, mean=(2, 3), cov=(2, 2, 2)), "cov has shape"),
    (roomy(GAUSSIAN, mean=(2, 0), cov=(2, 0, 0)), "no columns"),
    (roomy(call("Fixed", GAUSSIAN, mean=cells(3)), mean=(2, 2), cov=(2, 2, 2)), "fixed mean has"),
    (roomy(call("Fixed", POISSON, weights=cells(2, 1)), rate=(2,)), "fixed weights has"),
    (
        roomy(call("Independent", POISSON, FIVE), params=[array([2]), {"probs": cells(2, 1)}]),
        r"probs has shape \(2, 1\)",
    ),
    (
        roomy(call("Heterogeneous", POISSON, POISSON), params=[array([1]), array([2])]),
        r"shape \(2,\) does not suit",
    ),
    (
        roomy(
            call("Heterogeneous", call("PointMass", cells(3)), GAUSSIAN),
            params=[{}, {"mean": cells(1, 2), "cov": cells(1, 2, 2)}],
        ),
        "different numbers of columns",
    ),
    (
        roomy(
            call("Fixed", POISSON, rate=cells(3) | BATCHED, weights=cells()), (3, 2), rate=(3, 2)
        ),
        "only some of its fixed values",
    ),
    (by_hand(columns=["a", "b"]), "names for 2 columns, but has 1"),
    (by_hand(columns="a"), "names are not a list of text"),
    (by_hand(categories=[None, ["a"]]), "categories for 2 columns, but has 1"),
    (by_hand(categories=[[["a"]]]), "categories are not a list of text"),
    # Each of these would cost far more than its size.
    (by_hand(family=call("PointMass", cells(10**7, 0))), "empty argument"),
    (by_hand(family=call("Fixed", POISSON, rate=cells(10**7, 0))), "empty argument of shape"),
    (by_hand(weights=cells(10**9, 0)), "no components"),
    (by_hand(params=array([10**18] * 65)), "declares an array of shape"),
    (by_hand(family=call("Fixed", GAUSSIAN, cov=cells(3000, 1)), spare=24000), "not square"),
    (by_hand(family=call("Binomial", 10**400)), "integer of over"),
    (roomy(call("Categorical", 10**12), probs=(2, 3)), r"needs \(2, 1000000000000\)"),
    (by_hand(family=wrapped("Heterogeneous", 40, POISSON)), "families are nested too deeply"),
    (by_hand(family=wrapped("Truncated", 9, POISSON)), "are nested too deeply"),
    (by_hand(family=wrapped("Truncated", 100, POISSON)), "over 64 levels"),
    (by_hand(family=call("Truncated", call("Heterogeneous", POISSON))), "holds a family"),
    (
        by_hand(family=call("Heterogeneous", *[call("PointMass", cells(100))] * 50), spare=1000),
        "arrays that are larger",
    ),
]


@pytest.mark.parametrize(("contents", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_bad_file_is_refused_with_its_cause(contents, cause, path):
    path.write_bytes(contents)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            jm.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


def test_a_batched_family_is_built_once_however_many_lanes_it_has(path, monkeypatch):
    one = jm.Mixture.create(jm.Fixed(jm.Poisson(), rate=[1, np.nan]), [0.5, 0.5], rate=[1, 2])
    batch = jax.tree.map(lambda a: np.arange(1.0, 601).reshape(20, 30, 1) * np.asarray(a), one)
    jm.save(path, batch)
    built, init = [], jm.Fixed.__init__
    monkeypatch.setattr(jm.Fixed, "__init__", lambda *a, **k: built.append(init(*a, **k)))
    assert_identical(jm.load(path), batch)
    assert len(built) == 1


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_batch_of_every_family_comes_back_with_a_failed_lane(case, path):
    batch = jax.tree.map(lambda a: np.stack([a] * 3), case.truth)
    for leaf in jax.tree.leaves((batch.weights, batch.params)):
        leaf[0] = np.nan
    jm.save(path, batch)
    assert_identical(jm.load(path, family=case.family), batch)


def test_loading_compiles_nothing(caplog):
    jax.clear_caches()
    with jax.log_compiles():
        for name in VERSION_1:
            jm.load(FOLDER / f"{name}.jaxmix")
        assert "Compiling" not in caplog.text
        jnp.arange(7) + 1
        assert "Compiling" in caplog.text


class Vectors(jm.Family):
    """It declares no shapes, and its parameter is narrower than its rows."""

    supports = jm.Params(slope=jm.real)
    row_ndim = 1


def test_a_users_family_need_not_declare_its_shapes(path):
    mixture = jm.Mixture(Vectors(), np.ones(1), jm.Params(slope=np.ones((1, 2))), ("a", "b", "y"))
    jm.save(path, mixture)
    assert_identical(jm.load(path, family=Vectors()), mixture)


@pytest.fixture
def later_normal(monkeypatch):
    """`Normal` as a later release might have it."""

    class Normal(jm.Normal):
        labels: tuple | None = None
        count: int = 0

    monkeypatch.setitem(calls.FAMILIES, "Normal", Normal)
    return Normal


def test_later_arguments_are_left_out_while_at_their_defaults(later_normal):
    assert calls.arguments(later_normal()) == ([False], {})
    assert calls.arguments(later_normal(labels=("a",))) == ([False, ("a",)], {})
    assert calls.arguments(later_normal(count=2)) == ([False, None, 2], {})


@pytest.mark.parametrize(
    "labels", [("a", "größe"), (1, 2**60 + 1), (0.5, np.inf), (1, 0.5, "a", True), (), (("a",), ())]
)
def test_tuples_come_back_as_arguments(later_normal, labels, path):
    jm.save(path, jm.Mixture.create(later_normal(labels=labels), [1], mean=[0], sd=[1]))
    assert repr(jm.load(path).family.labels) == repr(labels)


@pytest.mark.parametrize("name", VERSION_1)
def test_a_call_that_version_1_knew_is_written_as_it_was(name, path):
    def header(file):
        contents = file.read_bytes()
        return json.loads(contents[24 : 24 + struct.unpack_from("<I", contents, 12)[0]])

    jm.save(path, VERSION_1[name]())
    assert header(path)["family"] == header(FOLDER / f"{name}.jaxmix")["family"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_and_stays_a_pipe(path):
    os.mkfifo(path)
    (link := path.with_name("link")).symlink_to(path)
    for name in (path, link):
        with pytest.raises(OSError, match="not a regular file"):
            jm.save(name, COUNTS)
        with pytest.raises(ValueError, match="not a regular file"):
            jm.load(name)
    assert path.is_fifo()


@pytest.mark.skipif(os.name != "posix", reason="only POSIX can sync a folder")
def test_a_save_syncs_the_file_and_then_the_folder_that_names_it(path, monkeypatch):
    synced = []

    def fsync(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), path.exists()))

    monkeypatch.setattr(os, "fsync", fsync)
    jm.save(path, COUNTS)
    assert synced == [(False, False), (True, True)]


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
