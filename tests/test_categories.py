"""Columns of categories, from the containers that they come in to the names that come out."""

import io

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmix as jm
from jaxmix.data.rows import as_asked, read
from jaxmix.scale.source import Source
from jaxmix.sklearn import MixtureModel

NAN = np.nan
CSV = """smokes,sex,area,mood
yes,f,north,1
no,m,south,2
no,f,west,3
no,,west,5
yes,m,,9
no,f,west,9
,f,north,
no,m,west,9
"""
SURVEY = pd.read_csv(io.StringIO(CSV))
NAMES = (("no", "yes"), ("f", "m"), ("north", "south", "west"), None)
COUNTS = [[5, 2], [4, 3], [2, 1, 4], [1, 1, 1, 1, 3]]
ONE_CLASS = sum(n * np.log(n / 7) for column in COUNTS for n in column)
CLASSES = jm.Independent(jm.Categorical())
DIE = jm.Mixture.create(jm.Categorical(3), [1], probs=[[0.7, 0.2, 0.1]])
CONTAINERS = {
    "pandas": lambda: SURVEY,
    "pandas objects": lambda: SURVEY.astype(object),
    "pandas categories": lambda: SURVEY.astype("category"),
    "polars": lambda: pl.read_csv(io.StringIO(CSV)),
    "polars categories": lambda: pl.read_csv(io.StringIO(CSV)).cast({pl.String: pl.Categorical}),
    "lists": lambda: SURVEY.to_numpy().tolist(),
    "objects": SURVEY.to_numpy,
}
TEXT = {
    "list": list,
    "array": lambda cells: np.array(list(cells)),
    "pandas": lambda cells: pd.Series(list(cells)),
    "pandas category": lambda cells: pd.Series(list(cells), dtype="category"),
    "polars": lambda cells: pl.Series(list(cells)),
    "polars category": lambda cells: pl.Series(list(cells), dtype=pl.Categorical),
}


@pytest.fixture(scope="module")
def fitted():
    return jm.fit(CLASSES, SURVEY, 1).mixture


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_survey_is_fitted_and_filled_as_it_comes(kind):
    x = CONTAINERS[kind]()
    fit = jm.fit(CLASSES, x, 1)
    assert fit.mixture.categories == NAMES
    assert_allclose(fit.log_likelihood, ONE_CLASS)
    filled = jm.impute(fit.mixture, x)
    assert type(filled) is (np.ndarray if kind == "lists" else type(x))
    expected = SURVEY.fillna({"smokes": "no", "sex": "f", "area": "west", "mood": 9})
    got = filled if isinstance(filled, np.ndarray) else filled.to_numpy()
    assert got.tolist() == expected.to_numpy().tolist()


def test_each_column_counts_its_own_categories(fitted):
    assert_allclose(jm.bic(fitted, SURVEY), 8 * np.log(8) - 2 * ONE_CLASS)
    choice = jm.select(CLASSES, SURVEY, [1, 2], n_init=1)
    assert choice.table["n_parameters"] == [8, 17]


def test_summaries_name_the_categories(fitted):
    for name in ("smokes.probs[yes]", "area.probs[west]", "mood.probs[9]"):
        assert name in repr(fitted)
    coins = jm.Mixture.create(jm.Independent(jm.Bernoulli()), [1], p=[[0.2, 0.6]])
    coins = coins.replace(columns=("smokes", "sex"), categories=NAMES[:2])
    assert "sex.p[m]" in repr(coins)
    assert jm.impute(coins, [[None, None]]).tolist() == [["no", "m"]]


def test_a_saved_survey_reads_the_same(fitted, tmp_path):
    jm.save(tmp_path / "model", fitted)
    opened = jm.load(tmp_path / "model")
    assert opened.family == fitted.family
    assert_allclose(jm.log_likelihood(opened, SURVEY), ONE_CLASS)


def test_a_fit_goes_on_from_a_mixture_with_its_categories(fitted):
    again = jm.fit(CLASSES, SURVEY.iloc[2:], init=fitted).mixture
    assert again.categories == NAMES
    assert_allclose(again.params[2].probs, [[0.2, 0, 0.8]])
    source = Source(lambda: [SURVEY.iloc[2:]])
    assert source.settle(CLASSES, fitted) == fitted.family and source.categories == NAMES


