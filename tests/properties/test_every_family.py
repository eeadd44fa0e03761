"""What must hold for every entry function, on generated input. ``make test-properties`` runs it at length."""

import inspect
import os
import warnings
import zlib
from collections import Counter

import joblib
import numpy as np
import pandas as pd
import patsy
import polars
import pyarrow
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, seed
from hypothesis import strategies as st

import macv_sm as macv
from macv_sm.exceptions import FitError, FormulaError, MacvError
from tests.entries import EFFECTS, FAMILIES, WITH_OPTIONS
from tests.helpers import close, unwarned
from tests.models.categories import separates
from tests.properties.cases import ACROSS_ROWS, IN_SEQUENCE, INDEXES, ROW_WISE, ROWS, cases, repeatable
from tests.references import FUNCTIONS, SCOPE

pytestmark = pytest.mark.filterwarnings("ignore::macv_sm.exceptions.DataWarning")
every_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
SETTINGS = FAMILIES | WITH_OPTIONS
every_setting = pytest.mark.parametrize("family", SETTINGS.values(), ids=SETTINGS)
_WITH_OWN_SEPARATION = (macv.tobit_average, macv.conditional_logit_average)


def test_every_entry_function_is_listed():
    functions = [value for value in map(macv.__dict__.get, macv.__all__) if inspect.isfunction(value)]
    fitting = {function for function in functions if "cv" in inspect.signature(function).parameters}
    assert fitting == {family.function for family in FAMILIES.values()} | {one for one, _ in EFFECTS.values()}


def holds(check, *strategies):
    """``check`` says whether it got as far as comparing. Refusals are allowed, but must not be the rule."""
    compared = Counter()

    # Each test has cases of its own, and the same ones on every run.
    @seed(zlib.crc32(os.environ["PYTEST_CURRENT_TEST"].partition("::")[2].encode()))
    @repeatable
    @given(st.tuples(*strategies))
    def run(arguments):
        compared[bool(check(*arguments))] += 1

    run()
    print(f"{compared.total()} cases, {compared[True]} compared")
    assert compared[True] >= compared.total() / 3


def statsmodels_model(case, data):
    """None where statsmodels cannot build it, as when a gap makes center() missing in every row."""
    try:
        with unwarned():
            model = smf.ols(case.formula, case.for_statsmodels(data), eval_env=SCOPE)
    except (patsy.PatsyError, ValueError, TypeError):
        return None
    return model if np.isfinite(model.exog).all() else None


def fitted(family, case, data, candidates="nested", **keywords):
    """The average, or our error."""
    if not family.reads_any_table and statsmodels_model(case, data) is None:
        return MacvError("statsmodels cannot build it")
    keywords |= dict(family.keywords) | ({"candidates": candidates} if family.has_terms else {})
    try:
        return family.call(case.formula, data if family.reads_any_table else case.for_statsmodels(data), **keywords)
    except MacvError as error:
        return error


def is_sound(model, data):
    """Whether the design has full rank without any one subject or row, so that nothing excuses a refusal."""
    x = model.exog / np.maximum(np.abs(model.exog).max(axis=0), 1e-300)
    subjects = data["id"].to_numpy()
    return all(np.linalg.svd(x[subjects != subject], compute_uv=False)[-1] > 1e-5 for subject in set(subjects))


