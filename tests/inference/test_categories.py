"""Errors, effects, pictures and rivals where a prediction has a column for each level."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LinearRegression, LogisticRegression

import macv_sm as macv
from macv_sm.exceptions import InputError, UnavailableError
from macv_sm.sklearn import ModelAverageClassifier
from tests.helpers import close, jackknife, said, unwarned
from tests.models.categories import MODELS, Reference, alone, arrays, both_families, every_model, graded


@every_model
@pytest.mark.parametrize("keywords", [{"groups": "id"}, {"cluster": "site"}])
def test_errors_are_the_jackknife_plus_the_distance(model, keywords):
    data = graded(16).assign(site=lambda rows: rows["id"] // 2)
    result = MODELS[model]("y ~ x + z", data, **keywords).reweight("equal")
    distance = result.params.to_numpy() - Reference(model, *arrays("x + z", data)).params
    spread = jackknife(data, *keywords.values(), lambda rows: Reference(model, *arrays("x + z", rows)).params)
    np.testing.assert_allclose(result.bse, np.sqrt(np.diag(spread) + distance**2), rtol=3e-3)
    assert result.df_resid_inference == data[next(iter(keywords.values()))].nunique() - 1


@every_model
def test_probabilities_and_effects_have_the_delta_methods_errors(model):
    data = graded()
    result, (y, x) = alone(model, "x + z", data), arrays("x + z", data)
    fit, nudge = Reference(model, y, x), np.array([0, 1e-4, 0])

    def effects(params):
        return (fit.predict(x + nudge, params) - fit.predict(x - nudge, params)).mean(axis=0) / 2e-4

    found, means = result.get_margeff(), result.get_prediction(data.head(1))
    for quantity, values, errors in [
        (effects, found.margeff.loc["x"], found.margeff_se.loc["x"]),
        (lambda params: fit.predict(x[:1], params)[0], means.predicted_mean.iloc[0], means.se_mean.iloc[0]),
    ]:
        slopes = sm.tools.numdiff.approx_fprime(fit.params, quantity, 1e-4, centered=True)
        close(values, quantity(fit.params), 1e-6)
        close(errors, np.sqrt(np.diag(slopes @ result.cov_params().to_numpy() @ slopes.T)), 1e-6)


@pytest.mark.parametrize(("at", "method"), [("overall", "dydx"), ("mean", "dydx"), ("median", "eydx"), ("all", "dydx")])
def test_multinomial_effects_are_statsmodels(at, method):
    data = graded()
    ours = alone("multinomial", "x + size", data, cov_type="unconditional").get_margeff(at, method)
    with unwarned():
        theirs = sm.MNLogit.from_formula("y ~ x + size", data).fit(disp=False, cov_type="HC0").get_margeff(at, method)
    close(ours.margeff, np.reshape(theirs.margeff, ours.margeff.shape), 1e-6)
    if at != "all":
        close(ours.margeff_se, theirs.margeff_se, 1e-6)


def test_elasticities_are_the_slopes_of_the_logarithm_times_the_variable():
    """statsmodels multiplies the multinomial's along the wrong axis."""
    data = graded()
    result = alone("multinomial", "x + size", data)
    expected = result.get_margeff("mean", "eydx").margeff.mul(data[["x", "size"]].mean(), axis=0)
    close(result.get_margeff("mean", "eyex").margeff, expected)


@both_families
def test_tables_are_labelled_by_level_in_the_callers_order(model):
    data = graded().sample(frac=1, random_state=0)
    result = MODELS[model]("y ~ x + g", data, groups="id").reweight("equal")
    fitted, new = result.predict(), data.head(3).assign(x=[0.0, np.nan, 1e4])
    close(fitted, result.predict(data), 1e-12)
    close(result.resid + fitted, pd.get_dummies(data["y"]))
    close(result.predict_candidates().T.groupby("y").mean().T, fitted)
    assert result.predict(new).sum(axis=1, skipna=False).tolist() == pytest.approx([1, np.nan, 1], nan_ok=True)
    assert result.predict(data.head(0)).shape == (0, 3)
    for table in (result.get_prediction().summary_frame(), result.bootstrap(5).predict(method="percentile")):
        close(table.iloc[:, 0].unstack().loc[data.index], fitted)
    by_group, by_row = result.get_margeff(by="g"), result.get_margeff("all")
    assert by_group.summary_frame().index.names == ["variable", "g", "y"] and "x | g = a | 2" in said(by_group)
    close(by_group.margeff.loc["x"], by_row.margeff["x"].groupby(data["g"]).mean())
    close(by_group.margeff.sum(axis=1), 0, 1e-9)
    with pytest.raises(UnavailableError, match="continuous"):
        result.prediction_interval(new)


