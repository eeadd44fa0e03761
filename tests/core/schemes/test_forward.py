"""Forward schemes never train on the future, and a series' errors allow for autocorrelation."""

from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import macv_sm as macv
from macv_sm import RollingOrigin
from macv_sm.exceptions import CandidateWarning, DataWarning, FormulaError, InputError
from tests.helpers import close, highs_quantile, panel, said, single, unwarned
from tests.panels import firms, series

SCHEMES = [RollingOrigin(12), RollingOrigin(9, horizon=3), RollingOrigin(10, 2, window=7), RollingOrigin(8, window=20)]


def by_refits(data, time, scheme, fit_and_predict):
    times, found = np.unique(data[time]), pd.Series(np.nan, data.index)
    for place, tested in enumerate(times):
        earlier = times[: max(place - scheme.horizon + 1, 0)]
        if len(earlier) >= scheme.min_train:
            train = data[data[time].isin(earlier[-(scheme.window or len(earlier)) :])]
            with unwarned():
                found[data[time] == tested] = np.asarray(fit_and_predict(train, data[data[time] == tested]))
    return found


def weighted_fit(terms, train, test):
    return smf.wls(f"y ~ {terms}", train, weights=train["w"]).fit().predict(test)


def same(found, expected, tolerance=1e-8):
    assert found.isna().equals(expected.isna())
    close(found.dropna(), expected.dropna(), tolerance)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("is_panel", [False, True])
def test_updated_least_squares_equal_refits(scheme, is_panel):
    data = (firms(count=3, years=30).rename(columns={"year": "t"}) if is_panel else series(40)).iloc[::-1]
    result = macv.ols_average("y ~ x + z", data, time="t", groups="firm" if is_panel else None, weights="w", cv=scheme)
    for label in ("1", "z", "x + z"):
        same(result.cv_predictions[label], by_refits(data, "t", scheme, partial(weighted_fit, label)))


def test_least_squares_do_not_start_afresh_at_each_origin(monkeypatch):
    from macv_sm._models.linear import estimator

    calls, fit = [], estimator.fit_least_squares
    monkeypatch.setattr(estimator, "fit_least_squares", lambda *arguments: calls.append(1) or fit(*arguments))
    macv.ols_average("y ~ x + z", series(), time="t", cv=RollingOrigin(10))
    assert len(calls) == 1


def test_a_short_window_far_along_a_trend_keeps_its_digits():
    data, scheme = series(400).assign(t=lambda frame: frame["t"] + 1600), RollingOrigin(390, window=8)

    def centred(train, test):
        return np.polyval(np.polyfit(train["t"] - test["t"].item(), train["y"], 2), [0.0])

    same(
        single("t + I(t**2)", data, time="t", cv=scheme).cv_predictions.iloc[:, 0],
        by_refits(data, "t", scheme, centred),
        1e-6,
    )


def test_other_families_equal_refits():
    data, scheme = series(30).assign(count=lambda frame: np.round(frame["y"] ** 2)), RollingOrigin(20, 2, 15)
    result = macv.glm_average("count ~ x", data, family="poisson", time="t", cv=scheme)
    expected = by_refits(
        data,
        "t",
        scheme,
        lambda train, test: smf.glm("count ~ x", train, family=sm.families.Poisson()).fit().predict(test),
    )
    same(result.cv_predictions["x"], expected, 1e-6)

    def median(train, test):
        return np.c_[[1.0], test["x"]] @ highs_quantile(sm.add_constant(train["x"].to_numpy()), train["y"], 0.5)[0]

    same(
        macv.quantreg_average("y ~ x", data, time="t", cv=scheme).cv_predictions["x"],
        by_refits(data, "t", scheme, median),
        1e-6,
    )


@pytest.mark.parametrize("engine", ["auto", "statsmodels"])
def test_a_dummy_that_switches_on_costs_only_its_first_row(engine):
    data, scheme = series(40).assign(y=lambda frame: frame["y"] + 5 * (frame["t"] >= 25)), RollingOrigin(10)
    with pytest.warns(DataWarning, match="Row 25 cannot be predicted"):
        result = macv.ols_average("y ~ x + I(t >= 25)", data, time="t", cv=scheme, engine=engine)
    expected = by_refits(
        data, "t", scheme, lambda train, test: smf.ols("y ~ x + I(1 * (t >= 25))", train).fit().predict(test)
    )
    same(result.cv_predictions["x + I(t >= 25)"], expected.mask(data["t"] == 25))
    assert result.importance["I(t >= 25)"] > 0.9


def test_too_short_a_start_excludes_the_wide_candidates():
    with pytest.warns(CandidateWarning, match="larger min_train"):
        assert len(macv.ols_average("y ~ x + z", series(), time="t", cv=RollingOrigin(3)).diagnostics.excluded) == 1