def test_the_likeliest_category_follows_the_rest_of_the_row():
    probs = [[[0.9, 0.05, 0.05], [0.5, 0.1, 0.4]], [[0.05, 0.05, 0.9], [0.1, 0.2, 0.7]]]
    family = jm.Independent(jm.Categorical(values=[1, 2, 7]))
    mixture = jm.Mixture.create(family, [0.5, 0.5], probs=probs)
    x, expected = np.array([[1, NAN], [2, NAN], [7, NAN]]), [[1, 1], [2, 7], [7, 7]]
    assert_array_equal(jax.jit(jm.impute)(mixture, x), expected)


@pytest.mark.parametrize("library", [pd, pl])
def test_booleans_beside_text_are_filled_with_booleans(library):
    frame = library.read_csv(io.StringIO("pet,owner\ncat,true\ndog,\n,true\ncat,false\n"))
    mixture = jm.Mixture.create(jm.Independent(jm.Categorical(2)), [1], probs=[[[0.3, 0.7]] * 2])
    filled = jm.impute(mixture.replace(categories=(("cat", "dog"), None)), frame)
    assert filled["pet"].to_list() == ["cat", "dog", "dog", "cat"]
    assert repr(filled["owner"].to_list()) == "[True, True, True, False]"


def test_numbers_stand_for_themselves():
    mixture = jm.fit(jm.Categorical(), [-1, 0.1, 0.1, 9], 1).mixture
    assert_allclose(np.exp(jm.log_prob(mixture, np.float32([-1, 0.1, 2]))), [0.25, 0.5, 0], 1e-6)
    assert_allclose(jm.mean(mixture), 2.05)
    assert_allclose(jm.cdf(mixture, [-2, -1, 0, 5, 9]), [0, 0.25, 0.25, 0.75, 1])
    assert set(jm.sample(jax.random.key(0), mixture, 99)[0].tolist()) == {-1, 0.1, 9}
    with pytest.raises(ValueError, match="one of the categories"):
        jm.predict(mixture, [2])


@pytest.mark.parametrize(
    ("family", "x", "expected"),
    [
        (jm.Categorical(), [True, None, False], "Categorical(n_categories=2)"),
        (CLASSES, [["a", "y"], ["b", "x"], ["", " "]], "Independent(Categorical(n_categories=2))"),
        (
            jm.Fixed(jm.Categorical(), weights=[1]),
            [1, 2],
            "Fixed(Categorical(n_categories=2, values=(1, 2)), weights=[1.0])",
        ),
        (
            jm.Heterogeneous(jm.Categorical(), jm.Bernoulli()),
            ["a", "b"],
            "Heterogeneous(Categorical(n_categories=2), Bernoulli())",
        ),
        (
            jm.Independent(jm.Poisson(), jm.Categorical()),
            [[3, "a"], [4, "b"]],
            "Independent(Poisson(), Categorical(n_categories=2))",
        ),
    ],
)
def test_the_data_gives_the_size_inside_any_combinator(family, x, expected):
    assert repr(as_asked(DIE, family, read(family, x)).family) == expected


def test_a_row_of_weight_zero_brings_no_category():
    assert read(jm.Categorical(), list("abc"), [1, 0, 1]).categories == (("a", "c"),)


def test_traced_data_needs_a_size():
    with pytest.raises(TypeError, match=r"under jit.*Categorical\(c\)"):
        jax.jit(lambda x: jm.fit(jm.Categorical(), x, 1))(np.arange(3.0))


@pytest.mark.parametrize("kind", TEXT)
def test_a_code_never_depends_on_the_rest_of_the_batch(kind):
    make = TEXT[kind]
    with pytest.raises(ValueError, match="no categories to read text by"):
        jm.log_prob(DIE, make("c"))
    named = DIE.replace(categories=(("a", "b", "c"),))
    assert_allclose(np.exp(jm.log_prob(named, make("c"))), [0.1])
    assert_allclose(jm.cdf(named, make("b")), [0.9])


def test_only_a_type_that_lists_every_category_can_stand_in_for_the_mixtures():
    with pytest.raises(ValueError, match="no categories to read text by"):
        jm.log_prob(DIE, TEXT["polars category"]("abc"))
    for x in (pl.Series(["a"], dtype=pl.Enum(list("cba"))), pd.Categorical(["a"], list("cba"))):
        assert_allclose(np.exp(jm.log_prob(DIE, x)), [0.1])


