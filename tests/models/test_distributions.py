"""Tobit, zero-inflated, hurdle, beta and conditional logit averages: against R, against refits, and as results."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import macv_sm as macv
from tests.helpers import close, on_simplex, reference, said, unwarned
from tests.models.distributions import MODELS, by_scipy, fit, sample

every_model = pytest.mark.parametrize("name", MODELS)


def in_r(name):
    return {
        part: rows["value"].to_numpy()
        for part, rows in reference("distributions").query("name == @name").groupby("part")
    }


def table(name):
    return (
        macv.datasets.load(name)
        if name in macv.datasets.NAMES
        else reference("distributions_data").query("name == @name")
    )


def assert_as_in_r(average, expected, variables, tolerance=1e-6):
    result = average.encompassing
    found = {
        "coef": result.params,
        "aic": result.candidates.loc[result.weights.idxmax(), ["aic", "bic"][: len(expected.get("aic", ()))]]
        if "aic" in expected
        else None,
        "mean": result.fittedvalues.head(),
        "effect": result.get_margeff().summary_frame().iloc[:, 0][variables],
        "error": result.get_robustcov_results("unconditional").bse,
    }
    for part in found.keys() & expected.keys():
        np.testing.assert_allclose(found[part].astype(float), expected[part], tolerance, tolerance / 10, err_msg=part)


def test_the_tobit_is_as_in_aer():
    terms = ["age", "yearsmarried", "rating"]
    assert_as_in_r(macv.tobit_average(f"affairs ~ {' + '.join(terms)}", table("affairs")), in_r("affairs"), terms)
    hours = macv.tobit_average("y ~ a + b + c", table("hours"), right=2000, weights="w")
    assert_as_in_r(hours, in_r("hours"), ["a", "b", "c"])


@pytest.mark.parametrize("family", ["poisson", "nb2"])
@pytest.mark.parametrize("form", ["inflated", "hurdle"])
def test_counts_are_as_in_pscl(form, family):
    shared, trips = {"family": family, "hurdle": form == "hurdle"}, table("trips")
    articles = macv.zero_inflated_average(
        "art ~ fem + kid5 + ment", table("articles"), zero="ment", keep="fem + kid5", **shared
    )
    weighted = macv.zero_inflated_average(
        "y ~ a + b", trips, zero="a", offset=np.log(trips["c"]) / 4, freq_weights="w", **shared
    )
    for name, result, variables in (("articles", articles, ["kid5", "ment"]), ("trips", weighted, ["a", "b"])):
        assert_as_in_r(result, expected := in_r(f"{name} {form} {family}"), variables, 2e-5)
        close(result.encompassing.predict(which="prob").iloc[0, :4], expected["prob"], 1e-6)


def test_the_beta_is_as_in_betareg():
    reading = macv.beta_average("accuracy ~ dyslexia + iq", table("reading"), precision="dyslexia + iq")
    assert_as_in_r(reading, in_r("reading"), ["iq"])
    assert_as_in_r(macv.beta_average("y ~ a + b + c", table("gasoline"), precision="a"), in_r("gasoline"), list("abc"))


@pytest.mark.parametrize("name", ["infert", "pooled", "travel"])
def test_the_conditional_logit_is_as_in_survival(name):
    data = table(name).rename(columns={"choice": "y", "wait": "a", "gcost": "b", "individual": "set"})
    assert_as_in_r(macv.conditional_logit_average("y ~ a + b", data, groups="set"), in_r(name), ["a", "b"])


@every_model
def test_fits_leave_out_and_the_jackknife_equal_refits(name):
    data, units = sample(name, 80), np.arange(20)
    guarded, exact = (fit(name, data, groups="id", weights="w", cv=cv) for cv in ("seal", "exact"))
    start = exact.encompassing.params.to_numpy()
    close(start, by_scipy(name, data, 0.8 * start, "w"), 1e-5)
    refits = np.array([by_scipy(name, data[data["id"] != unit], start, "w") for unit in units])
    expected = np.concatenate([MODELS[name][1](refits[unit], data[data["id"] == unit]) for unit in units])
    steps = refits - start
    if name == "hurdle nb2":  # its jackknife is of log(1 + alpha), which the delta method maps back
        steps[:, -1] = (1 + start[-1]) * (np.log1p(refits[:, -1]) - np.log1p(start[-1]))
    for result, tolerance in ((exact, 1e-5), (guarded, 1e-3)):
        close(np.log(result.cv_predictions.iloc[:, -1]), expected, tolerance)
        np.testing.assert_allclose(result.encompassing.bse**2, 0.95 * (steps**2).sum(axis=0), 10 * tolerance)
        close(result.criterion, -2 * data["w"] @ np.log(result.cv_predictions @ result.weights), 1e-8)


@every_model
def test_the_guard_holds_and_uses_every_tier(name):
    data = sample(name, 400, 1).assign(x=lambda frame: frame["x"] * (1 + frame["z"].abs() / 2))
    guarded, exact = (fit(name, data, keep="x", cv=cv) for cv in ("seal", "exact"))
    close(np.log(guarded.cv_predictions), np.log(exact.cv_predictions), 1e-3)
    assert guarded.diagnostics.tiers[["newton", "seal"]].min() > 0


@every_model
def test_folds_score_the_held_out_likelihood(name):
    data = sample(name)
    result = fit(name, data, cv=[(np.arange(88), np.arange(88, 120))])
    trained = by_scipy(name, data[:88], result.candidate_params.iloc[-1])
    close(np.log(result.cv_predictions.iloc[88:, -1]), MODELS[name][1](trained, data[88:]), 1e-4)


@every_model
@pytest.mark.parametrize("candidates", ["search", "screen"])
def test_every_strategy_finds_the_terms_of_both_parts(name, candidates):
    data = sample(name, 400).assign(u=np.cos(np.arange(400)))
    result = fit(name, data, "y ~ x + z + u", candidates=candidates)
    second = [term for term in result.importance.index if ":" in term]
    assert on_simplex(result.weights) and (result.importance[["x", *second]] > 0.5).all()
    assert len(second) == (name not in ("tobit", "choices", "sets"))


@every_model
def test_a_result_does_what_the_others_do(name, tmp_path):
    result = fit(name, data := sample(name))
    result.save(tmp_path / "saved.macv")
    loaded = macv.load(tmp_path / "saved.macv")
    assert said(loaded) == said(result) and type(loaded) is type(result)
    close(loaded.predict(data[::-1]), result.fittedvalues[::-1], 1e-12)
    assert list(fit(name, data, candidates=list(result.candidates["formula"])).weights) == list(result.weights)
    assert on_simplex(result.reweight("smoothed_aicc").weights) and on_simplex(result.reweight("regularized").weights)
    drawn = result.bootstrap(40)
    assert 0.5 < drawn.bse["x"] / result.bse["x"] < 2
    close(drawn.predict(data.head(4))["prediction"], result.fittedvalues.head(4))
    assert np.isfinite(macv.evaluate(result, splits=2).test_losses).all(axis=None)
    with unwarned():
        pooled = macv.pool([result, result])
    close(pooled.get_margeff().margeff, result.get_margeff().margeff)
    assert result.specifications("x")["std_err"].gt(0).all() and result.wald_test_terms().table["pvalue"][
        "x"
    ] == pytest.approx(result.pvalues["x"])
    for draw in (result.plot_candidates, result.plot_importance, result.plot_coefficients, result.plot_influence):
        figure = draw()
        assert not [label for label in figure.axes[0].get_yticklabels() if "Intercept" in label.get_text()]
        plt.close(figure)


@pytest.mark.parametrize("name", list(MODELS)[:6])
def test_a_table_of_counts_gives_the_average_of_its_cases(name):
    data = sample(name, 60).assign(cases=np.arange(60) % 3 + 1)
    table, repeated = fit(name, data, freq_weights="cases"), fit(name, data.loc[data.index.repeat(data["cases"])])
    close(table.weights, repeated.weights, 2e-3)
    close(table.encompassing.to_frame(), repeated.encompassing.to_frame(), 2e-2)


@pytest.mark.parametrize("name", list(MODELS)[:6])
def test_effects_and_means_follow_every_part_for_every_quantity(name):
    result = fit(name, data := sample(name))
    choices = {"tobit": ["latent", "censored", "uncensored_mean"], "beta": ["precision"]}
    for which in ["mean", *choices.get(name, ["latent", "zero", "positive_mean"])]:
        low, high = (result.predict(data.assign(z=data["z"] + h), which=which).mean() for h in (-1e-5, 1e-5))
        close(result.get_margeff(which=which).margeff["z"], (high - low) / 2e-5, 1e-6)
        means = result.get_means({"z": [1]}, which=which).summary_frame().iloc[0]
        close(means["mean"], result.predict(data.assign(z=1), which=which).mean())
        bounds = result.get_prediction(data.head(), which=which).conf_int()
        assert (np.diff(bounds, axis=1) > 0).all()


def test_a_factor_is_coded_in_each_part_and_margins_stay_in_theirs():
    data = sample("inflated", 300).assign(g=lambda frame: pd.qcut(frame["z"], 3, labels=list("abc")))
    result = macv.zero_inflated_average("y ~ g + x", data, zero="g * x", keep="zero:g")
    assert list(result.importance.index) == ["g", "x", "zero:g", "zero:x", "zero:g:x"] and len(result.weights) == 12
    assert result.weights.index[0] == "zero:g" and list(result.params.index[3:6]) == [
        "x",
        "zero:Intercept",
        "zero:g[T.b]",
    ]
    listed = macv.candidate_set("y ~ g + x", zero="g * x", keep="zero:g")
    assert listed.index.equals(result.weights.index)
    shifted = macv.zero_inflated_average(
        "y ~ g + x", data.assign(x=data["x"] + 1), zero="g + x", keep="g + x + zero:(g + x)"
    )
    params = macv.zero_inflated_average("y ~ g + x", data, zero="g + x", keep="g + x + zero:(g + x)").params
    close(
        shifted.params[["Intercept", "zero:Intercept"]],
        params[["Intercept", "zero:Intercept"]] - params[["x", "zero:x"]].values,
        1e-6,
    )