def is_separable(family, model, data):
    """Whether the categories separate, in the sample or without some subject."""
    if family.function not in (macv.ordinal_average, macv.multinomial_average):
        return False
    y, subjects = (model.endog * 7 // 1 % 3).astype(int), data["id"].to_numpy()
    samples = (subjects != subject for subject in [-1, *set(subjects)])
    return any(separates(family.function is macv.ordinal_average, y[rows], model.exog[rows]) for rows in samples)


@every_family
def test_one_candidate_is_statsmodels(family):
    def check(case):
        data = case.table()
        model, result = statsmodels_model(case, data), fitted(family, case, data, [case.side])
        if model is None:
            return False
        used = np.setdiff1d(np.arange(ROWS), getattr(model.data, "missing_row_idx", None) or [])
        if not is_sound(model, data.iloc[used]):
            return False
        if isinstance(result, MacvError):
            assert isinstance(result, FitError), result
            assert "not positive definite" in str(result), result
            return False
        if "firth" in result.candidates:
            assert family.function in _WITH_OWN_SEPARATION or is_separable(family, model, data.iloc[used])
            return False
        uninformative = len(result.diagnostics.rows_uninformative)
        assert result.nobs + uninformative == len(used)
        assert uninformative or list(result.diagnostics.rows_dropped) == list(data.index.delete(used))
        with unwarned():
            params, mean = family.reference(model, data.iloc[used], result)
        if params is not None:
            size = np.abs(model.exog).max(axis=0)
            close(result.params[model.exog_names] * size, params * size, 1e-5 * np.abs(params * size).max())
            np.testing.assert_allclose(result.fittedvalues, mean(model.exog @ params), rtol=1e-5, atol=1e-7)
            assert result.fittedvalues.index.equals(data.index[used])
        return True

    holds(check, cases())


def _polars(data):
    table = polars.from_pandas(data.reset_index(drop=True))
    return table.with_columns(polars.col("edu").cast(polars.String).cast(polars.Enum(["low", "mid", "high"])))


def _arrow(data):
    return pyarrow.Table.from_pandas(data, preserve_index=False).replace_schema_metadata()


def _relabelled(data, rng):
    return data.assign(id=np.array([f"s{k}" for k in rng.permutation(ROWS)])[data["id"]])


CHANGES = {
    "row order": lambda data, rng: data.iloc[rng.permutation(ROWS)],
    "group labels": _relabelled,
    "index": lambda data, rng: data.set_axis(INDEXES[rng.choice(list(INDEXES))](rng)),
    "units": lambda data, rng: data.assign(w=data["w"] * 10.0 ** rng.choice([-7, 3, 9])),
    "n_jobs": lambda data, rng: data,
}
TYPES = {
    "nullable": lambda data, rng: data.convert_dtypes(),
    "objects": lambda data, rng: data.astype(dict.fromkeys(["x", "m", "k", "flag", "y"], object)),
    "Arrow columns": lambda data, rng: _arrow(data).to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow table": lambda data, rng: _arrow(data),
    "polars": lambda data, rng: _polars(data),
}


@every_setting
def test_invariance(family):
    changes = CHANGES | (TYPES if family.reads_any_table else {})

    def check(case, change, keywords):
        if change == "row order" and case.follows_row_order:
            return False
        data = case.table()
        changed = changes[change](data, np.random.default_rng(case.seed))
        first = fitted(family, case, data, **keywords)
        # Threads split the work as processes do, and start at once.
        with joblib.parallel_config("threading"), warnings.catch_warnings():
            second = fitted(family, case, changed, n_jobs=2 if change == "n_jobs" else 1, **keywords)
        assert isinstance(first, MacvError) == isinstance(second, MacvError), (first, second)
        if isinstance(first, MacvError):
            return False
        assert first.nobs == second.nobs
        np.testing.assert_allclose(second.candidates["cv"], first.candidates["cv"], rtol=1e-5)
        np.testing.assert_allclose(second.criterion, first.criterion, rtol=1e-5)
        np.testing.assert_allclose(
            *(np.sort(own.reweight("equal").fittedvalues, axis=0) for own in (first, second)), 1e-5, 1e-7
        )
        if family.has_terms:  # the guard may send other units to a refit
            errors = [np.sort(own.reweight("equal").get_prediction().se_mean, axis=0) for own in (first, second)]
            np.testing.assert_allclose(*errors, rtol=5e-3)
        return True

    holds(check, cases(), st.sampled_from(list(changes)), st.sampled_from([{}, {"cv": 4}]))


@pytest.mark.parametrize("name", [name for name, family in SETTINGS.items() if family.predicts_some_rows])
def test_a_row_is_predicted_alone(name):
    def check(case, rows):
        data = case.table()
        if isinstance(result := fitted(SETTINGS[name], case, data), MacvError):
            return False
        result = result.reweight("equal")
        used = fitted(SETTINGS[name], case, data.reset_index(drop=True)).fittedvalues.index.to_numpy()
        try:
            whole = result.predict(data.iloc[used])
        except FormulaError as error:
            assert case.reads_other_rows and "depends on the other rows" in str(error), error
            return False
        close(whole, result.fittedvalues, 1e-6 * np.abs(whole.to_numpy()).max())
        rows = np.array(rows) % len(used)
        part = data.iloc[used[rows]]
        # As if typed in afresh: plain Python values, with no index and no declared levels.
        retyped = {column: [None if pd.isna(value) else value for value in values] for column, values in part.items()}
        retyped["dose"] = [value and round(value, 1) for value in retyped["dose"]]
        for new in (part, retyped):
            close(result.predict(new), whole.iloc[rows], 1e-6 * np.abs(whole.to_numpy()).max())
        return True

    holds(
        check, cases(ROW_WISE * 4 + ACROSS_ROWS + IN_SEQUENCE), st.lists(st.integers(0, ROWS), min_size=1, max_size=4)
    )


def outputs(result, data):
    try:
        predictions = result.predict(data).to_numpy().tobytes()
    except MacvError as error:
        predictions = str(error)
    return [str(result.summary()), result.candidates.to_csv(), result.cv_predictions.to_csv(), predictions]


@every_setting
def test_saving_and_the_callers_objects_change_nothing(family, tmp_path):
    def check(case, cv):
        data, untouched = case.table(), case.table()
        splits = [(np.arange(36), np.arange(36, ROWS))]
        result = fitted(family, case, data, **({"cv": splits} if cv == "splits" else {"cv": cv}))
        pd.testing.assert_frame_equal(data, untouched)
        if isinstance(result, MacvError):
            return False
        result.save(tmp_path / "average.macv")
        for column in range(data.shape[1]):
            data.iloc[:, column] = data.iloc[0, column]
        data.index.names, splits[0][1][:] = ["changed"] * data.index.nlevels, 0
        loaded = macv.load(tmp_path / "average.macv", namespace=FUNCTIONS, trust=case.reads_other_rows)
        assert outputs(loaded, untouched) == outputs(result, untouched)
        return True

    holds(check, cases(), st.sampled_from(["exact", "seal", 3, "splits"]))


def effect_or_error(name, case, data, **keywords):
    try:
        return EFFECTS[name][1](case.formula, data, **keywords)
    except MacvError as error:
        return error


@pytest.mark.filterwarnings("ignore::macv_sm.exceptions.CandidateWarning")
@pytest.mark.parametrize("name", EFFECTS)
def test_an_effect_is_invariant_and_can_be_saved(name, tmp_path):
    changes = CHANGES | TYPES

    def check(case, change, keywords):
        data, untouched = case.table(), case.table()
        changed = changes[change](data, np.random.default_rng(case.seed))
        if name == "instruments":  # its endogenous variable reads the subject's number
            changed = data if change == "group labels" else changed
        # Equal weights, as the optimal ones can be shared in several ways among candidates that fit alike.
        first, second = (effect_or_error(name, case, table, rule="equal", **keywords) for table in (data, changed))
        pd.testing.assert_frame_equal(data, untouched)
        assert isinstance(first, MacvError) == isinstance(second, MacvError), (first, second)
        if isinstance(first, MacvError):
            return False
        np.testing.assert_allclose(second.to_frame(), first.to_frame(), rtol=5e-3, atol=1e-6)
        first.save(tmp_path / "effect.macv")
        assert str(macv.load(tmp_path / "effect.macv", namespace=FUNCTIONS).summary()) == str(first.summary())
        return True

    holds(check, cases(ROW_WISE), st.sampled_from(list(changes)), st.sampled_from([{}, {"cv": 4}]))
