"""Awkward tables and formulas, through every entry function."""

import copy
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import macv_sm as macv
from macv_sm.exceptions import (
    CandidateWarning,
    DataWarning,
    FitError,
    FormulaError,
    InputError,
    InputTypeError,
    LimitError,
)
from tests.entries import ENTRIES, across, every_entry, with_family, with_groups, with_new_rows, with_subsets, with_time
from tests.helpers import close, panel

FORMULA = "y ~ x + g"


@pytest.fixture
def data():
    return panel(subjects=20).assign(place=range(80))


def said(result):
    return " ".join(str(result.summary()).split())


def same(first, second, tolerance=1e-7):
    close(first.weights, second.weights, 1e3 * tolerance)
    close(np.sort(first.fittedvalues), np.sort(second.fittedvalues), tolerance)
    assert first.nobs == second.nobs


@every_entry
@pytest.mark.parametrize("cv", [None, 4])
def test_row_order_ids_and_index(entry, data, cv):
    keywords = {"cv": cv} if cv else {}
    expected = entry(FORMULA, data, **keywords)
    shuffled = data.sample(frac=1, random_state=0)
    for ids in (shuffled["id"].map("s{}".format), shuffled["id"].astype("category")):
        other = shuffled.assign(id=ids).set_axis(list("ab") * 40)
        before = other.copy(deep=True)
        result = entry(FORMULA, other, **keywords)
        pd.testing.assert_frame_equal(other, before)
        if hasattr(result, "corr"):
            close(result.corr, expected.corr)
        else:
            assert result.cv_predictions.index.equals(other.index) and result.resid.index.equals(other.index)
            close(result.cv_predictions, expected.cv_predictions.loc[shuffled.index], 1e-6)
            close(result.fittedvalues, expected.fittedvalues.loc[shuffled.index], 1e-6)


@with_time
def test_time_of_every_sure_kind(entry, data):
    expected, shuffled = entry(FORMULA, data), data.sample(frac=1, random_state=0)
    dates = pd.Timestamp("2020-11-01") + pd.to_timedelta(31 * shuffled["t"], "D")
    months = pd.Categorical.from_codes(shuffled["t"], ["Nov", "Dec", "Jan", "Feb"], ordered=True)
    for times in (
        shuffled["t"] / 2,
        dates,
        dates.dt.to_period("M"),
        dates.dt.date,
        dates.dt.tz_localize("UTC"),
        dates.astype(str),
        months,
    ):
        same(entry(FORMULA, shuffled.assign(t=times)), expected)
    unordered = entry(FORMULA, data.sort_values(["t", "id"]), time=None)
    same(unordered, expected)
    assert "in the order given" in said(unordered) and "in the order given" not in said(expected)


@with_time
@pytest.mark.parametrize(
    "labels",
    [["Jan", "Feb", "Mar", "Apr"], ["1", "2", "10", "11"], ["03/04/2020", "04/04/2020", "05/04/2020", "06/04/2020"]],
)
def test_time_with_no_sure_order(entry, data, labels):
    for times in (np.array(labels)[data["t"]], pd.Categorical(np.array(labels)[data["t"]])):
        with pytest.raises(InputError, match=f"'t' is text, such as '{labels[0]}'.*pd.to_datetime"):
            entry(FORMULA, data.assign(t=times))
    with pytest.raises(InputError, match="Subject 0 has the time 't' = 2 more than once"):
        entry(FORMULA, data.assign(t=data["t"].clip(upper=2)))


@every_entry
@pytest.mark.parametrize("term", ["x", "center(x)", "standardize(x)", "bs(x, df=3)"])
def test_missing_values_give_one_sample(entry, data, term):
    holes = data.assign(
        x=data["x"].mask(data.index == 3),
        g=data["g"].mask(data.index == 9),
        y=data["y"].mask(data.index == 50),
        z=np.nan,
    )
    result = entry(f"y ~ {term} + g", holes)
    assert list(result.diagnostics.rows_dropped) == [3, 9, 50] and "3 rows with missing values dropped" in said(result)
    if not isinstance(result, macv.SpatialAverage):  # there the map changes too; see test_spatial
        same(result, entry(f"y ~ {term} + g", data.drop([3, 9, 50])))
    with pytest.raises(InputError, match="'y' is missing in 1 row, first in row 50"):
        entry(f"y ~ {term} + g", holes, missing="raise")