def yearly_splits(data):
    return [
        (np.flatnonzero(data["year"] < year - 1), np.flatnonzero(data["year"] == year)) for year in range(2005, 2014)
    ]


AVERAGES = {
    "least squares": lambda data, **more: macv.ols_average("y ~ x + lag(y, 2)", data, **more),
    "absorbed": lambda data, **more: macv.ols_average("y ~ x + lag(z, 2)", data, absorb="firm", **more),
    "poisson": lambda data, **more: macv.glm_average(
        "y ~ x + lag(z, 2)", data, family="poisson", absorb="firm", **more
    ),
    "quantile": lambda data, **more: macv.quantreg_average("y ~ x + z", data, **more),
    "gee": lambda data, **more: macv.gee_average("y ~ x + z", data=data, **more),
}


@pytest.mark.filterwarnings("ignore::macv_sm.exceptions.DataWarning")
@pytest.mark.parametrize("name", AVERAGES)
@pytest.mark.parametrize("is_rolling", [True, False])
def test_a_later_response_changes_no_earlier_prediction(name, is_rolling):
    data = firms("gamma_log", count=8, years=14)
    keywords = {"groups": "firm", "time": "year", "cv": RollingOrigin(4, 2) if is_rolling else yearly_splits(data)}
    first, second = (
        AVERAGES[name](table, **keywords) for table in (data, data.assign(y=data["y"] + 3 * (data["year"] == 2011)))
    )
    years = data["year"][first.cv_predictions.index]
    close(*(fit.cv_predictions[years <= 2012].dropna() for fit in (first, second)), 1e-7)
    assert (first.cv_predictions - second.cv_predictions)[years == 2013].abs().max().max() > 0.05
    before, after = (macv.evaluate(fit, test_size=5) for fit in (first, second))
    assert [list(times) for times in before.test_times] == [[year] for year in range(2009, 2014)]
    unchanged = np.isclose(before.test_losses, after.test_losses, rtol=1e-7).all(axis=1)
    assert unchanged.tolist() == [True, True, False, True, False]


def test_evaluate_is_the_average_redone_before_each_run():
    data, keywords = series(), {"time": "t", "cv": RollingOrigin(15, 2)}
    comparison = macv.evaluate(macv.ols_average("y ~ x + z", data, **keywords), splits=3)
    for loss, tested in zip(comparison.test_losses["averaging"], comparison.test_units, strict=True):
        earlier, test = macv.ols_average("y ~ x + z", data.loc[: tested[0] - 2], **keywords), data.loc[tested]
        close(loss, np.mean((test["y"] - earlier.predict(test)) ** 2))
    assert [list(units) for units in comparison.test_units] == np.arange(42, 60).reshape(3, 6).tolist()
    with pytest.raises(InputError, match="at most 42"):
        macv.evaluate(macv.ols_average("y ~ x", data, **keywords), test_size=50)


