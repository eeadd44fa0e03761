"""``lag``, ``lead`` and ``diff``."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import macv_sm as macv
from macv_sm.exceptions import DataWarning, FormulaError, InputError, StorageError
from tests.helpers import close, said, single
from tests.panels import firms, series

PANEL = {"groups": "firm", "time": "year"}


def moved(data, column, steps):
    """By a join on the calendar, which is even here."""
    source = data[["firm", "year", column]].assign(year=data["year"] + steps)
    return data[["firm", "year"]].merge(source, how="left")[column].set_axis(data.index)


def gappy():
    data = firms(years=8).sample(frac=1, random_state=0)
    return data.assign(
        y=data["y"].mask(data.index % 9 == 0), x=data["x"].mask(data.index % 13 == 0), k=data["batch"] % 3
    )


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("lag(x)", lambda data: moved(data, "x", 1)),
        ("lag(x, k=2)", lambda data: moved(data, "x", 2)),
        ("lag(x, 0)", lambda data: data["x"]),
        ("lead(y, 2)", lambda data: moved(data, "y", -2)),
        ("diff(x, 2)", lambda data: data["x"] - moved(data, "x", 2)),
        ("lag(diff(np.log(w)))", lambda data: np.log(moved(data, "w", 1) / moved(data, "w", 2))),
        ("I(lag(x) ** 2)", lambda data: moved(data, "x", 1) ** 2),
        ("lag(market)", lambda data: moved(data, "market", 1)),
        ("C(lag(k))", lambda data: moved(data, "k", 1).astype("category")),
        ("I(lag(z) > 0)", lambda data: (1.0 * (moved(data, "z", 1) > 0)).mask(moved(data, "z", 1).isna())),
        ("lag(z).fillna(0)", lambda data: moved(data, "z", 1).fillna(0)),
        ("lag(center(z))", lambda data: moved(data, "z", 1) - data["z"].mean()),
    ],
)
def test_steps_stay_in_the_group_stop_at_gaps_and_precede_dropping(term, by_hand, tmp_path):
    data = gappy()
    result, expected = single(term, data, **PANEL), smf.ols("y ~ v", data.assign(v=by_hand(data))).fit()
    assert result.fittedvalues.index.equals(expected.fittedvalues.index)
    close(result.params, expected.params)
    result.save(tmp_path / "lags.macv")
    for own in (result, macv.load(tmp_path / "lags.macv"), pickle.loads(pickle.dumps(result))):
        rows = expected.fittedvalues.index[:5]
        close(own.predict(data.loc[rows].drop(columns="y")), expected.fittedvalues[rows])
        assert own.predict(data).isna().equals(by_hand(data).isna())


def test_every_family_with_time_has_them_and_the_response_may_too():
    data = firms("poisson").assign(before=lambda frame: moved(frame, "x", 1))
    for average in (
        macv.glm_average,
        macv.quantreg_average,
        lambda *given, groups, **more: macv.gee_average(given[0], groups, given[1], **more),
    ):
        close(average("y ~ lag(x)", data, **PANEL).params, average("y ~ before", data, **PANEL).params)
    result = macv.ols_average("diff(y) ~ diff(x)", data, keep="diff(x)", **PANEL)
    changes = pd.DataFrame({name: data[name] - moved(data, name, 1) for name in "xy"})
    close(result.params, smf.ols("y ~ x", changes).fit().params)
    assert list(result.get_margeff().summary_frame().index) == ["diff(x)"]


def test_new_rows_draw_on_the_training_rows_and_on_each_other():
    data = series()
    result = single("lag(y) + lag(x, 2)", data, time="t")
    new = pd.DataFrame({"t": [61, 60, 62, 63], "x": [0.0, 1.0, 0.0, 0.0], "y": [7.0, 6.0, np.nan, np.nan]})
    lags = np.array([[1, 6.0, data["x"][59]], [1, data["y"][59], data["x"][58]], [1, 7.0, 1.0]])
    close(result.predict(new)[:3], lags @ result.params)
    assert np.isnan(result.predict(new)[3])
    revised = pd.DataFrame({"t": [59, 60], "y": [0.0, np.nan]})
    close(result.predict(revised)[1], np.array([1, 0.0, data["x"][58]]) @ result.params)
    with pytest.warns(DataWarning, match="62, is not evenly spaced"):
        assert result.predict({"t": [62]}).isna().all()
    with pytest.raises(InputError, match="Predict each scenario"):
        result.predict(pd.DataFrame({"t": [60, 60, 61], "y": [1.0, 2.0, np.nan]}))
    with pytest.raises(InputError, match="'t'"):
        result.predict(new.drop(columns="t"))


CALENDARS = {
    "month starts": pd.date_range("2019-11-01", periods=61, freq="MS"),
    "month ends": pd.date_range("2019-11-01", periods=61, freq="MS") - pd.Timedelta("1D"),
    "business days": pd.bdate_range("2020-01-01", periods=61),
    "days across summer time": pd.date_range("2020-03-01", periods=61, tz="Europe/Rome"),
    "quarters": pd.period_range("2000", periods=61, freq="Q"),
    "fractions": np.round(2000 + np.arange(61) / 12, 3),
    "text": pd.date_range("2020-01-01", periods=61).strftime("%Y-%m-%d"),
    "ordered": pd.Categorical(range(61, 0, -1), range(61, 0, -1), ordered=True),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_calendars_are_even_until_a_period_is_missing(name):
    data, times = series(), pd.Series(CALENDARS[name])
    dated, plain = data.assign(t=times), single("lag(y)", data, time="t")
    result = single("lag(y)", dated.iloc[::-1], time="t")
    close(result.predict(pd.DataFrame({"t": times[60:]})), plain.predict({"t": [60]}))
    lost = list(range(30, 35))
    with pytest.warns(DataWarning, match="unevenly spaced"):
        broken = single("lag(y) + lag(x, 7)", dated.drop(lost), time="t")
    by_hand = data.mask(data["t"].isin(lost))
    close(broken.params, smf.ols("y ~ y.shift() + x.shift(7)", by_hand).fit().params)
    assert "unevenly spaced" in said(broken)


def dated_panel(times_of_firm, count=12):
    """Each firm has the times that the function gives for its number. 'before' is x in the firm's previous row."""
    times = [pd.Series(times_of_firm(firm)) for firm in range(count)]
    data = pd.concat(times, keys=range(count), names=["firm", "visit"]).rename("year").reset_index()
    data["x"], data["y"] = np.random.default_rng(0).normal(size=(2, len(data)))
    return data.assign(before=data.groupby("firm")["x"].shift())