@pytest.mark.parametrize(
    ("name", "argument"),
    [
        ("gee", "groups"),
        ("gee", "time"),
        ("gee", "offset"),
        ("glm", "weights"),
        ("ols", "weights"),
        ("quantreg", "groups"),
    ],
)
def test_missing_values_in_arguments(data, name, argument):
    source = {"groups": "id", "time": "t"}.get(argument, "size")
    values = data[source].mask(data.index == 5)
    expected = ENTRIES[name](FORMULA, data.drop(5), **{argument: source})
    for given in (values.to_numpy(), values.sample(frac=1, random_state=0), list(values)):
        same(ENTRIES[name](FORMULA, data, **{argument: given}), expected)
    with pytest.raises(InputError, match="one value for each of the 80 rows"):
        ENTRIES[name](FORMULA, data, **{argument: values.to_numpy()[1:]})


CONVERSIONS = {
    "nullable": lambda data: data.convert_dtypes(),
    "arrow": lambda data: pytest.importorskip("pyarrow") and data.convert_dtypes(dtype_backend="pyarrow"),
    "string": lambda data: data.astype({"g": "string", "id": "string"}),
    "float32": lambda data: data.astype({"x": "float32"}),
    "object": lambda data: data.astype(object).where(data.notna(), None),
    "polars": lambda data: pytest.importorskip("polars").DataFrame(
        {name: [None if v != v else v for v in values] for name, values in data.items()}
    ),
    "unused levels": lambda data: data.assign(
        g=pd.Categorical(data["g"], ["A", "a", "b", "c", "d"]), id=pd.Categorical(data["id"], range(-3, 30))
    ),
    "dict": lambda data: {name: values.to_numpy() for name, values in data.items()},
}


@every_entry
@pytest.mark.parametrize("kind", CONVERSIONS)
def test_column_types(entry, data, kind):
    data = data.assign(x=(data["x"] * 64).round().div(64).mask(data.index == 2), g=data["g"].mask(data.index == 7))
    same(entry(FORMULA, CONVERSIONS[kind](data)), entry(FORMULA, data))


@every_entry
@pytest.mark.parametrize("column", ["x", "y"])
@pytest.mark.parametrize(
    ("spoil", "shown"),
    [
        (lambda values: values.astype(str).mask(values.index == 4, "."), r"'\.'"),
        (lambda values: values.astype(object).mask(values.index == 4, "n/a"), "'n/a'"),
        (lambda values: values.map("{:.2f}".format).str.replace(".", ","), r"'-?\d,\d\d'"),
        (lambda values: (1e4 * values.abs() + 1e3).map("{:,.0f}".format), r"'\d+,\d{3}'"),
        (lambda values: values.astype(str).mask(values.index == 4, ".").astype("category"), r"'\.'"),
    ],
    ids=["dot", "n/a", "decimal comma", "thousands", "category"],
)
def test_numbers_held_as_text(entry, data, column, spoil, shown):
    with pytest.raises(InputError, match=f"'{column}' holds numbers as text, such as {shown}"):
        entry(FORMULA, data.assign(**{column: spoil(data[column])}))
    with pytest.raises(InputError, match=f"'{column}' holds numbers as text, such as {shown}"):
        entry("np.exp(y) ~ np.exp(x)", data.assign(**{column: spoil(data[column])}))


@every_entry
def test_c_says_that_categories_are_meant(entry, data):
    coded = data.assign(g=data["g"].map({"a": "1", "b": "2", "c": "3"}))
    same(entry("y ~ x + C(g)", coded), entry(FORMULA, data))
    with pytest.raises(InputError, match=r"write C\(g\)"):
        entry(FORMULA, coded)
    with pytest.raises(InputError, match="holds dates"):
        entry(FORMULA, data.assign(g=pd.date_range("2020-01-01", periods=80).strftime("%d/%m/%Y")))


@every_entry
def test_lookalike_levels_are_warned_of(entry, data):
    with pytest.warns(DataWarning, match="differ only by case or spaces: 'Male', 'male '"):
        entry(FORMULA, data.assign(g=data["g"].map({"a": "Male", "b": "male ", "c": "female"})))