def test_odds_ratios_and_tests_of_terms():
    data = graded()
    ordinal, multinomial = (MODELS[model]("y ~ x + g", data) for model in ("logit", "multinomial"))
    close(ordinal.to_frame(eform=True)["coef"], np.exp(ordinal.params[:3]))
    assert "odds ratio" in said(multinomial, eform=True) and "without eform: '0/1', '1/2'" in said(ordinal, eform=True)
    whole = multinomial.wald_test([name for name in multinomial.params.index if "g[" in name])
    close(multinomial.wald_test_terms().table.loc["g", ["statistic", "df_constraint"]], [whole.fvalue, 4])
    with pytest.raises(InputError, match="needs link='logit'"):
        MODELS["probit"]("y ~ x", data).summary(eform=True)


@both_families
def test_rival_splines_and_collinear_terms(model):
    data = graded(60).assign(twice=lambda rows: 2 * rows["z"])
    result = MODELS[model]("y ~ bs(x, df=[3, 4]) + z + twice + size", data).reweight("equal")
    known = [name for name, error in result.bse.items() if error > 0]
    assert known and all("size" in name or "/" in name or "Intercept" in name for name in known)
    assert "Joint test of rival spline bases" in said(result) and "collinear with other terms" in said(result)
    assert result.wald_test_terms().table["df_constraint"].max() == (8 if model == "multinomial" else 4)


@both_families
def test_partial_plots_show_each_levels_probability(model):
    pyplot, data = pytest.importorskip("matplotlib.pyplot"), graded()
    result = MODELS[model]("y ~ x + g", data)
    expected = np.array([result.predict(data.assign(g=level)).mean() for level in "abc"])
    close([line.get_ydata() for line in result.plot_partial("g").axes[0].lines], expected.T)
    by_time = result.plot_partial("g", by="t", level=2).axes[0].lines
    close(by_time[1].get_ydata()[0], result.predict(data[data["t"] == 1].assign(g="a"))[2].mean())
    for keywords in ({"by": "t"}, {"level": 7}):
        with pytest.raises(InputError, match="Pass level=, one of 0, 1, 2"):
            result.plot_partial("x", **keywords)
    for draw in (result.plot_coefficients, result.plot_candidates, result.plot_influence):
        assert draw().axes[0].has_data()
    pyplot.close("all")


@both_families
def test_evaluate_scores_the_observed_level(model):
    data, learner = graded(), LogisticRegression()
    result = MODELS[model]("y ~ x + z", data, groups="id")
    found = macv.evaluate(result, splits=1, methods=[learner])
    train, test = data[~(is_test := data["id"].isin(found.test_units[0]))], data[is_test]
    ours = MODELS[model]("y ~ x + z", train, groups="id").predict(test).to_numpy()
    theirs = learner.fit(train[["x", "z"]], train["y"]).predict_proba(test[["x", "z"]])
    losses = [-2 * np.log(own[np.arange(len(test)), test["y"]]).sum() / 12 for own in (ours, theirs)]
    close(found.test_losses.iloc[0], losses, 1e-6)
    with pytest.raises(InputError, match="no classifier"):
        macv.evaluate(result, methods=[LinearRegression()])


def test_the_classifier_takes_three_classes():
    data = graded()
    features, labels = data[["x", "z"]], np.array(["a", "b", "c"])[data["y"]]
    model, expected = ModelAverageClassifier().fit(features, labels), macv.multinomial_average("y ~ x + z", data)
    close(model.predict_proba(features), expected.predict())
    assert "c:x" in model.result_.params
    assert list(model.predict(features)) == list(model.classes_[expected.predict().idxmax(axis=1)])
    with pytest.raises(InputError, match="Only binary"):
        ModelAverageClassifier(cov_struct="exchangeable").fit(features, labels, data["id"])
