import datetime
import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import jaxmix as jm
from jaxmix.data.rows import read
from jaxmix.families.abilities import checking
from jaxmix.sklearn import MixtureModel

NAN = np.nan
CLEAN = np.array([[1.0, 0.0], [2.0, 1.0], [5.0, 1.0]])
HOLED = np.array([[1.0, 0.0], [NAN, 1.0], [5.0, NAN]])
WHOLE, NULLS = {"a": [1, 2, 5], "b": [0, 1, 1]}, {"a": [1, None, 5], "b": [0, 1, None]}
VECTORS = jm.MultivariateNormal()


class OwnFrame(pd.DataFrame):
    pass


def rows(x, family=VECTORS, **options):
    return read(family, x, **options).rows.x


def assert_same(got, expected):
    assert_array_equal(got, expected, strict=True)


def read_only(array):
    return np.frombuffer(array.tobytes()).reshape(array.shape)


COMPLETE = {
    "lists": lambda: [[1, 0], [2, 1], [5, 1]],
    "tuples": lambda: ((1, False), (2, True), (5.0, True)),
    "list of arrays": lambda: list(CLEAN),
    "int8": lambda: CLEAN.astype(np.int8),
    "uint64": lambda: CLEAN.astype(np.uint64),
    "big-endian": lambda: CLEAN.astype(">f8"),
    "long double": lambda: CLEAN.astype(np.longdouble),
    "objects": lambda: np.array([[decimal.Decimal(1), 0], [2, 1], [5, True]], object),
    "read-only": lambda: read_only(CLEAN),
    "strided": lambda: np.repeat(CLEAN[::-1], 2, axis=1)[::-1, ::2],
    "column-major": lambda: np.asfortranarray(CLEAN),
    "nothing masked": lambda: np.ma.array(CLEAN),
    "jax integers": lambda: jnp.asarray(CLEAN.astype(np.int32)),
    "pandas": lambda: pd.DataFrame(WHOLE, index=[7, 3, 3]),
    "pandas subclass": lambda: OwnFrame(WHOLE),
    "pandas booleans": lambda: pd.DataFrame(WHOLE).astype({"b": bool}),
    "pandas sparse": lambda: pd.DataFrame(WHOLE).astype(pd.SparseDtype(float, 1.0)),
    "pandas categories": lambda: pd.DataFrame(WHOLE).astype("category"),
    "polars": lambda: pl.DataFrame(WHOLE),
    "polars mixed": lambda: pl.DataFrame(WHOLE).cast({"a": pl.Decimal(5, 1), "b": pl.Boolean}),
}
INCOMPLETE = {
    "None": lambda: [[1, 0], [None, 1], [5, None]],
    "masked integers": lambda: np.ma.masked_equal([[1, 0], [-9, 1], [5, -9]], -9),
    "masked text": lambda: np.ma.array([[1, 0], ["?", 1], [5, "?"]], object, mask=np.isnan(HOLED)),
    "pandas NaN": lambda: pd.DataFrame(NULLS),
    "pandas nullable": lambda: pd.DataFrame(NULLS).astype({"a": "Int8", "b": "boolean"}),
    "pandas NA in an array": lambda: pd.DataFrame(NULLS).astype("Int64").to_numpy(),
    "pandas objects": lambda: pd.DataFrame(NULLS, dtype=object),
    "pandas categories": lambda: pd.DataFrame(NULLS, dtype=object).astype("category"),
    "polars nulls": lambda: pl.DataFrame(NULLS).cast({"b": pl.Boolean}),
}


@pytest.mark.parametrize("kind", COMPLETE)
def test_a_container_gives_the_clean_array(kind):
    assert_same(rows(COMPLETE[kind]()), CLEAN)


@pytest.mark.parametrize("kind", INCOMPLETE)
def test_masked_and_null_cells_are_missing(kind):
    data = read(VECTORS, INCOMPLETE[kind]())
    assert_same(data.rows.x, HOLED)
    assert checking.allows_nan(data.family)


@pytest.mark.parametrize("make", [list, pd.Series, pd.Index, pd.array, pd.Categorical, pl.Series])
def test_one_column_serves_as_rows_weights_and_labels(make):
    data = read(jm.Poisson(), make([1, None, 5]), make([2, 1, 3]), make([0, -1, 1]), k=2)
    for got, expected in zip(data.rows, [[1, NAN, 5], [2, 1, 3], [0, -1, 1]], strict=True):
        assert_array_equal(got, expected)


def test_booleans_are_zero_and_one():
    assert_same(rows(np.array([True, False]), jm.Poisson()), np.array([1.0, 0.0]))