@pytest.mark.parametrize("twin", ["cafe\u0301", "café.", "\uff43afé", "ca\tfé", "café\u200b"])
def test_lookalikes_that_the_eye_misses(data, twin):
    with pytest.warns(DataWarning, match="differ only by"):
        macv.ols_average(FORMULA, data.assign(g=data["g"].map({"a": "café", "b": twin, "c": "tea"})))


@with_groups
def test_lookalike_subjects_are_warned_of(entry, data):
    with pytest.warns(DataWarning, match="'s0', 's0 '"):
        entry(FORMULA, data.assign(id=data["id"].map("s{}".format).mask(data.index == 0, "s0 ")))


@with_family
def test_binary_responses_and_their_event(entry, data):
    event = data["y"] > 4
    expected = entry(FORMULA, data.assign(y=event * 1), family="binomial")
    ordered = pd.Categorical(event.map({False: "well", True: "ill"}), ["well", "ill"])
    for values, named in (
        (event, "True"),
        (event.astype("boolean"), "True"),
        (event.map({False: "no", True: "yes"}), "'yes'"),
        (ordered, "'ill'"),
    ):
        result = entry(FORMULA, data.assign(y=values), family="binomial")
        same(result, expected)
        assert f"The event (coded 1) is y = {named}" in said(result)
        label = result.weights.idxmax()
        close(result.candidate(label).params, expected.candidate(label).params)
    same(entry("I(y > 4) ~ x + g", data, family="binomial"), expected)
    assert "0/1 and the model is Gaussian" in said(entry(FORMULA, data.assign(y=event * 1)))


@with_family
@pytest.mark.parametrize(
    ("family", "words"),
    [
        ("binomial", "between 0 and 1"),
        ("poisson", "at least 0"),
        ("gamma", "above 0"),
        ("binomal", r"Did you mean 'binomial'\? The choices are .*'poisson'"),
    ],
)
def test_response_outside_the_family(entry, data, family, words):
    with pytest.raises(InputError, match=words):
        entry(FORMULA, data.assign(y=data["y"] - 4), family=family)


@every_entry
@pytest.mark.parametrize(
    ("formula", "error", "words"),
    [
        ("g ~ x", InputError, "'g' has 3 levels"),
        ("I(0 * y + 1) ~ x", InputError, "is constant"),
        ("y ~ np.log(t)", InputError, r"np.log\(t\) is infinite in 20 rows"),
        ("y ~ np.sqrt(x)", InputError, r"np.sqrt\(x\) is undefined"),
        ("y ~ endless", InputError, "endless is infinite"),
        ("y ~ x + offset(z)", FormulaError, "Use the keyword offset="),
        ("y ~ x + sise", FormulaError, "Did you mean 'size'"),
        ("y ~ log(size)", FormulaError, "Did you mean 'np.log'"),
        ("y ~ I(x ^ 2)", FormulaError, "is not a power"),
        ("y ~ x +", FormulaError, "Cannot read the formula"),
        ("y ~ my column", FormulaError, r"write Q\("),
        ("y + z ~ x", FormulaError, "one column"),
    ],
)
def test_bad_formulas(entry, data, formula, error, words):
    with pytest.raises(error, match=words):
        entry(formula, data.assign(endless=np.where(data.index == 1, np.inf, 1.0)))


@every_entry
def test_misspelt_and_invalid_keywords(entry, data):
    with pytest.raises(InputTypeError, match=r"no keyword 'n_job'\. Did you mean 'n_jobs'"):
        entry(FORMULA, data, n_job=1)
    for keywords, words in [
        ({"cv": "exakt"}, "Did you mean 'exact'"),
        ({"cv": 1}, "at least 2"),
        ({"cv": 99}, "more folds than"),
        ({"cv": [([0, 1], [1, 2])]}, "trains on the rows it tests"),
        ({"cv": [([0], [80])]}, "positions from 0 to 79"),
        ({"missing": "omit"}, "'drop', 'raise'"),
        ({"loss": "squard"}, "Did you mean 'squared'"),
    ]:
        with pytest.raises(InputError, match=words):
            entry(FORMULA, data, **keywords)


