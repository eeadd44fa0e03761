"""``effect_average`` against estimators by hand, DoubleML and statsmodels, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import macv_sm as macv
from macv_sm.exceptions import FormulaError, InputError, InputTypeError, UnavailableError
from tests.effects.samples import SMOKING, confounded, left_out, smokers
from tests.helpers import close, jackknife, reference, said

CONTROLS = "x1 + x2 + g"


@pytest.mark.parametrize("unit", [None, "id"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_one_candidate_is_the_slope_between_leave_out_residuals(unit, weights):
    data = confounded(60).sample(frac=1, random_state=0)
    result = macv.effect_average(f"y ~ {CONTROLS}", data, "d", candidates=[CONTROLS], cluster=unit, weights=weights)
    u, v = (data[name] - left_out(f"{name} ~ {CONTROLS}", data, unit, weights) for name in "yd")
    w = data[weights] if weights else 1.0
    close(result.params["d"], (w * v) @ u / ((w * v) @ v))

    for name, controls in (("No controls", "1"), ("All controls", CONTROLS)):

        def slope(rows, controls=controls):
            return smf.wls(f"y ~ d + {controls}", rows, weights=rows[weights] if weights else 1.0).fit().params[["d"]]

        close(result.comparisons.loc[name], [slope(data).item(), np.sqrt(jackknife(data, unit, slope).item())])
    full, error = result.comparisons.loc["All controls"]
    close([result.tvalues["d"], result.bse["d"]], [full / error, np.hypot(error, result.params["d"] - full)])


def test_the_weights_are_those_of_two_plain_averages():
    data = confounded()
    result = macv.effect_average("y ~ x1 + x2 + x3 + g", data, "d", keep="x3", rule="regularized")
    plain = [macv.ols_average(f"{name} ~ x1 + x2 + x3 + g", data, keep="x3", rule="regularized") for name in "yd"]
    u, v = (data[name] - average.cv_predictions @ average.weights for name, average in zip("yd", plain))
    close(result.params["d"], v @ u / (v @ v))
    close(result.importance.T, [average.importance for average in plain])
    close(result.reweight("optimal").params, macv.effect_average("y ~ x1 + x2 + x3 + g", data, "d", keep="x3").params)


@pytest.mark.parametrize("unit", [None, "id"])
def test_absorbed_effects_are_dummies(unit):
    data = confounded()
    absorbed = macv.effect_average("y ~ x1 + x2", data, "d", absorb="t", groups=unit)
    dummies = macv.effect_average("y ~ x1 + x2 + C(t)", data, "d", keep="C(t)", groups=unit)
    close(absorbed.to_frame(), dummies.to_frame(), 1e-6)


def test_a_treatment_may_be_made_from_the_controls():
    data = confounded().assign(post=lambda rows: 1 * (rows["t"] > 1), both=lambda rows: rows["arm"] * rows["post"])
    written, stored = (macv.effect_average("y ~ arm + post + x1", data, name) for name in ("I(arm * post)", "both"))
    close(written.to_frame(), stored.to_frame())


@pytest.mark.filterwarnings("ignore::macv_sm.exceptions.DataWarning")
@pytest.mark.parametrize("side", ["1", "I(id % 3)"])
def test_absorbed_effects_need_no_other_control(side, tmp_path):
    data = confounded()
    macv.effect_average(f"y ~ {side}", data, "d", absorb=["id", "t"], groups="id").save(tmp_path / "effect.macv")
    result = macv.load(tmp_path / "effect.macv")
    plain = macv.ols_average("y ~ d", data, absorb=["id", "t"], groups="id", keep="d")
    close(result.comparisons, [plain.to_frame().loc["d", ["coef", "std_err"]]] * 2)
    close(result.conf_int(), plain.conf_int())
    assert "Absorbed" in said(result) and len(result.specifications()) == 1


def test_two_ways_of_clusters_and_frequencies():
    data = confounded(240).assign(count=lambda rows: 1 + rows.index % 3, other=lambda rows: rows.index % 15)
    result = macv.effect_average("y ~ x1 + x2", data, "d", cluster=["id", "other"])
    full = macv.ols_average("y ~ d + x1 + x2", data, cluster=["id", "other"]).encompassing
    close(result.comparisons.loc["All controls"], full.to_frame().loc["d", ["coef", "std_err"]])
    counted = macv.effect_average("y ~ x1 + x2", data, "arm", estimand="ate", freq_weights="count")
    repeated = macv.effect_average("y ~ x1 + x2", data.loc[data.index.repeat(data["count"])], "arm", estimand="ate")
    close(counted.to_frame(), repeated.to_frame())
    assert counted.nobs == 480 and counted.propensity.index.equals(data.index)


def _wide(rows, controls, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((rows, controls))).add_prefix("x")
    side, d = " + ".join(data), data["x0"] + rng.standard_normal(rows)
    return side, data.assign(d=d, y=0.5 * d + data["x0"] + rng.standard_normal(rows))


def test_many_controls_take_the_path_on_shared_folds():
    side, data = _wide(60, 80)
    result = macv.effect_average(f"y ~ {side}", data, "d", seed=None)
    assert "(path)" in said(result) and "assumes that few controls matter" in said(result)
    assert np.isnan(result.comparisons.loc["All controls"]).all() and np.isfinite(result.conf_int()).all(axis=None)
    # The candidate without controls predicts a fold by the mean of the others.
    folds = [
        pd.factorize(model.cv_predictions["1"].round(10))[0] for model in (result.outcome_model, result.treatment_model)
    ]
    assert np.array_equal(*folds) and folds[0].max() == 9
    assert "use effect_average" in said(macv.ols_average(f"y ~ d + {side}", data, keep="d", candidates="path"))


def test_the_last_steps_error_allows_for_the_controls():
    """With 30 controls on 50 rows, the plain jackknife of the last step is 0.63 times the true spread."""
    found = []
    for seed in range(60):
        side, data = _wide(50, 30, seed)
        result = macv.effect_average(f"y ~ {side}", data, "d", candidates=[side])
        found.append((result.params["d"] - 0.5) / result.bse["d"])
    assert 0.75 < np.std(found) < 1.25


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_doubly_robust_score_is_doublemls(estimand):
    data, (estimate, error) = smokers(), reference("effects").set_index("case").loc[estimand]
    result = macv.effect_average(f"wt82_71 ~ {SMOKING}", data, "qsmk", estimand=estimand, keep=SMOKING, cv="exact")
    close(result.params["qsmk"], estimate, 1e-7)
    # Theirs is the sandwich. Each of the jackknife's steps is divided by one row fewer.
    rows, treated = len(data), data["qsmk"].sum()
    assert (
        1
        < result.bse["qsmk"] / error
        <= (treated / (treated - 1) if estimand == "att" else 1.0000001 * np.sqrt(rows / (rows - 1)))
    )
    close(result.comparisons.loc["No controls", "coef"], data.groupby("qsmk")["wt82_71"].mean().diff()[1])
    assert list(result.outcome_model) == ([0, 1] if estimand == "ate" else [0])


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_family_weights_and_splines_against_statsmodels(family):
    data = confounded(200).sample(frac=1, random_state=0)
    data = data.assign(y=1 * (data["y"] > 0) if family == "binomial" else np.floor(np.exp(data["y"] / 3)))
    result = macv.effect_average("y ~ bs(x2, df=3) + x1", data, "arm", estimand="ate", family=family, weights="w")
    x, d, w = smf.ols("y ~ bs(x2, df=3) + x1", data).exog, data["arm"], data["w"]
    e = sm.GLM(d, x, sm.families.Binomial(), var_weights=w).fit().predict(x)
    kind = getattr(sm.families, family.title())()
    m0, m1 = (sm.GLM(data["y"][d == k], x[d == k], kind, var_weights=w[d == k]).fit().predict(x) for k in (0, 1))
    scores = m1 - m0 + d * (data["y"] - m1) / e - (1 - d) * (data["y"] - m0) / (1 - e)
    close(result.comparisons.loc["All controls", "coef"], np.average(scores, weights=w), 1e-6)


def test_labels_gaps_and_lags():
    data = confounded().assign(
        x1=lambda rows: rows["x1"].mask(rows.index == 3), y=lambda rows: rows["y"].mask(rows.index == 8)
    )
    typed = data.assign(**{"the arm": data["arm"].map({0: "control", 1: "drug"})})
    result = macv.effect_average("y ~ x1 + x2", typed, "the arm", estimand="ate")
    close(
        result.params["the arm"], macv.effect_average("y ~ x1 + x2", data.dropna(), "arm", estimand="ate").params["arm"]
    )
    assert "(coded 1) is the arm = 'drug'" in said(result) and "2 rows with missing values" in said(result)
    assert macv.table_info([result])["Treated level"] == ["'drug'"]
    lagged = data.assign(before=data.groupby("id")["x2"].shift())
    for estimand in ("coefficient", "ate"):
        by_hand = macv.effect_average("y ~ before", lagged, "arm", groups="id", estimand=estimand)
        by_lag = macv.effect_average("y ~ lag(x2)", data, "arm", groups="id", time="t", estimand=estimand)
        close(by_lag.to_frame(), by_hand.to_frame())


@pytest.mark.filterwarnings("ignore::macv_sm.exceptions.MacvWarning")
@pytest.mark.parametrize(
    ("formula", "treatment", "keywords", "message"),
    [
        ("y ~ x1 + x2", "I(x1 + 2 * x2)", {}, "controls determine the treatment"),
        ("y ~ x1 + x2", "total", {}, "controls determine the treatment 'total'"),
        ("y ~ x1 + x2", "total", {"max_terms": 1}, "controls determine"),
        ("y ~ x1", "by_subject", {"absorb": "id"}, "and the absorbed effects determine"),
        ("y ~ x1 + d", "d", {}, "take 'd' out of it"),
        ("y ~ x1 + C(arm):x2", "arm", {}, "Take 'C.arm.' out"),
        ("y ~ x1", "y", {}, "is the response itself"),
        ("y ~ x1", "I(y > 0)", {}, "reads the response"),
        ("y ~ x1", "d + arm", {}, "must be one column"),
        ("y ~ x1", ["d", "arm"], {}, "name of one column"),
        ("y ~ x1", "g", {}, "g must be one column of numbers that vary, or have two levels"),
        ("y ~ x1", "I(0 * d)", {}, "numbers that vary"),
        ("y ~ x1 + I(d * x1)", "d", {}, "no control or instrument may be made from 'd'"),
        ("y ~ x1", "C(arm, Treatment(1))", {}, r"write C\(..., levels=\[1, 0\]\)"),
        ("y ~ x1", "dd", {}, "Did you mean 'd'"),
        ("y ~ x1", "d", {"estimand": "ate"}, "needs a treatment of 0 and 1"),
        ("y ~ x1", "d", {"estimand": "ATE"}, "Did you mean 'ate'"),
        ("y ~ x1", "arm", {"family": "poisson"}, "takes no other `family`"),
        ("y ~ x1", "arm", {"estimand": "att", "absorb": "t"}, r"Write C\(t\)"),
        ("y ~ x1", "arm", {"estimand": "att", "family": "binomial"}, "Among the untreated: "),
        ("y ~ x1", "d", {"time": "t"}, "needs groups="),
        ("y ~ x1", "d", {"cv": [([0, 1], [2])]}, "prediction for every row"),
        ("y ~ lag(y)", "d", {"groups": "id", "time": "t", "absorb": "id"}, "Nickell"),
        ("y ~ x1", "lag(y)", {"groups": "id", "time": "t", "absorb": "id"}, "Nickell"),
    ],
)
def test_refusals(formula, treatment, keywords, message):
    data = confounded().assign(total=lambda rows: rows["x1"] + 2 * rows["x2"], by_subject=lambda rows: rows["id"] % 3)
    with pytest.raises((InputError, InputTypeError, FormulaError), match=message):
        macv.effect_average(formula, data, treatment, **keywords)


@pytest.mark.filterwarnings("ignore::macv_sm.exceptions.CandidateWarning")
def test_rows_without_overlap_are_named():
    data = confounded(400).rename(index="r{}".format)
    never = data.assign(arm=data["arm"] * (data["g"] != "c"))
    first = never.index[never["g"] == "c"][0]
    for formula in ("y ~ x1 + g", "y ~ x1 + I(1.0 * (g == 'c'))"):
        with pytest.raises(InputError, match=rf"do not overlap in \d+ rows \('{first}'.*estimand='att'"):
            macv.effect_average(formula, never, "arm", estimand="ate")
        assert np.isfinite(macv.effect_average(formula, never, "arm", estimand="att").conf_int()).all(axis=None)
    for estimand in ("ate", "att"):
        with pytest.raises(InputError, match="do not overlap"):
            macv.effect_average("y ~ x1 + x2", data.assign(arm=data["x1"] > 0), "arm", estimand=estimand)


def test_one_treated_cluster_has_no_error():
    data = confounded().assign(arm=lambda rows: 1 * (rows["id"] == 0))
    result = macv.effect_average("y ~ x1 + x2", data, "arm", cluster="id")
    assert np.isnan(result.conf_int()).all(axis=None) and "One cluster or row alone" in said(result)
    with pytest.raises(UnavailableError, match="from the averages in outcome_model and treatment_model"):
        result.predict()