@pytest.mark.parametrize("kind", TEXT)
def test_text_is_never_a_count_or_a_weight(kind):
    x = TEXT[kind](["2", "10", "30", "10"])
    with pytest.raises(TypeError, match="text categories"):
        jm.fit(jm.Poisson(), x, 1)
    with pytest.raises(TypeError, match="sample_weight must hold numbers"):
        jm.fit(jm.Poisson(), [1, 2, 3, 4], 1, sample_weight=x)
    with pytest.raises(TypeError, match="lower must hold numbers"):
        jm.fit(jm.Poisson(), jm.Intervals(x, [40] * 4), 1)


def test_numbers_are_not_taken_for_codes_of_texts_that_look_like_numbers():
    named = DIE.replace(categories=(("1", "2", "refused"),))
    with pytest.raises(TypeError, match="could be codes"):
        jm.log_prob(named, pd.DataFrame({"answer": [1, 2]}))


@pytest.mark.parametrize("labels", [[2019, 2020], [0, 1], [1, 0], [("a", 1), ("a", 2)], ["a", 1.5]])
def test_swapped_labels_of_any_type_are_refused(labels):
    frame, family = pd.DataFrame([[1, 9], [2, 8]], columns=labels), jm.Independent(jm.Poisson())
    start = jm.Mixture.create(family, [1], rate=[[1, 9]])
    mixture = as_asked(start, family, read(family, frame))
    read(family, frame, like=mixture)
    with pytest.raises(ValueError, match="has the columns"):
        jm.predict(mixture, frame.iloc[:, ::-1])
    with pytest.raises(ValueError, match="batch 1: x has the columns"):
        jm.fit_stream(family, lambda: [frame, frame.iloc[:, ::-1]], 1)


def test_swapped_columns_of_text_get_the_same_message(fitted):
    with pytest.raises(ValueError, match="has the columns"):
        jm.predict(fitted, SURVEY[["sex", "smokes", "area", "mood"]])


@pytest.mark.parametrize("kind", ["pandas category", "polars category", "list"])
@pytest.mark.parametrize("family", [jm.Categorical(), jm.Categorical(3)])
def test_datasets_and_batches_share_one_set_of_categories(family, kind):
    parts = [TEXT[kind]("ccbc"), TEXT[kind]("acaa")]
    many = jm.fit_many(family, parts, 1).mixture
    whole = jm.fit_stream(family, lambda: parts, 1).mixture
    assert many.categories == whole.categories == (("a", "b", "c"),)
    assert_allclose(many.params.probs[:, 0], [[0, 0.25, 0.75], [0.75, 0, 0.25]])
    assert_allclose(whole.params.probs, [[3 / 8, 1 / 8, 4 / 8]])


def test_a_column_cannot_be_text_in_one_dataset_and_numbers_in_another():
    with pytest.raises(TypeError, match="text in some rows and numbers in others"):
        jm.fit_many(jm.Categorical(), [["a", "b"], [0, 1]], 1)


def test_the_bootstrap_and_the_check_read_text():
    x = list("abcc" * 25)
    mixture = jm.fit(jm.Categorical(), x, 1).mixture
    assert "probs[c]" in repr(jm.bootstrap(mixture, x, 4))
    assert jm.check_m_step(jm.Categorical(), x, 1)


def test_an_estimator_reads_text_by_its_own_categories():
    model = MixtureModel(jm.Categorical())
    model.fit(pd.DataFrame({"answer": pd.Categorical(list("abcc"), list("azbc"))}))
    assert_allclose(np.exp(model.score_samples(pd.DataFrame({"answer": ["c"]}))), [0.5])


@pytest.mark.parametrize(
    ("family", "x", "message"),
    [
        (jm.Categorical(), ["Yes", "yes ", "no"], r"letter case.*\['Yes', 'yes '\]"),
        (jm.Independent(jm.Categorical(3)), [[0, 1], [1, 2], [2, 2]], r"occur.*\[0\] in column 1"),
        (jm.Categorical(3), pd.Categorical(list("ac"), list("abc")), r"never occur.*\['b'\]"),
    ],
)
def test_doubtful_categories_draw_a_warning_that_names_them(family, x, message):
    with pytest.warns(jm.FitWarning, match=message):
        read(family, x)


def test_more_answers_than_the_family_takes_are_named():
    with pytest.raises(ValueError, match=r"3 categories \('a', 'b', 'c'\).*takes 2"):
        jm.fit(jm.Bernoulli(), list("abc"), 1)