@with_subsets
def test_misspelt_keep(entry, data):
    with pytest.raises(FormulaError, match="Did you mean 'size'"):
        entry("y ~ x + size", data, keep="sise")


@every_entry
def test_awkward_names(entry, data):
    renamed = data.rename(columns={"x": "2 año + x", "z": "C", "size": "center"})
    formula = "y ~ Q('2 año + x') + C + C(g) + center(center)"
    result = entry(formula, renamed)
    same(result, entry("y ~ x + z + g + size", data))
    assert np.isfinite(result.candidate(result.weights.index[-1]).params).all()


def test_callers_own_function_and_values(data):
    def halved(values):
        return values / 2

    knots, outside = [0.0], data["z"].to_numpy()
    result = macv.ols_average("y ~ halved(x) + bs(size - 1, knots=knots) + outside", data)
    expected = smf.ols("y ~ halved(x) + bs(size - 1, knots=knots) + outside", data).fit().fittedvalues
    knots[0] = 0.5
    close(result.predict_candidates(data.assign(outside=outside)).iloc[:, -1], expected)
    close(result.candidate(result.weights.index[-1]).fittedvalues, expected)


@across("gee", "glm", "ols", "quantreg", "sar")
@pytest.mark.parametrize(
    "formula",
    ["y ~ 0 + g + C(t) + x", "y ~ g:C(t) + x", "y ~ g:x + x:z + C(t, Sum)", "y ~ g * x - 1", "y ~ C(t) + g:C(t > 1)"],
)
def test_each_candidate_is_what_statsmodels_builds(entry, data, formula):
    result = entry(formula, data.assign(g=np.resize(list("abc"), 80)))
    table = result.candidates.query("status == 'ok'")
    assert len(table) > 1
    for label, own in table["formula"].items():
        design = patsy.dmatrices(own, data.assign(g=np.resize(list("abc"), 80)), return_type="dataframe")[1]
        fit = result.candidate(label)
        assert list(fit.params.index[: design.shape[1]]) == list(design.columns)
        close(fit.model.exog[:, : design.shape[1]], design)


@every_entry
def test_units_change_no_prediction(entry, data):
    cubic = "y ~ x + year + I(year ** 2) + I(year ** 3)"
    expected = entry(cubic, data.assign(year=data["t"]))
    for factor in (1e9, 1e-9):
        same(entry(cubic, data.assign(year=data["t"], x=data["x"] * factor)), expected, 1e-6)
    small = entry(cubic, data.assign(year=data["t"], y=data["y"] * 1e-6))
    close(small.weights, expected.weights, 1e-5)
    raw = entry(cubic, data.assign(year=data["t"] + 1997))
    # Subsets such as the cube alone depend on the origin; the whole cubic does not.
    close(raw.predict_candidates().iloc[:, -1], expected.predict_candidates().iloc[:, -1], 1e-6)


@with_subsets
@pytest.mark.parametrize("constant", [3.3, "only", True])
def test_collinear_and_constant_columns(entry, data, constant):
    data = data.assign(twice=2 * data["x"] + 0.1, one=constant)
    with pytest.warns(CandidateWarning, match="collinear or constant") as caught:
        try:
            result = entry("y ~ x + twice + one", data)
        except FitError:  # the variance's one mean model has all the terms
            result = macv.variance_average("y ~ x", "x + twice + one", data)
    assert len(caught) == 1
    table = result.candidates
    broken = table["formula"].str.contains(r"one|x \+ twice")
    assert (table["status"][broken].str.contains("collinear")).all() and (table["status"][~broken] == "ok").all()
    assert (
        (table["weight"][broken] == 0).all()
        and np.isfinite(result.fittedvalues).all()
        and np.isfinite(result.get_robustcov_results("unconditional").bse).all()
    )
    assert np.isnan(result.bse["twice"]) and np.isfinite(result.get_prediction().se_mean).all()
    assert np.isfinite(result.reweight("equal").criterion) and "excluded" in said(result)


@across(but=["correlation", "variance"])
def test_more_coefficients_than_rows_and_none_left(entry, data):
    assert "more coefficients" in entry("y ~ x + C(place)", data).diagnostics.excluded.iloc[0]
    with pytest.raises(FitError, match=r"No candidate is left.*more coefficients"):
        entry("y ~ x + C(place)", data, keep="C(place)")