HOLIDAYS = ["2021-04-02", "2021-04-05", "2021-05-03", "2021-05-31"]
TRADING_DAYS = pd.bdate_range("2021-03-22", periods=55, freq="C", holidays=HOLIDAYS)
SCHEDULES = {
    "biennial": lambda firm: range(1990, 2010, 2),
    "biennial, in two cohorts": lambda firm: range(1990 + firm % 2, 2010, 2),
    "biennial periods": lambda firm: pd.period_range("1990", periods=8, freq="2Y"),
    "quarter ends": lambda firm: pd.date_range("2019-01-01", periods=9, freq=pd.offsets.QuarterEnd()),
    "last business days": lambda firm: pd.date_range("2019-01-01", periods=20, freq=pd.offsets.BMonthEnd()),
    "third Fridays": lambda firm: pd.date_range("2019-01-01", periods=20, freq="WOM-3FRI"),
    "twice a month": lambda firm: pd.date_range("2019-01-01", periods=20, freq=pd.offsets.SemiMonthEnd()),
    "weeks": lambda firm: pd.date_range("2019-01-01", periods=9, freq="7D") + pd.Timedelta(days=firm % 7),
    "fiscal years": lambda firm: [
        pd.Timestamp(year, firm + 1, 1) + pd.offsets.MonthEnd() for year in range(2010, 2017)
    ],
    "years of 52 or 53 weeks": lambda firm: pd.date_range("2010", periods=9, freq=pd.offsets.FY5253(startingMonth=12)),
    "trading days": lambda firm: TRADING_DAYS,
    "Python's dates": lambda firm: pd.date_range("2019-01-01", periods=9, freq="MS").date,
    "durations": lambda firm: pd.to_timedelta(range(0, 48, 6), "h"),
    "long integers": lambda firm: range(10**18, 10**18 + 8),
    "named waves": lambda firm: pd.Categorical(waves := ["base", "week 1", "month 6", "end"], waves, ordered=True),
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_consecutive_times_in_the_fit_and_in_new_rows(name):
    data = dated_panel(SCHEDULES[name])
    is_new = data.groupby("firm").cumcount(ascending=False) < 2
    result = single("lag(x)", data[~is_new].sample(frac=1, random_state=0), **PANEL)
    expected = smf.ols("y ~ before", data[~is_new]).fit()
    assert result.nobs == expected.nobs
    close(result.params, expected.params)
    close(result.predict(data[is_new]), expected.predict(data[is_new]))


def test_holidays_are_noted_and_a_forecast_for_a_later_day_has_no_lag():
    data = dated_panel(lambda firm: TRADING_DAYS, count=2)
    is_past = data["year"] < "2021-04-22"
    result = single("lag(x)", data[is_past], **PANEL)
    assert "pass over 2 weekdays without any row, such as 2021-04-02" in said(result)
    close(result.predict(data[~is_past]), result.params @ [1, 0] + result.params @ [0, 1] * data["before"][~is_past])
    with pytest.warns(DataWarning, match="not evenly spaced"):
        assert result.predict(data[data["year"] == "2021-04-23"]).isna().all()


def test_years_that_everyone_lacks_are_not_bridged():
    data = dated_panel(lambda firm: [2000, 2001, 2002, 2006, 2007, 2011])
    with pytest.warns(DataWarning, match=r"between 2002 and 2006.*ordered categorical"):
        result = single("lag(x)", data, **PANEL)
    close(result.params, smf.ols("y ~ v", data.assign(v=moved(data, "x", 1))).fit().params)
    assert result.nobs == 12 * 3 and result.predict(data).notna().equals(data["year"].isin([2001, 2002, 2007]))
    waves = data.assign(year=pd.Categorical(data["year"], ordered=True))
    close(single("lag(x)", waves, **PANEL).params, smf.ols("y ~ before", data).fit().params)


@pytest.mark.parametrize("is_extra", [False, True])
@pytest.mark.parametrize(
    ("frequency", "early"), [(pd.offsets.MonthEnd(), "16D"), (pd.offsets.YearEnd(), "180D"), ("B", "1D"), ("W", "3D")]
)
def test_one_firms_odd_date_costs_no_other_firm_a_lag(frequency, early, is_extra):
    times = pd.date_range("2019-01-07", periods=12, freq=frequency)
    odd = (times if is_extra else times.delete(5)).insert(5, times[5] - pd.Timedelta(early))
    data = dated_panel(lambda firm: odd if firm == 3 else times)
    result, others = single("lag(x)", data, **PANEL), data[data["firm"] != 3].dropna()
    close(result.fittedvalues[others.index], result.params @ [1, 0] + result.params @ [0, 1] * others["before"])
    assert result.nobs == 12 * 11 - 2 * (not is_extra)


def test_times_without_a_step_are_refused():
    rng = np.random.default_rng(0)
    for start in (pd.Timestamp("2020-01-01"), 0):
        days = dated_panel(lambda firm: np.cumsum(rng.integers(3, 200, 8)))
        data = days.assign(year=start + pd.to_timedelta(days["year"], "D")) if start else days
        with pytest.raises(InputError, match=r"times in 'year' have no regular step.*number each unit's visits"):
            single("lag(x)", data, **PANEL)
    sparse = dated_panel(lambda firm: 2000 + np.flatnonzero(rng.random(20) < 0.35), count=40)
    assert single("lag(x)", sparse, **PANEL).nobs == moved(sparse, "x", 1).count()


def test_the_users_own_function_wins_and_a_column_may_be_called_lag():
    def lag(values):
        return values**2

    data, steps = series().assign(diff=lambda frame: frame["z"]), 2  # noqa: F841  (the formula reads it)
    result = macv.ols_average("y ~ lag(x) + lead(diff, steps) + diff", data, time="t", candidates="nested")
    expected = smf.ols("y ~ I(x**2) + z.shift(-2) + z", data).fit()
    close(result.candidate_params.iloc[-1], expected.params)


def test_missing_raise_allows_the_first_period_but_no_gap():
    data = series()
    assert single("lag(x)", data, time="t", missing="raise").nobs == 59
    with pytest.raises(InputError, match="'x' is missing"):
        single("lag(x)", data.assign(x=data["x"].mask(data.index == 4)), time="t", missing="raise")


@pytest.mark.parametrize(
    ("term", "keywords", "error", "message"),
    [
        ("lag(x)", {"groups": "firm"}, FormulaError, "needs time="),
        ("lag(x)", {"time": "year"}, InputError, "more than once.*groups="),
        ("lag(x)", {"groups": "state", "time": "year"}, InputError, "for subject 0"),
        ("lag(x, -1)", PANEL, FormulaError, "whole number"),
        ("lag(x, [1, 2])", PANEL, FormulaError, "a term for each"),
        ("lag(x, periods=2)", PANEL, FormulaError, r"lag\(x, k\)"),
        ("lag(C(batch))", PANEL, FormulaError, "inside C"),
        ("diff(market)", PANEL, FormulaError, "needs numbers"),
        ("lag(np.log(x))", PANEL, InputError, "undefined"),
        ("lag(x, 9)", PANEL, InputError, "No row is complete"),
    ],
)
def test_refusals(term, keywords, error, message):
    with pytest.raises(error, match=message):
        single(term, firms(), **keywords)


def test_loading_vets_what_a_lag_holds(tmp_path):
    single("lag(x.apply(abs))", series(), time="t").save(tmp_path / "code.macv")
    with pytest.raises(StorageError, match="trust=True"):
        macv.load(tmp_path / "code.macv")


def test_a_mistyped_group_is_noticed_though_its_row_has_no_lag():
    data = firms().assign(firm=lambda frame: "firm " + frame["firm"].astype(str))
    data.loc[3, "firm"] += " "
    with pytest.warns(DataWarning, match="differ only by case or spaces"):
        single("lag(x)", data, **PANEL)
