"""``survival_average``: fits against R's survival, leave-out against refits, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.duration.hazard_regression import PHReg

import macv_sm as macv
from macv_sm._engine.survival.ties import efron_means
from macv_sm.exceptions import CandidateWarning, DataWarning, InputError, UnavailableError
from tests.helpers import close, jackknife, reference, said
from tests.models import survival as brute
from tests.models.survival import cohort

FORMULA = "Surv(start, stop, event) ~ x + z + strata(site)"
VETERAN = "Surv(time, status) ~ trt + karno + age"
LAWS = {"weibull": stats.gumbel_l, "lognormal": stats.norm, "loglogistic": stats.logistic}
UNITS = {"changing": {"groups": "id"}, "clusters": {"cluster": "family"}}
KINDS = ["plain", "ties", "strata", "late", "changing", "clusters"]
FROM_R = reference("survival")


def one_model(data, formula=FORMULA, keep="x + z", **keywords):
    return macv.survival_average(formula, data, keep=keep, **keywords)


@pytest.mark.parametrize(
    ("name", "model"), sorted(set(zip(FROM_R["name"], FROM_R["model"])) - {(name, "all") for name in FROM_R["name"]})
)
def test_fits_robust_errors_and_curves_are_rs(name, model):
    data, is_cox = reference("survival_data").query("name == @name"), model not in LAWS
    expected = FROM_R.query("name == @name and model in (@model, 'all')").groupby("part")["value"].apply(list)
    keywords = {"ties": model} if is_cox else {"model": model}
    keywords |= {"groups": "id"} if name == "heart" else {"cluster": "id"}
    formula = "Surv(start, stop, event) ~ a + b + strata(stratum)"
    result = one_model(data, formula, "a + b", weights="w", cov_type="unconditional", **keywords)
    close(result.params, expected["coef"], 1e-6)
    close(result.bse, expected["error"], 1e-6)
    close(result.predict(data.iloc[:3], times=expected["times"]).to_numpy().ravel(), expected["survival"], 1e-6)
    if is_cox:
        close(result.resid.iloc[:5], expected["martingale"], 1e-6)
    if is_cox and not data["start"].min():
        close(result.predict(data.iloc[:1], expected["times"][1], which="restricted_mean"), [expected["mean"]], 1e-6)


def test_the_published_figures_on_the_veterans():
    data = macv.datasets.load("veteran")
    result = macv.survival_average(VETERAN, data, ties="breslow", cv="exact")
    close(result.candidates.loc[["trt + karno + age", "karno"], "cv"], [1465.2621, 1461.0275], 1e-4)
    close(result.candidate_params.iloc[-1], [0.185460, -0.034231, -0.003762], 1e-6)
    close(result.candidates["aic"].iloc[-1], 6 - 2 * result.candidate("trt + karno + age").llf)
    close(macv.survival_average(VETERAN, data).candidate_params.iloc[-1], [0.189546, -0.034444, -0.003864], 1e-6)
    weibull = macv.survival_average(VETERAN, data, model="weibull").candidate_params.iloc[-1]
    close(weibull, [2.769160, -0.128840, 0.035416, 0.000730, np.log(1.020854)], 1e-6)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 9, 500])
def test_efrons_means_are_those_of_the_sums(count):
    shares, f = np.array([[1e-9, 1e-3, 0.049, 0.051, 0.6, 1.0]]), np.arange(count)[:, None] / count
    u = 1 / (1 - f * shares)
    expected = [values.mean(axis=0) for values in (-np.log(u), u, f * u, u**2, f * u**2, f**2 * u**2)]
    as_used = shares ** np.array([0, 0, 1, 0, 1, 2])[:, None]
    np.testing.assert_allclose(
        np.vstack(efron_means(np.full((1, 6), count), shares)) * as_used, expected * as_used, 1e-10, 1e-10
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_leave_out_is_that_of_refits(kind, ties):
    data, keywords = cohort(36, kind=kind), {"weights": "w", "ties": ties, **UNITS.get(kind, {})}
    expected = brute.left_out_by_refits(data, "family" if kind == "clusters" else "id", ties == "efron")
    found = np.log(one_model(data, cv="exact", **keywords).cv_predictions.iloc[:, 0])
    close(found.groupby(data["id"]).sum(), expected.groupby(data["id"]).sum(), 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", ["cox", *LAWS])
def test_the_tiers_are_within_the_guard(kind, model):
    data, keywords = cohort(330, kind=kind), {"weights": "w", "model": model, **UNITS.get(kind, {})}
    guarded, exact = (one_model(data, cv=cv, **keywords) for cv in ("seal", "exact"))
    close(np.log(guarded.cv_predictions), np.log(exact.cv_predictions), 0.001 * np.e)
    is_censored = data.groupby("id")["event"].transform("max") == 0
    close(guarded.cv_predictions[is_censored], exact.cv_predictions[is_censored], 0.001)
    # A log-normal model is mostly refitted where a quarter of the events are at time 0.
    if model != "lognormal" or kind not in ("ties", "clusters"):
        assert guarded.diagnostics.refitted_share < (0.9 if kind == "clusters" else 0.3)
    np.testing.assert_allclose(guarded.bse, exact.bse, 5e-3)
    assert abs(one_model(data, guard=False, **keywords).criterion - exact.criterion) < 0.5


def parametric_fit(data, law):
    """An event at time 0 came before the first time above 0."""
    design, first = data.assign(one=1.0)[["one", "x", "z"]].to_numpy(), data["stop"][data["stop"] > 0].min()
    start, stop, event, weights = data[["start", "stop", "event", "w"]].to_numpy().T

    def minus_log_likelihood(params):
        before, r = (
            (np.log(time) - design @ params[:3]) / np.exp(params[3]) for time in (start, np.maximum(stop, first))
        )
        later = np.where(event, law.logpdf(r) - params[3], law.logsf(r)) - law.logsf(before)
        return -weights @ np.where(stop > 0, later, np.where(event, law.logcdf(r), 0))

    with np.errstate(all="ignore"):
        return optimize.minimize(minus_log_likelihood, np.ones(4), jac="3-point", tol=1e-8).x


@pytest.mark.parametrize(
    ("model", "kind"), [("weibull", "late"), ("lognormal", "ties"), ("loglogistic", "late"), ("weibull", "ties")]
)
def test_parametric_fits_and_leave_out_are_scipys(model, kind):
    data, law = cohort(40, kind=kind), LAWS[model]
    result, knots = one_model(data, model=model, weights="w", cv="exact"), brute.knots_of(data)
    close(result.params, parametric_fit(data, law), 1e-5)
    for row in data.iloc[:3].itertuples():
        params = parametric_fit(data.drop(row.Index), law)
        hazard = -law.logsf((np.log(np.maximum(knots, 1e-300)) - params[:3] @ [1, row.x, row.z]) / np.exp(params[3]))
        close(np.log(result.cv_predictions.iloc[row.Index, 0]), brute.through_knots(row, knots, hazard), 1e-4)


def test_the_jackknife_is_that_of_refits():
    data = cohort(45, kind="ties")
    for keywords, unit in (({}, None), ({"cluster": "family"}, "family")):
        close(one_model(data, weights="w", cv="exact", **keywords).cov_params(), jackknife(data, unit, brute.fit), 1e-7)


def test_the_unit_of_time_changes_no_weight():
    data, models = cohort(90, kind="ties"), ["cox", *LAWS]
    days, years = (
        macv.survival_average(FORMULA, data.assign(stop=data["stop"] * unit), model=models) for unit in (30.4, 1 / 12)
    )
    close(days.weights, years.weights, 1e-6)
    close(days.predict(times=30.4 * 3), years.predict(times=3 / 12), 1e-7)


@pytest.mark.parametrize("model", ["cox", "lognormal"])
def test_a_subjects_own_outcome_moves_only_the_knots(model):
    """Censored at two times in the first piece, it leaves the knots alone, and so has one hazard."""
    data = cohort(70)
    row, knots = data.index[data["event"] == 0][0], brute.knots_of(data)
    times = np.array([0.2, 0.9]) * knots[1]
    lived = [
        -np.log(
            one_model(
                data.assign(stop=data["stop"].mask(data.index == row, time)), model=model, cv="exact"
            ).cv_predictions.iloc[row, 0]
        )
        for time in times
    ]
    close(lived[0] / times[0], lived[1] / times[1], 1e-7)
    assert np.array_equal(knots, brute.knots_of(data.assign(stop=data["stop"].mask(data.index == row, times[0]))))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_monotone_likelihood_gets_firths_fit(sign):
    data = cohort(50).sort_values("stop", ignore_index=True)
    data = (
        data.assign(z=1.0 * (data.index < 6), event=data["event"].mask(data.index < 6, 1))
        if sign > 0
        else data.assign(event=data["event"] * (1 - data["z"]))
    )
    result = macv.survival_average(FORMULA, data)
    assert result.candidates["firth"].tolist() == [False, False, True, True] and "Firth" in said(result)
    close(result.candidate_params.iloc[-1], brute.firth_fit(data), 1e-4)
    near, far = np.sort(sign * result.conf_int().loc["z"])
    full = result.encompassing
    assert 0 < near < sign * full.params["z"] < (near + far) / 2 < 10
    close(np.ptp(result.conf_int().loc["x"]) / full.bse["x"], 2 * stats.t.ppf(0.975, 49), 0.05)
    close(np.log(result.cv_predictions), np.log(macv.survival_average(FORMULA, data, cv="exact").cv_predictions), 0.003)


@pytest.mark.parametrize("model", LAWS)
def test_a_level_without_events_has_a_finite_time_ratio(model):
    data = cohort(80).assign(event=lambda rows: rows["event"] * (1 - rows["z"]))
    result = one_model(data, model=model)
    assert result.candidates["firth"].all() and 0 < result.conf_int().loc["z", 0] < result.params["z"] < 8
    close(np.ptp(result.conf_int().loc["x"]) / result.bse["x"] / (2 * stats.t.ppf(0.975, 79)), 1, 0.05)
    others = one_model(data[data["z"] == 0], "Surv(stop, event) ~ x", "x", model=model)
    close(result.params[["Intercept", "x", "log_scale"]], others.params, 0.1)


def test_an_outliers_risk_leaves_the_other_strata_their_digits():
    data = cohort(80, kind="strata")
    first = data[(data["site"] == 1) & (data["event"] == 1)]["stop"].idxmin()
    data.loc[first, ["x", "stop"]] = 45.0, 1e-6
    slopes = one_model(data).params.to_numpy()
    close(brute.partial_likelihood(data, slopes)[1], 0, 1e-6)


def test_a_stratums_only_event_leaves_the_criterion_and_its_dummy_is_collinear():
    data = cohort(60)
    events = data.index[data["event"] == 1]
    data.loc[[events[0], *data.index[data["event"] == 0][:4]], "site"] = 1
    with pytest.warns(DataWarning, match=f"Subject {events[0]} cannot be predicted"):
        result = macv.survival_average(FORMULA, data)
    close(result.candidate_params.iloc[-1], brute.fit(data), 1e-7)
    with pytest.warns(CandidateWarning, match="collinear"):
        result = macv.survival_average(f"{FORMULA} + site", cohort(60, kind="strata"))
    assert result.importance["site"] == 0 and result.bse[["x", "z"]].notna().all()


@pytest.mark.parametrize(
    "keywords", [{"candidates": "nested"}, {"candidates": "screen"}, {"candidates": "search"}, {"cv": 4}]
)
def test_strategies_splines_and_folds_find_the_strong_term(keywords):
    formula = "Surv(stop, event) ~ bs(x, df=3) + z + family"
    result = macv.survival_average(formula, cohort(200), model=["cox", "weibull"], **keywords)
    assert result.importance["bs(x, df=3)"] > 0.7
    with pytest.raises(UnavailableError, match="different scales"):
        _ = result.params
    with pytest.raises(UnavailableError, match="partial likelihood cannot be compared"):
        result.reweight("aic")


def test_evaluate_scores_held_out_subjects_through_the_training_knots():
    data = cohort(80)
    contest = macv.evaluate(one_model(data), test_size=20, splits=1, methods=["equal"])
    test = data.loc[contest.test_units[0]]
    train = data.drop(test.index)
    baseline, knots = brute.cumulative_hazard(train, slopes := brute.fit(train)), brute.knots_of(train)
    assert test["stop"].max() < knots[-1]
    scores = [
        brute.through_knots(row, knots, baseline(0, knots) * np.exp(slopes @ [row.x, row.z]))
        for row in test.itertuples()
    ]
    close(contest.best_single, -2 * np.mean(scores), 1e-7)


def test_events_and_times_as_users_write_them():
    data = cohort(60, kind="ties")
    expected = macv.survival_average("Surv(stop, event) ~ x + z", data)
    typed = data.assign(
        flag=data["event"] == 1, status=data["event"] + 1, text=data["event"].map({0: "alive", 1: "dead"})
    )
    typed["summed"] = (data["stop"] / 10 + 0.1 * data["id"]) - 0.1 * data["id"]
    for response in (
        "stop, flag",
        "stop, status == 2",
        "stop, text == 'dead'",
        "time=stop, event=event",
        "summed, event",
    ):
        close(macv.survival_average(f"Surv({response}) ~ x + z", typed).params, expected.params)
    gappy = typed.assign(status=typed["status"].mask(typed.index == 4))
    assert macv.survival_average("Surv(stop, status == 2) ~ x", gappy).nobs == 59
    listed = macv.survival_average("Surv(stop, event) ~ x + z", data, candidates=expected.candidates["formula"])
    close(listed.weights, expected.weights)
    counted = macv.survival_average("Surv(stop, event) ~ x + z", data, freq_weights=1 + data["z"])
    close(
        counted.params,
        macv.survival_average("Surv(stop, event) ~ x + z", pd.concat([data, data[data["z"] == 1]])).params,
        1e-6,
    )


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("Surv(stop, event + 1) ~ x", {}, r"must be 0 and 1.*Surv\(..., event == 2\)"),
        ("Surv(stop, text) ~ x", {}, r"Surv\(..., text == 'dead'\)"),
        ("Surv(stop, event == 7) ~ x", {}, "There are no events"),
        ("Surv(stop, id == 3) ~ x", {}, "At least two subjects with events"),
        ("Surv(stop - 1, event) ~ x", {}, "is negative in row"),
        ("Surv(stop + 1, stop, event) ~ x", {}, "is not after the start"),
        ("Surv(day, event) ~ x", {}, "From dates"),
        ("Surv(stop * (1 - event), event) ~ x", {}, "Every event is at time 0"),
        ("Surv(start, stop, event) ~ x", {"groups": "family"}, "Subject 0 has intervals that overlap.*cluster="),
        ("stop ~ x", {}, "must be a call of Surv"),
        ("Surv(stop, stop, type='interval2') ~ x", {}, "Only right censoring"),
        ("Surv(stop, event) ~ x + np.log(stop)", {}, "reads the response"),
        ("Surv(stop, event) ~ x * strata(z)", {}, "is a term by itself"),
        ("Surv(stop, event) ~ x + cluster(id)", {}, "as cluster="),
        ("Surv(stop, event) ~ x + strata(id)", {}, "Use coarser strata"),
        ("Surv(stop, event) ~ x", {"candidates": "path"}, "Use candidates='search' or 'screen'"),
        ("Surv(stop, event) ~ x", {"model": "exponential"}, "Unknown model"),
        ("Surv(stop, event) ~ x", {"model": "weibull", "ties": "breslow"}, "is for Cox models"),
    ],
)
def test_refusals(formula, keywords, message):
    data = cohort().assign(text=lambda rows: rows["event"].map({0: "alive", 1: "dead"}))
    with pytest.raises(InputError, match=message):
        macv.survival_average(formula, data.assign(day=pd.date_range("2020-01-01", periods=60)), **keywords)


def test_other_functions_point_here():
    with pytest.raises(InputError, match="use survival_average"):
        macv.glm_average("Surv(stop, event) ~ x", cohort())


@pytest.mark.parametrize("side", ["1", "strata(site)"])
def test_a_model_without_covariates_has_a_summary(side):
    result = macv.survival_average(f"Surv(stop, event) ~ {side}", cohort(60, kind="strata"))
    assert "No. events" in str(result.summary()) and result.to_frame().empty


def test_listed_candidates_may_name_the_strata():
    data, listed = cohort(60, kind="strata"), ["x + strata(site)", "z"]
    assert list(macv.survival_average(FORMULA, data, candidates=listed).weights.index) == ["x", "z"]
    assert macv.candidate_set(FORMULA).index.equals(macv.survival_average(FORMULA, data).weights.index)
    with pytest.raises(macv.exceptions.FormulaError, match="the same strata"):
        macv.survival_average(FORMULA, data, candidates=["x + strata(z)"])


@pytest.mark.filterwarnings("ignore::macv_sm.exceptions.MacvWarning")
def test_matched_pairs_are_refused_unless_there_is_one_model():
    data, formula = cohort(120).assign(pair=np.arange(120) // 2), "Surv(stop, event) ~ x + strata(pair)"
    with pytest.raises(macv.exceptions.InputError, match="For matched sets"):
        macv.survival_average(formula, data)
    expected = PHReg(data["stop"], data[["x"]], data["event"], strata=data["pair"]).fit().params
    close(macv.survival_average(formula, data, keep="x").params, expected, 1e-6)


def test_periods_without_their_subjects_are_refused():
    data = reference("survival_data")
    heart, formula = data.query("name == 'heart'"), "Surv(start, stop, event) ~ a"
    with pytest.raises(InputError, match=r"69 rows start when the row before them stops.*groups="):
        macv.survival_average(formula, heart)
    assert macv.survival_average(formula, heart, groups=range(len(heart))).nobs == len(heart)
    # Under late entry at whole ages, some rows continue their neighbours by chance.
    ages = data.query("name == 'mgus'").assign(start=lambda t: t["start"] // 10, stop=lambda t: t["stop"] // 10 + 1)
    assert macv.survival_average(formula, ages).nobs == len(ages)
