"""``performance`` and ``plot_calibration``, against scikit-learn, statsmodels and R's riskRegression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from scipy import special, stats
from sklearn import metrics

import macv_sm as macv
from macv_sm._validation.measures import concordance
from macv_sm.exceptions import DataWarning, InputError, InputTypeError, UnavailableError
from tests.entries import FAMILIES
from tests.helpers import close, panel, reference, unwarned


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    pyplot.close("all")


def samples(kind):
    return panel(kind, 60), panel(kind, 50, seed=1)


def test_a_risks_measures_equal_those_of_other_software():
    train, test = samples("binomial")
    res = macv.glm_average("y ~ x + z + g", train, family="binomial", weights="size")
    found, y, risk, w = res.performance(test), test["y"], res.predict(test), test["size"]
    logits = special.logit(risk)
    with unwarned():
        slope = sm.GLM(y, sm.add_constant(logits), sm.families.Binomial(), var_weights=w).fit(cov_type="HC0", tol=1e-13)
        intercept = sm.GLM(y, np.ones(len(y)), sm.families.Binomial(), var_weights=w, offset=logits).fit(tol=1e-13)
    expected = {
        "auc": metrics.roc_auc_score(y, risk, sample_weight=w),
        "brier": metrics.brier_score_loss(y, risk, sample_weight=w),
        "log_loss": metrics.log_loss(y, risk, sample_weight=w),
        "calibration_intercept": intercept.params.iloc[0],
        "calibration_slope": slope.params.iloc[1],
        "observed_to_expected": (w @ y) / (w @ risk),
    }
    close(found["estimate"][list(expected)], list(expected.values()))
    assert found["std_err"]["calibration_slope"] == pytest.approx(slope.bse.iloc[1], rel=0.01)


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "count"])
def test_errors_are_those_of_the_jackknife_over_clusters(kind):
    train, test = samples(kind)
    res = macv.glm_average("y ~ x + z", train, family=kind.replace("count", "poisson"), groups="id")
    found = res.performance(test)
    steps = np.array([res.performance(test[test["id"] != own])["estimate"] for own in range(50)])
    jackknife = pd.Series(np.sqrt(49 * ((steps - found["estimate"].to_numpy()) ** 2).mean(axis=0)), found.index)
    assert np.allclose(found["std_err"], jackknife, rtol=0.08)
    exact = "brier" if kind == "binomial" else "mae"
    close(found["std_err"][exact], jackknife[exact])


def test_measures_of_means_and_quantiles_equal_scikit_learns():
    train, test = samples("count")
    res, y = macv.glm_average("y ~ x + z", train, family="poisson", exposure="size"), test["y"]
    found, means = res.performance(test)["estimate"], res.predict(test)
    close(found["rmse"], metrics.root_mean_squared_error(y, means))
    close(found["mae"], metrics.mean_absolute_error(y, means))
    close(found["r_squared"], metrics.r2_score(y, means))
    close(found["poisson_deviance"], metrics.mean_poisson_deviance(y, means))
    close(
        found["calibration_slope"],
        sm.GLM(y, sm.add_constant(np.log(means)), sm.families.Poisson()).fit().params.iloc[1],
        1e-6,
    )
    res = macv.ols_average("np.log1p(y) ~ x + z", train)
    close(res.performance(test)["estimate"]["calibration_slope"], np.polyfit(res.predict(test), np.log1p(y), 1)[0])
    res = macv.quantreg_average("y ~ x + z", train, q=0.8)
    close(res.performance(test)["estimate"]["check_loss"], metrics.mean_pinball_loss(y, res.predict(test), alpha=0.8))


def test_measures_of_categories_equal_those_of_other_software():
    train, test = (
        data.assign(grade=pd.cut(data["y"], [0, 3.7, 4.3, 9], labels=[*"lmh"])) for data in samples("gaussian")
    )
    res, codes = macv.multinomial_average("grade ~ x + z", train), test["grade"].cat.codes
    found, chances = res.performance(test.astype({"grade": str}))["estimate"], res.predict(test).to_numpy()
    close(found["auc"], metrics.roc_auc_score(codes, chances, multi_class="ovr"))
    close(found["accuracy"], metrics.accuracy_score(codes, chances.argmax(axis=1)))
    close(found["log_loss"], metrics.log_loss(codes, chances))
    close(found["brier"], 3 * metrics.mean_squared_error(np.eye(3)[codes], chances))
    res = macv.ordinal_average("grade ~ x + z", train)
    close(
        res.performance(test)["estimate"]["concordance"],
        (1 + stats.somersd(codes, res.predict(test) @ [0, 1, 2]).statistic) / 2,
    )
    with pytest.raises(InputError, match="level 'x', which was not in the training data"):
        res.performance(test.assign(grade="x"))


def test_a_choice_is_a_hit_if_it_was_the_likeliest():
    data = macv.datasets.load("travel")
    name = data.columns[0]
    res = macv.conditional_logit_average("choice ~ wait + gcost", data, groups=name)
    likeliest = res.predict(data).groupby(data[name]).idxmax()
    close(res.performance(data)["estimate"]["hit_rate"], data["choice"][likeliest].mean())


@pytest.mark.parametrize(("name", "time"), [("veteran", 100.5), ("lung", 12.5), ("lung", 6.5)])
def test_survival_measures_equal_those_of_r(name, time):
    data, expected = (
        reference("survival_data").query("name == @name"),
        reference("validation").query("name == @name and time == @time"),
    )
    res = macv.survival_average("Surv(stop, event) ~ a + b", data[::2], candidates=["a + b"])
    found = res.performance(data[1::2], times=time).loc[expected["measure"]]
    close(found["estimate"], expected["estimate"], 1e-7)
    # Ours have the jackknife's factor for a small sample. Where events and censorings tie, refits are the judge.
    test = data[1::2]
    steps = np.array([res.performance(test.drop(row), times=time)["estimate"]["brier"] for row in test.index])
    assert found["std_err"]["brier"] == pytest.approx(np.sqrt((len(test) - 1) * steps.var()), rel=0.005)
    compared = found.index != ("brier" if name == "lung" else "")
    assert np.allclose(found["std_err"][compared], expected["std_err"][compared], rtol=0.012)
    close(res.performance(data[1::2], times=[5, time]).loc[time].loc[found.index], found)


def test_follow_up_that_ends_at_the_time_is_a_binary_outcome():
    data = macv.datasets.load("veteran").query("status == 1")
    data = data.assign(status=1 * (data["time"] <= 90), time=data["time"].clip(upper=90))
    res = macv.survival_average("Surv(time, status) ~ karno + age", data[::2])
    found, risk = res.performance(test := data[1::2], times=90)["estimate"], 1 - res.predict(data[1::2], 90)[90]
    close(
        found[["auc", "brier"]],
        [metrics.roc_auc_score(test["status"], risk), metrics.brier_score_loss(test["status"], risk)],
    )


def test_concordance_equals_the_sum_over_pairs():
    rng = np.random.default_rng(0)
    (order, scores), weights, leads = rng.integers(0, 23, (2, 90)), rng.random(90), rng.random(90) < 0.6
    pairs = np.outer(weights * leads, weights) * (order[:, None] < order)
    wins = (1 + np.sign(scores[:, None] - scores)) / 2
    found = concordance(order, scores, weights, leads)
    close(found.value, value := (pairs * wins).sum() / pairs.sum())
    close(found.influence, ((parts := pairs * (wins - value)).sum(axis=0) + parts.sum(axis=1)) / pairs.sum())


def test_trials_frequencies_and_labels_give_the_measures_of_plain_rows():
    train, test = (data.assign(n=1 + data["t"], x=data["x"].round()) for data in samples("binomial"))
    plain = [data.loc[data.index.repeat(data["n"])].reset_index(drop=True) for data in (train, test)]
    keywords = {"family": "binomial", "candidates": ["x + g"]}
    expected = macv.glm_average("y ~ x + g", plain[0], **keywords)
    counted = macv.glm_average("y ~ x + g", train, freq_weights="n", **keywords)
    close(counted.performance(test), expected.performance(plain[1]), 1e-6)
    # The cases fall into other random folds than the rows do.
    by_cases, by_rows = (result.performance(folds=20).loc[["auc", "brier"]] for result in (counted, expected))
    assert ((by_cases - by_rows).abs().max(axis=1) < 0.4 * by_rows["std_err"]).all()
    many = macv.glm_average("y ~ x + g", train.assign(n=train["n"] * 10**6), freq_weights="n", **keywords)
    close(
        many.performance().loc[["auc", "brier"]],
        many.performance(train.assign(n=train["n"] * 10**6)).loc[["auc", "brier"]],
        1e-4,
    )
    trials = macv.glm_average("I(y * n) + I(n - y * n) ~ x + g", train, **keywords)
    close(trials.performance(test)["estimate"], expected.performance(plain[1])["estimate"], 1e-6)
    first, second = (data.assign(y=np.where(data["y"], "yes", "no")) for data in plain)
    close(macv.glm_average("y ~ x + g", first, **keywords).performance(second), expected.performance(plain[1]), 1e-6)


def test_a_fold_is_predicted_by_an_average_that_never_saw_it():
    data = panel(subjects=8)
    res = macv.ols_average("y ~ x + z + size", data, groups="id")
    errors = [
        own["y"] - macv.ols_average("y ~ x + z + size", data.drop(own.index), groups="id").predict(own)
        for _, own in data.groupby("id")
    ]
    close(res.performance()["estimate"]["mae"], pd.concat(errors).abs().mean(), 1e-7)
    close(
        macv.ols_average("y ~ x + z + size", data[::-1], groups="id").performance(folds=3),
        res.performance(folds=3),
        1e-6,
    )


def test_forecasts_are_judged_on_later_times_alone():
    data = panel(subjects=10).assign(time=np.arange(40))
    fit = {"time": "time", "cv": macv.RollingOrigin(10), "candidates": ["lag(y)"]}
    res = macv.ols_average("lead(y) ~ lag(y)", data, **fit)
    slopes = [np.polyfit(data["y"][: t - 1], data["y"][2 : t + 1], 1) for t in range(20, 39)]
    errors = [data["y"][t + 1] - np.polyval(line, data["y"][t - 1]) for t, line in zip(range(20, 39), slopes)]
    close(res.performance(folds=19)["estimate"]["mae"], np.abs(errors).mean())
    with pytest.warns(DataWarning, match="leave out 1 of 10 rows"):
        found = res.performance(data[30:])
    close(found["estimate"]["mae"], (res.predict(data[30:]) - data["y"].shift(-1)).abs().mean())


def test_noise_has_the_area_of_chance_and_an_interval_that_holds_it():
    """The average of the leave-out predictions is far from one half here, on one side or the other."""
    found = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(100, 4))).add_prefix("x").assign(y=rng.integers(0, 2, 100))
        res = macv.glm_average("y ~ x0 + x1 + x2 + x3", data, family="binomial", max_terms=1)
        found.append(res.performance(folds=5).loc["auc"])
    found = pd.DataFrame(found)
    assert abs(found["estimate"].mean() - 0.5) < 2.5 * found["estimate"].sem()
    assert ((found["lower"] > 0.5) | (found["upper"] < 0.5)).mean() <= 0.15


@pytest.mark.parametrize("name", [name for name in FAMILIES if name not in ("variance", "correlation")])
def test_every_family_is_judged_and_drawn(name):
    family, data = FAMILIES[name], panel(subjects=25).assign(place=np.arange(100))
    with unwarned():
        res = family.call("y ~ x", data, candidates=["x"], **dict(family.keywords))
    own, by_folds = res.performance(data), res.performance(folds=4)
    assert own.index.equals(by_folds.index) and np.isfinite(by_folds["estimate"]).all()
    assert not (by_folds["lower"] > by_folds["estimate"]).any() and by_folds["upper"].notna().any()
    loss = next(one for one in ("rmse", "check_loss", "brier") if one in own.index.get_level_values("measure"))
    losses = [table["estimate"][table.index.get_level_values("measure") == loss].mean() for table in (own, by_folds)]
    assert 1 < losses[1] / losses[0] < 1.3
    assert res.plot_calibration(folds=4).axes[0].get_xlabel().startswith("Predicted")


def test_the_plot_shows_each_groups_risk_with_wilsons_interval():
    train, test = samples("binomial")
    res = macv.glm_average("y ~ x + z", train, family="binomial", candidates=["x + z"])
    axes, risk = res.plot_calibration(test, bins=4, alpha=0.1).axes[0], res.predict(test)
    groups, (points, _, (bars,)) = pd.qcut(risk, 4, labels=False), axes.containers[0]
    close(points.get_xdata(), risk.groupby(groups).mean())
    close(points.get_ydata(), test["y"].groupby(groups).mean())
    wilson = sm.stats.proportion_confint(test["y"].groupby(groups).sum(), 50, 0.1, "wilson")
    close(np.array(bars.get_segments())[:, :, 1], np.transpose(wilson), 0.005)
    assert "group, 90% interval" in [label.get_text() for label in axes.get_legend().get_texts()]


def test_what_cannot_be_judged_is_refused_with_the_cause():
    train, test = samples("binomial")
    res = macv.glm_average("y ~ x", train, family="binomial", cluster="id", weights="size")
    for data, words in (
        (test.drop(columns="y"), "response"),
        (test.drop(columns="id"), "add the column 'id'"),
        (test.drop(columns="size"), "add the column 'size'"),
        (test.assign(y=test["y"] + 1), "value 2, outside 0 to 1"),
        (test.assign(x=np.nan), "200 lack a value"),
    ):
        with pytest.raises(InputError, match=words):
            res.performance(data)
    with pytest.raises(InputError, match="take no `newdata`"):
        res.performance(test, folds=5)
    with pytest.raises(InputError, match="needs `newdata`"):
        res.performance(weights="size")
    with pytest.raises(InputTypeError, match="Did you mean 'folds'"):
        res.performance(fold=5)
    with pytest.raises(UnavailableError, match="no absorbed effect"):
        macv.ols_average("x ~ size", train, absorb="id", groups="id").performance()
    with pytest.raises(UnavailableError, match="never observed"):
        macv.variance_average("x ~ z", "z", train).performance()
    with pytest.raises(UnavailableError, match="followed from time 0"):
        macv.survival_average("Surv(t, t + size, y) ~ x", train).performance()
    with pytest.raises(InputError, match=r"has had the event by the time 0\.1"):
        macv.survival_average("Surv(size, y) ~ x", train).performance(test, times=0.1)
    assert np.isnan(res.performance(test.assign(y=0))["estimate"][["auc", "calibration_slope"]]).all()


def test_each_group_of_a_survival_plot_has_its_own_kaplan_meier_estimate():
    """Those at a high risk are censored early, so weights from the whole sample would misplace every group."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    time, censoring = rng.exponential(np.exp(-x)), rng.uniform(0, 3, 400) * np.where(x > 0.8, 0.05, np.exp(-x / 2))
    data = pd.DataFrame({"x": x, "time": np.minimum(time, censoring), "event": time < censoring})
    res = macv.survival_average("Surv(time, event) ~ x", data, keep="x")
    axes = res.plot_calibration(data, times=0.5, bins=5).axes[0]

    def risk_by_then(rows):
        curve = sm.SurvfuncRight(rows["time"], rows["event"])
        return 1 - curve.surv_prob[curve.surv_times <= 0.5][-1]

    groups = data.groupby(pd.qcut(x, 5, labels=False))
    drawn = np.array(axes.containers[0][0].get_ydata(), dtype=float)
    close(drawn[:4], [risk_by_then(rows) for _, rows in groups][:4])
    assert np.isnan(drawn[4]) and "1 of 5 groups" in axes.texts[0].get_text()
    ratio = risk_by_then(data) / res.predict(data, 0.5, which="risk")[0.5].mean()
    close(res.performance(data, times=0.5)["estimate"]["observed_to_expected"], ratio)
    with pytest.raises(InputError, match="`times` has 1825, but the follow-up"):
        res.performance(times=[0.5, 1825])


def test_the_forecasts_of_a_panel_share_each_periods_shock():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(1600) // 40, "t": np.arange(1600) % 40, "x": rng.normal(size=1600)})
    data["y"] = data["x"] + rng.normal(size=40)[data["t"]] + 0.3 * rng.normal(size=1600)
    res = macv.ols_average("y ~ x", data, groups="id", time="t", cv=macv.RollingOrigin(10))
    for rows in (None, data[data["t"] >= 20]):
        by_subject, found = (
            res.performance(rows, cluster=one)["std_err"]["calibration_intercept"] for one in (data["id"], None)
        )
        # The mean of 20 shocks has this error. Given clusters replace the blocks of time only for new rows.
        assert 0.5 < found * np.sqrt(20) < 1.6 and (rows is None or by_subject < 0.02)