@with_subsets
def test_a_level_seen_in_one_unit(entry, data):
    data = data.assign(g=data["g"].mask(data.index == 6, "rare"))
    if entry is ENTRIES["variance"]:  # its mean model would fit that row exactly
        entry = lambda formula, data, **more: macv.variance_average("y ~ x", "x + g", data, groups="id", **more)  # noqa: E731
    for keep in (None, "g"):
        with pytest.warns(DataWarning, match="leaves the criterion.*(subject 1|unit 6) has the level 'rare' of g"):
            result = entry(FORMULA, data, keep=keep)
        assert result.diagnostics.excluded.empty and len(result.diagnostics.units_unscored) == 1
        assert result.nobs == 80 and np.isfinite(result.criterion) and result.cv_predictions.loc[6].isna().any()


@with_groups
def test_subject_sizes(entry, data):
    assert np.isfinite(entry(FORMULA, data.query("t <= id % 4")).fittedvalues).all()
    with pytest.raises(InputError, match="single subject"):
        entry(FORMULA, data.assign(id=7, t=range(80)))


@with_subsets
def test_duplicate_and_single_candidates(entry, data):
    single = entry(FORMULA, data, candidates=["x + g"])
    double = entry(FORMULA, data, candidates=["x + g", "g + x"])
    close(single.weights.sum(), 1)
    close(double.weights, np.repeat(single.weights, 2) / 2, 1e-6)
    assert double.weights.index.is_unique and (len(single.weights) == 2 or single.weights.iloc[0] == 1)


@with_new_rows
def test_predict_on_awkward_rows(entry, data):
    result = entry("y ~ bs(x, df=4) + g", data, keep="g").reweight("equal")
    new = data.iloc[[5, 9, 2]].set_axis(["p", "q", "r"])[["x", "g"]]
    close(result.predict(new), result.fittedvalues.iloc[[5, 9, 2]])
    close(result.predict(new.iloc[0].to_dict()), result.fittedvalues.iloc[[5]])
    gappy = result.predict(new.assign(x=[np.nan, *new["x"][1:]], g=[*new["g"][:2], None]))
    assert list(gappy.index) == ["p", "q", "r"] and list(gappy.isna()) == [True, False, True]
    assert result.predict(new.assign(x=np.nan)).isna().all() and result.predict(new.iloc[:0]).empty
    for spoilt, words in [
        (new.assign(g="d"), "level 'd', which was not in the training data"),
        (new.drop(columns="x"), "needs the column 'x'"),
        (new.assign(x=9.0), "outside the range"),
    ]:
        with pytest.raises(InputError, match=words):
            result.predict(spoilt)


@across("gee", "glm")
@pytest.mark.parametrize("argument", ["offset", "exposure"])
def test_predict_needs_the_offset_or_exposure(entry, data, argument):
    result = entry(FORMULA, data, family="poisson", **{argument: "size"})
    with pytest.raises(InputError, match=f"add the column 'size' to the new data, or pass {argument}="):
        result.predict(data.drop(columns="size"))
    close(result.predict(data.drop(columns="size"), **{argument: data["size"]}), result.fittedvalues)


@with_subsets
def test_limits_are_checked_first(entry, data):
    with pytest.raises(LimitError, match=r"40 optional terms give [\d,]{17} candidates.*'search'"):
        entry("y ~ " + " + ".join(f"absent{k}" for k in range(40)), data)
    with pytest.raises(LimitError, match="max_candidates=3"):
        entry(FORMULA, data, max_candidates=3)
    with pytest.raises(LimitError, match=r"(leave-out matrix of 80 rows|Reading the weights 'W').*GiB"):
        entry(FORMULA, data, max_memory=1e-6)


@every_entry
def test_no_print_and_no_global_state(entry, data, capsys):
    entry(FORMULA, data).summary()  # imports may register filters of their own
    state, filters, errors = np.random.get_state()[1].copy(), copy.copy(warnings.filters), np.geterr()  # noqa: NPY002
    entry(FORMULA, data, cv=4).summary()
    assert (np.random.get_state()[1] == state).all() and warnings.filters == filters and np.geterr() == errors  # noqa: NPY002
    assert capsys.readouterr() == ("", "")