@pytest.mark.parametrize(
    "x",
    [
        HOLED.astype(np.float16),
        np.ma.masked_invalid(HOLED.astype(np.float32)),
        pd.DataFrame(NULLS).astype({"a": "float16", "b": "Float32"}),
        pl.DataFrame(NULLS).cast(pl.Float32),
    ],
)
def test_narrow_floats_are_float32(x):
    assert_same(rows(x), HOLED.astype(np.float32))


class BrainFloats:
    """What NumPy meets in a torch tensor of bfloat16."""

    dtype = "torch.bfloat16"

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Got unsupported ScalarType BFloat16")

    def float(self):
        return self.values.astype(np.float32)


def test_a_tensor_of_bfloat16_is_float32():
    assert_same(rows(BrainFloats(CLEAN)), CLEAN.astype(np.float32))
    assert_same(rows(list(map(BrainFloats, CLEAN))), CLEAN.astype(np.float32))


@pytest.mark.exhaustive
def test_a_real_tensor_of_bfloat16_is_float32():
    torch = pytest.importorskip("torch")
    assert_same(rows(torch.tensor(CLEAN, dtype=torch.bfloat16)), CLEAN.astype(np.float32))


@pytest.mark.parametrize(
    ("family", "x", "end"),
    [
        (jm.Gamma(), [1, 0], 0),
        (jm.LogNormal(), [NAN, 0], 0),
        (jm.Weibull(), [1, 0], 0),
        (jm.Beta(), [0.5, 0], 0),
        (jm.Heterogeneous(jm.PointMass(0), jm.Beta()), [0, 1], 1),
        (jm.Independent(jm.Normal(), jm.Gamma()), [[1, 0]], 0),
        (jm.Independent(jm.Normal(), jm.Gamma()), [[0, -1]], None),
        (jm.Gamma(), [1, -1], None),
    ],
)
def test_only_a_value_on_an_open_end_is_offered_a_point_mass(family, x, end):
    with pytest.raises(ValueError, match="of x is") as caught:
        rows(x, family)
    message = str(caught.value)
    assert "PointMass" not in message if end is None else f"jm.PointMass({end})" in message


def test_one_wide_column_keeps_its_digits():
    frame = pd.DataFrame({"a": np.float32([1, 2]), "b": [2**24 + 1, 0]})
    assert rows(frame)[0, 1] == 2**24 + 1


def test_only_names_that_the_user_gave_are_kept():
    assert read(VECTORS, pd.DataFrame(WHOLE)).columns == ("a", "b")
    assert read(VECTORS, pl.DataFrame(WHOLE)).columns == ("a", "b")
    assert read(jm.Normal(), pd.Series([1, 2], name="wait")).columns == ("wait",)
    for unnamed in (pd.DataFrame(CLEAN), pd.Series([1, 2]), pl.Series([1, 2])):
        assert read(VECTORS, unnamed).columns is None


TEXT = ["low", None, "high", "low"]


@pytest.mark.parametrize(
    ("column", "categories"),
    [
        (pd.Series(TEXT, dtype="category"), ("high", "low")),
        (pd.Series(pd.Categorical(TEXT, ["low", "mid", "high"])), ("low", "mid", "high")),
        (pl.Series(TEXT, dtype=pl.Categorical), ("high", "low")),
        (pl.Series(TEXT, dtype=pl.Enum(["low", "mid", "high"])), ("low", "mid", "high")),
    ],
)
def test_text_categories_become_codes(column, categories):
    data = read(jm.Categorical(len(categories)), column, warns=False)
    assert data.categories == (categories,)
    assert_array_equal(data.rows.x, [categories.index(t) if t else NAN for t in TEXT])


def test_text_categories_are_refused_by_a_continuous_family():
    frame = pd.DataFrame({"size": [1.5, 2, 3, 4], "grade": pd.Series(TEXT, dtype="category")})
    assert read(jm.Independent(jm.Normal(), jm.Categorical(2)), frame).categories[1]
    with pytest.raises(TypeError, match="column 'grade' of x holds text categories"):
        read(jm.MultivariateNormal(), frame)


@pytest.mark.parametrize(
    "make", [lambda v: pd.Series(v, dtype="category"), lambda v: pl.Series(v, dtype=pl.Categorical)]
)
def test_new_data_takes_the_codes_of_the_fit(make):
    fitted = jm.Mixture.create(jm.Categorical(3), [1], probs=[[0.2, 0.3, 0.5]])
    fitted = fitted.replace(categories=(("z", "m", "a"),))
    assert_array_equal(
        rows(make(["a", None, "z"]), fitted.family, like=fitted, fitting=False), [2, NAN, 0]
    )
    with pytest.raises(ValueError, match="category 'b', which the fit never saw"):
        rows(make(["a", "b"]), fitted.family, like=fitted, fitting=False)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "cell",
    ["1.5", datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1), datetime.timedelta(1), [1]],
)
def test_a_column_that_is_not_numbers_is_named(frame, cell):
    with pytest.raises(TypeError, match="column 'when' of x"):
        rows(frame({"a": [1, 2], "when": [cell, cell]}))