def fading_effect(order):
    """z predicts y only in the first 40 of 200 periods. No time is given: the splits alone show the order."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 2)), columns=["x", "z"])
    data = data.assign(y=data["x"] + 5 * data["z"] * (data.index < 40) + rng.normal(size=200)).iloc[order]
    splits = [(data.index < start, (data.index >= start) & (data.index < start + 20)) for start in range(40, 200, 20)]
    return macv.ols_average("y ~ x + z", data, keep="x", cv=splits)


@pytest.mark.parametrize(
    "order", [np.arange(200), np.random.default_rng(0).permutation(200)], ids=["sorted", "shuffled"]
)
def test_the_users_forward_splits_stay_forward(order):
    result = fading_effect(order)
    drawn = result.bootstrap(49)
    assert result.importance["z"] < 0.1 and drawn.importance["z"].mean() < 0.3
    assert "blocks of consecutive times" in " ".join(str(drawn.summary()).split())
    for tested in macv.evaluate(result, splits=5).test_units:
        assert tested.min() >= 140 and tested.max() - tested.min() + 1 == len(tested)
    interval = result.prediction_interval(pd.DataFrame({"x": [0.0, 0.0], "z": [0.0, 1.0]}))
    assert abs(interval["prediction"].diff().iloc[1]) < 0.3


def test_other_given_splits_are_not_taken_for_time():
    data = firms()
    for splits in (
        [(data["batch"] != batch, data["batch"] == batch) for batch in range(3)],
        [(data["x"] < 1, data["x"] >= 1)],
    ):
        assert "run forward" not in said(macv.ols_average("y ~ x", data, cv=splits))
    assert "run forward" not in said(
        macv.ols_average("y ~ x", data, groups="firm", cv=[(data["firm"] < 9, data["firm"] >= 9)])
    )


def test_one_late_split_moves_back_in_a_training_set():
    data = series()
    result = macv.ols_average("y ~ x + z", data, time="t", cv=[(data["t"] < 50, data["t"] >= 50)])
    early = macv.ols_average("y ~ x + z", data[:42], time="t", cv=[(np.arange(35), np.arange(35, 42))])
    close(
        macv.evaluate(result, splits=1).test_losses["averaging"], [np.mean((data["y"] - early.predict(data))[42:] ** 2)]
    )


def test_intervals_calibrate_on_the_last_periods():
    data, keywords = series(100), {"time": "t", "cv": RollingOrigin(20)}
    interval = macv.ols_average("y ~ x + z", data, **keywords).prediction_interval(data.head(2), 0.1)
    early = macv.ols_average("y ~ x + z", data[:50], **keywords)
    close(interval["prediction"], early.predict(data.head(2)))
    close((interval["upper"] - interval["prediction"])[0], np.sort(np.abs(data["y"] - early.predict(data))[50:])[45])


def test_a_panels_bootstrap_draws_subjects_under_the_same_origins():
    data = firms(count=30, years=10)
    data["y"] += 9 * data["z"] * (data["year"] < 2002)
    result = macv.ols_average("y ~ x + z", data, groups="firm", time="year", cv=RollingOrigin(5), keep="x")
    drawn = result.bootstrap(19)
    assert drawn.importance["z"].mean() < 0.3 and drawn.failed == 0 and "blocks" not in str(drawn.summary())


@pytest.mark.parametrize(
    ("formula", "horizon", "message"),
    [
        ("y ~ lead(y)", 1, "a lead of the response"),
        ("np.log(y) ~ x:lead(I(y > 5))", 1, "a lead of the response"),
        ("y ~ lag(y, 2)", 3, "at lag 2"),
        ("y ~ diff(y)", 1, "of the row that is being predicted"),
        ("y ~ lead(lag(y, 2))", 2, "at lag 1"),
        ("diff(y) ~ y + lag(y)", 1, "of the row that is being predicted"),
        ("lead(y) ~ y", 2, "at lag 1"),
        ("lead(y, 3) ~ x", 2, "lead of 3 steps"),
        ("lead(y, 2) ~ y + lead(x)", 2, "reads x 1 step after the forecast is made"),
        ("lead(y, 2) ~ y + lead(x, known=True)", 2, None),
        ("diff(y) ~ lag(diff(y))", 1, None),
        ("I(y / w) ~ w", 2, None),
    ],
)
def test_the_response_may_not_leak(formula, horizon, message):
    gap = [(np.arange(31 - horizon), np.arange(30, 50))]
    for cv in (RollingOrigin(20, horizon), gap):
        if message is None:
            assert macv.ols_average(formula, series(), time="t", cv=cv).criterion > 0
            continue
        with pytest.raises(FormulaError, match=message):
            macv.ols_average(formula, series(), time="t", cv=cv)


def test_refusals():
    with pytest.raises(InputError, match="needs time="):
        macv.ols_average("y ~ x", series(), cv=RollingOrigin(5))
    with pytest.raises(InputError, match="times, not rows"):
        macv.ols_average("y ~ x", firms(), time="year", cv=RollingOrigin(6))
    with pytest.raises(InputError, match="gee_average and the quantile"):
        macv.correlation_average("y ~ x", "firm", firms(), time="year", cv=RollingOrigin(3))
    for arguments in [(0,), (5, 0), (5, 1, 0), (2.5,)]:
        with pytest.raises(macv.exceptions.MacvError):
            RollingOrigin(*arguments)


def test_a_series_has_the_cosine_estimator_of_its_leave_out_steps():
    data = series(125)
    result = single("x + z", data.sample(frac=1, random_state=0), time="t", cov_type="unconditional")
    steps = smf.ols("y ~ x + z", data).fit().get_influence().dfbeta
    cosines = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(1, 11), np.arange(125) + 0.5) / 125)
    close(result.cov_params(), (cosines @ steps).T @ (cosines @ steps) / 10, 1e-12)
    assert result.df_resid_inference == 10 and result.use_t and "allow for autocorrelation" in said(result)
    independent = result.get_robustcov_results(cluster="t")
    assert independent.bse["Intercept"] < 0.8 * result.bse["Intercept"] and "autocorrelation" not in said(independent)


@pytest.mark.parametrize("average", [macv.glm_average, macv.quantreg_average])
def test_persistent_series_widen_the_errors_of_every_family_and_its_bootstrap(average):
    data = series(400).ewm(alpha=0.15).mean().assign(t=range(400))
    data["y"] = 5 + series(400, seed=1)["z"].ewm(alpha=0.15).mean()
    serial, plain = (average("y ~ x", data, keep="x", **keywords) for keywords in ({"time": "t"}, {}))
    assert (serial.bse > 1.5 * plain.bse).all() and (serial.bootstrap(29).bse > 1.4 * plain.bse).all()


def test_a_joint_test_on_a_series_holds_its_level():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(150):
        data = pd.DataFrame(rng.normal(size=(60, 5)), columns=list("yabcd")).assign(t=range(60))
        test = single("a + b + c + d", data, time="t").f_test("a, b, c, d")
        rejected.append(test.pvalue < 0.1)
    # F(4, 6) without Hotelling's factor would reject about 36% of the time.
    assert test.df_num == 4 and 2 < test.df_denom <= 3 and 0.03 < np.mean(rejected) < 0.17


@pytest.mark.parametrize(
    ("formula", "horizon", "refusal"),
    [
        ("y ~ y.shift()", 1, None),
        ("y ~ y.shift(3).rolling(4).mean() + center(y.shift(3))", 3, None),
        ("y ~ y.shift().expanding().mean() + I(y.shift() > y.median())", 1, None),
        ("y ~ lag(y.rolling(3).mean(), 2)", 2, None),
        ("y.shift(-4) ~ y + y.rolling(3).mean()", 4, None),
        ("lead(y, 4) ~ y.rolling(3).mean()", 4, None),
        ("y.diff() ~ y.shift() + lag(y, 2)", 1, None),
        ("I(y / x) ~ x.rank()", 1, None),
        ("y.rank() ~ lag(y)", 1, None),
        ("y ~ y.shift(-1)", 1, "a lead of the response"),
        ("y ~ y.shift(2).rolling(4).mean()", 3, "at lag 2"),
        ("y ~ lag(y.shift(-3), 2)", 1, "a lead of the response"),
        ("y ~ y.shift(-1)[::-1].cumsum()", 1, "cannot know"),
        ("y.shift(-4) ~ x", 3, "a lead of 4 steps"),
        ("y.shift(-4) ~ lead(y)", 4, "at lag 3"),
        ("lead(y, 4) ~ y.rolling(3, center=True).mean()", 4, "at lag 3"),
    ],
)
def test_other_ways_to_read_the_response_are_judged_by_what_they_do(formula, horizon, refusal):
    with pytest.raises(FormulaError, match=refusal) if refusal else nullcontext():
        macv.ols_average(formula, series(), time="t", cv=RollingOrigin(20, horizon))


def test_a_shift_of_the_table_must_stay_in_its_group_and_follow_time():
    data, keywords = firms(years=8), {"groups": "firm", "time": "year", "cv": RollingOrigin(3)}
    macv.ols_average("y ~ y.groupby(firm).shift()", data, **keywords)
    for term, rows in [("y.shift()", data), ("y.groupby(firm).shift()", data.iloc[::-1])]:
        with pytest.raises(FormulaError, match=r"a lead of the response.*lag\(\)"):
            macv.ols_average(f"y ~ {term}", rows, **keywords)


def test_a_lead_on_staggered_dates_needs_a_horizon_in_distinct_times():
    data = firms(years=9).assign(year=lambda data: data["year"] + data["firm"] % 2 / 2)

    def forecasts(rows, horizon):
        cv = RollingOrigin(4, horizon)
        return macv.ols_average("lead(y) ~ y", rows, groups="firm", time="year", cv=cv).cv_predictions

    with pytest.raises(FormulaError, match=r"counts all distinct times.*at least 2"):
        forecasts(data, 1)
    first, second = forecasts(data, 2), forecasts(data.assign(y=data["y"] + 9 * (data["year"] > 2005)), 2)
    made = first.dropna().index.intersection(data.index[data["year"] <= 2005])
    assert len(made) > 30
    close(first.loc[made], second.loc[made])


def test_splits_down_a_table_that_is_not_in_time_order():
    splits = [(np.arange(end), np.arange(end, end + 20)) for end in (20, 40)]
    with pytest.raises(InputError, match="train on later times"):
        macv.ols_average("y ~ x", series().iloc[::-1], time="t", cv=splits)
    with pytest.raises(InputError, match="train on later times"):
        macv.ols_average("y ~ x", firms(years=7), groups="firm", time="year", cv=splits)
    with pytest.warns(DataWarning, match="train on later times"):
        macv.ols_average("y ~ x", series().sample(frac=1, random_state=0), time="t", cv=splits[1:])
    macv.ols_average("y ~ x", panel(), groups="id", time="t", cv=splits)  # these hold out whole subjects
    by_year, keywords = firms().sort_values("year"), {"groups": "firm", "time": "year", "cv": splits}
    assert "other rows of a time that they test" in said(macv.ols_average("y ~ x", by_year, **keywords))
    with pytest.raises(FormulaError, match="horizon of 0"):
        macv.ols_average("lead(y) ~ x", by_year, **keywords)
