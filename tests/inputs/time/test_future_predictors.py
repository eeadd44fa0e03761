"""A forecast may not read a predictor after the time at which it is made, unless that is known in advance."""

import re

import numpy as np
import pandas as pd
import pytest

import macv_sm as macv
from macv_sm.exceptions import FormulaError
from tests.helpers import close


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"t": range(60), "x": rng.normal(size=60), "z": rng.normal(size=60)})
    return table.assign(y=table["x"] + 0.1 * rng.normal(size=60))


def forecast(formula, data, horizon, **keywords):
    return macv.ols_average(formula, data, time="t", cv=macv.RollingOrigin(20, horizon), **keywords)


@pytest.mark.parametrize(
    ("formula", "horizon", "steps"),
    [
        ("lead(y, 4) ~ y + lead(x, 4)", 4, 4),
        ("lead(y, 4) ~ x + lead(x)", 4, 1),
        ("y ~ z:np.exp(lead(x))", 1, 2),
        ("lead(y, 2) ~ diff(lead(x, 2))", 2, 1),
        ("y ~ lag(x)", 4, 3),
        ("lead(y, 4) ~ x.shift(-4)", 4, 4),
        ("lead(y) ~ x.rolling(5, center=True).mean()", 1, 2),
        ("lead(y) ~ I(lead(z, known=True) * lead(x))", 1, 1),
    ],
)
def test_a_predictor_from_after_the_forecast_is_refused_and_both_remedies_work(formula, horizon, steps, data):
    with pytest.raises(FormulaError, match=f"reads x {steps} steps? after the forecast is made") as refusal:
        forecast(formula, data, horizon)
    for remedy in re.search(r"Use (.*), or an earlier.*writing (.*)\.", str(refusal.value)).groups():
        assert forecast(f"{formula.partition('~')[0]} ~ {remedy}", data, horizon).criterion > 0


@pytest.mark.parametrize(
    ("formula", "horizon"),
    [
        ("lead(y, 4) ~ x + lag(x) + x.rolling(3).mean() + standardize(z)", 4),
        ("y ~ lag(x, 4) + z.shift(4)", 4),
        ("y ~ x + lag(x)", 4),
        ("y ~ diff(x)", 1),
        ("lead(y, 4) ~ lead(t, 4)", 4),
    ],
)
def test_what_a_forecast_knows_is_allowed(formula, horizon, data):
    assert forecast(formula, data, horizon).criterion > 0


def test_a_lead_that_is_declared_known_is_the_same_column_and_is_saved(data, tmp_path):
    declared = forecast("lead(y, 4) ~ lead(x, 4, known=True)", data, 4)
    by_hand = forecast("lead(y, 4) ~ later", data.assign(later=data["x"].shift(-4)), 4)
    declared.save(tmp_path / "known.macv")
    close(macv.load(tmp_path / "known.macv").params.to_numpy(), by_hand.params.to_numpy())
    close(declared.criterion, by_hand.criterion)


def test_the_response_cannot_be_declared_known(data):
    with pytest.raises(FormulaError, match="a lead of the response"):
        forecast("y ~ lead(y, known=True)", data, 1)


def test_forward_splits_of_the_users_are_checked_and_other_schemes_are_not(data):
    with pytest.raises(FormulaError, match="after the forecast is made"):
        macv.ols_average("y ~ lead(x)", data, time="t", cv=[(np.arange(30), np.arange(30, 50))])
    assert macv.ols_average("y ~ lead(x)", data, time="t").nobs == 59


def test_past_values_within_a_panels_groups_are_allowed(data):
    panel = pd.concat([data.assign(firm=k, x=data["x"] * k) for k in (1, 2, 3)], ignore_index=True)
    assert forecast("y ~ x.groupby(firm).shift()", panel, 1, groups="firm").criterion > 0
    with pytest.raises(FormulaError, match="after the forecast is made"):
        forecast("y ~ x.groupby(firm).shift(-1)", panel, 1, groups="firm")