@pytest.mark.parametrize(
    ("x", "error", "cause"),
    [
        ([[1, "2"], [3, "4"]], TypeError, "column 1 of x holds text"),
        ([[1, "a"], [3, 4]], TypeError, "column 1 of x mixes text"),
        ([[1.5, np.datetime64(1, "ns")]], TypeError, "column 1 of x .* not datetime64"),
        (np.array(["1", "2"]), TypeError, "holds text"),
        (np.array([b"1"]), TypeError, "not bytes"),
        (np.array([1, 2], "datetime64[D]"), TypeError, "not dates"),
        (np.array([1, 2], "timedelta64[s]"), TypeError, "not durations"),
        (np.array([1j]), TypeError, "not complex"),
        ({"a": [1]}, TypeError, "not dict"),
        (sparse.eye(2), TypeError, r"x\.toarray\(\)"),
        (pl.LazyFrame(WHOLE), TypeError, r"x\.collect\(\)"),
        ([[1, 2], [3]], ValueError, "rows of one length"),
        (pd.DataFrame(), ValueError, "no columns"),
        (pl.DataFrame(WHOLE).head(0), ValueError, "no rows"),
    ],
)
def test_other_input_is_refused_with_its_cause(x, error, cause):
    with pytest.raises(error, match=cause):
        rows(x)


def test_rounding_that_spoils_the_data_warns():
    noise = np.random.default_rng(0).normal(size=1000)
    with jax.enable_x64(False):
        assert rows(100 + noise).dtype == np.float32
        with pytest.warns(jm.FitWarning, match="jax_enable_x64"):
            rows(1.7e9 + 10 * noise)


def test_a_fit_to_a_frame_is_the_fit_to_its_array_with_names():
    x = jm.datasets.old_faithful()
    frame = pd.DataFrame(x, columns=["eruption", "wait"]).astype({"wait": "Int64"})
    start = jm.Mixture.create(VECTORS, [0.5, 0.5], mean=[[2, 55], [4, 80]], cov=[np.eye(2)] * 2)
    named, plain = (jm.fit(VECTORS, data, init=start) for data in (frame, x))
    assert_array_equal(named.mixture.params.cov, plain.mixture.params.cov)
    assert "mean[wait]" in repr(named)
    with pytest.raises(ValueError, match="has the columns"):
        jm.predict(named.mixture, frame[["wait", "eruption"]])


@pytest.mark.parametrize(
    ("family", "value", "harm"),
    [
        (jm.Heterogeneous(jm.Uniform(0, 1), jm.Beta()), 1e-50, "puts values on 0"),
        (jm.Heterogeneous(jm.Uniform(0, 1), jm.Beta()), 1e-40, "puts values on 0"),
        (jm.Fixed(jm.Beta(), a=2), 1 - 1e-9, "puts values on 1"),
        (jm.Normal(), 1e50, "infinite"),
    ],
)
def test_rounding_a_value_out_of_a_support_warns(family, value, harm):
    x = [*np.linspace(0.1, 0.9, 20), value]
    with jax.enable_x64(False), pytest.raises(jm.FitWarning, match=f"{harm}.*jax_enable_x64"):
        rows(x, family)


def test_rounding_to_a_value_inside_the_support_is_quiet():
    with jax.enable_x64(False):
        assert_array_equal(rows([1e-50, 0.5, 1 - 1e-9], jm.Normal()), [0, 0.5, 1])


def letters(text):
    return pd.Series(list(text), dtype="category")


@pytest.mark.parametrize("primed", [True, False])
def test_online_batches_share_the_codes_of_the_first(primed):
    die = jm.Mixture.create(jm.Categorical(3), [1], probs=[[0.2, 0.3, 0.5]])
    if primed:
        state = jm.online_init(die, letters("abc"))
    else:
        state = jm.online_update(jm.online_init(die), letters("abc"), 1.0)
    state = jm.online_update(state, letters("cccc"), 0.5)
    np.testing.assert_allclose(state.mixture.params.probs, [[1 / 6, 1 / 6, 2 / 3]])


@pytest.mark.parametrize(
    "call",
    [
        jm.shard_rows,
        lambda x: jm.fit(jm.Normal(), x, 1),
        lambda x: jm.fit_many(jm.Normal(), [x], 1),
        lambda x: jm.fit_stream(jm.Normal(), lambda: [x], 1),
        MixtureModel(jm.Normal()).fit,
    ],
)
def test_text_categories_never_pass_for_measurements(call):
    with pytest.raises(TypeError, match="text categories"):
        call(letters("abcabc"))
