import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import macv_sm as macv
from macv_sm.exceptions import InputError, UnavailableError
from tests.examples import every_kind, example, rows_for
from tests.helpers import close, on_simplex, panel, trial


@every_kind
def test_members_agree_with_each_other(name):
    result = example(name)
    weights = result.weights[result.weights > 0]
    assert on_simplex(result.weights) and result.candidates["weight"].equals(result.weights)
    close(result.fittedvalues, result.predict_candidates()[weights.index] @ weights)
    close(result.params, weights @ result.candidate_params.loc[weights.index])
    close(result.predict(rows_for(name)), result.fittedvalues)
    best, equal = result.reweight("optimal"), result.reweight("equal")
    close(equal.optimality_gap, equal.criterion - best.criterion, 1e-6)
    close(result.reweight("cv").criterion, result.candidates["cv"].min())


def test_returned_tables_are_copies():
    result = trial("epilepsy")
    for name in (
        "weights",
        "params",
        "bse",
        "candidates",
        "cv_predictions",
        "importance",
        "fittedvalues",
        "candidate_params",
    ):
        table = getattr(result, name)
        before = table.copy(deep=True)
        table.iloc[0] = table.iloc[1]
        table.index.name = "changed"
        assert getattr(result, name).equals(before) and getattr(result, name).index.name != "changed"


def test_importance_and_given_weights():
    result = trial("epilepsy").reweight({"treat | ar1": 0.25, "treat + period | exchangeable": 0.75})
    assert result.importance.to_dict() == {"treat": 1, "np.log(base)": 0, "np.log(age)": 0, "period": 0.75}
    close(result.reweight(result.weights.to_numpy()).params, result.params)
    for given, words in [
        ({"treat | ar1": 0.5}, "sum to 0.5"),
        ({"treat|ar1": 1}, "Did you mean 'treat | ar1'"),
        ([1, 0], "each of the 32"),
        ("qci", "Unknown method"),
    ]:
        with pytest.raises(InputError, match=words):
            result.reweight(given)
    with pytest.raises(UnavailableError, match="does not apply"):
        result.reweight("aic")


def test_unconditional_variance_from_statsmodels_fits(wages):
    result = macv.ols_average("lwage ~ educ + exper + female", wages).reweight("equal")
    fits = [smf.ols(formula, wages).fit(cov_type="HC1") for formula in result.candidates["formula"]]
    names = result.params.index
    params = np.array([fit.params.reindex(names, fill_value=0) for fit in fits])
    within = np.mean([fit.cov_params().reindex(index=names, columns=names, fill_value=0) for fit in fits], axis=0)
    close(result.cov_params(), within + np.cov(params.T, ddof=0), 1e-12)


@pytest.mark.parametrize("kind", ["gee", "glm", "ols", "logit"])
def test_one_candidate_is_statsmodels(kind):
    data, text, binomial = panel("binomial", 50), "y ~ x + z + size", sm.families.Binomial()
    one = {"candidates": [text]}
    ours, theirs = {
        "gee": lambda: (
            macv.gee_average(text, "id", data, family="binomial", cov_struct="exchangeable", **one),
            smf.gee(text, "id", data, family=binomial, cov_struct=sm.cov_struct.Exchangeable()).fit(ctol=1e-10),
        ),
        "glm": lambda: (
            macv.glm_average(text, data, family="binomial", **one),
            smf.glm(text, data, family=binomial).fit(cov_type="HC0", tol=1e-12),
        ),
        "ols": lambda: (
            macv.ols_average(text, data, groups="id", **one),
            smf.ols(text, data).fit(cov_type="cluster", cov_kwds={"groups": data["id"]}),
        ),
        "logit": lambda: (macv.average([smf.logit(text, data)]), smf.logit(text, data).fit(disp=0, cov_type="HC0")),
    }[kind]()
    for name in ("params", "bse", "tvalues", "pvalues"):
        close(getattr(ours, name), getattr(theirs, name), 1e-6)
    close(ours.conf_int(0.1), theirs.conf_int(0.1), 1e-6)
    effects = ours.get_margeff()
    if kind == "ols":
        expected = theirs.params[1:], theirs.bse[1:]
    else:
        expected = theirs.get_margeff().margeff, theirs.get_margeff().margeff_se
    close([effects.margeff, effects.margeff_se], expected, 1e-6)


def test_marginal_effects_of_factors_dummies_and_curves():
    data = panel("binomial", 60).assign(flag=lambda frame: (frame["z"] > 0) * 1)
    text = "y ~ flag + x"
    ours = macv.glm_average(text, data, family="binomial", candidates=[text]).get_margeff(dummy=True)
    theirs = smf.logit(text, data).fit(disp=0, cov_type="HC0").get_margeff(dummy=True)
    close([ours.margeff, ours.margeff_se], [theirs.margeff, theirs.margeff_se], 1e-6)

    result = macv.glm_average("y ~ g * x + I(x ** 2) + bs(size, df=3)", data, family="binomial").reweight("equal")
    effects = result.get_margeff().margeff
    close(effects["g[T.c]"], (result.predict(data.assign(g="c")) - result.predict(data.assign(g="a"))).mean())
    close(effects["x"], (result.predict(data.assign(x=data["x"] + 1e-6)) - result.fittedvalues).mean() / 1e-6, 1e-6)
    assert np.isfinite(effects["size"]) and "get_margeff()" in str(result.summary())


@pytest.mark.parametrize("kind", ["gee", "gee by statsmodels", "ols", "quantile", "models"])
def test_bootstrap_counts_are_copies_left_out_together(kind):
    data = panel(subjects=16)
    counts = np.resize([1, 2, 0, 3], 16)
    copies = pd.concat(
        [data[data["id"] == own].assign(copy=f"{own:02}-{k}") for own in range(16) for k in range(counts[own])],
        ignore_index=True,
    )
    splits = [
        (np.flatnonzero(copies["id"] != own), np.flatnonzero(copies["id"] == own)) for own in np.flatnonzero(counts)
    ]
    make = {
        "gee": lambda frame, groups, cv: macv.gee_average("y ~ x + z", groups, frame, cv=cv),
        "gee by statsmodels": lambda frame, groups, cv: macv.gee_average(
            "y ~ x", groups, frame, cv=cv, engine="statsmodels"
        ),
        "ols": lambda frame, groups, cv: macv.ols_average("y ~ x + z", frame, groups=groups, weights="size", cv=cv),
        "quantile": lambda frame, groups, cv: macv.quantreg_average("y ~ x + z", frame, q=0.31, groups=groups, cv=cv),
        "models": lambda frame, groups, cv: macv.average(
            [smf.ols("y ~ z", frame), smf.ols("y ~ x", frame)], groups=groups, cv=cv
        ),
    }[kind]
    expected, original = make(copies, "copy", splits), make(data, "id", "exact")
    estimator = original._study.estimator
    rows = np.flatnonzero(counts[estimator.rows.unit])
    drawn = original._procedure.apply(estimator.take(rows, counts[estimator.rows.unit[rows]]))
    close(drawn.weights, expected.weights[expected.weights > 0], 1e-5)
    close(drawn.predict(estimator), expected.predict(data), 1e-6)


@every_kind
def test_bootstrap_of_every_kind(name):
    result = example(name)
    draws = result.bootstrap(6)
    if name != "search":  # a search may reach candidates that the original did not
        close(draws.weights.sum(axis=1), 1)
    assert draws.params.std().max() > 0 and draws.params.equals(result.bootstrap(6).params)
    assert (draws.conf_int()[0] <= draws.conf_int()[1]).all() and "Percentile" in str(draws.summary())
    bands = draws.predict(rows_for(name))
    close(bands["prediction"], result.fittedvalues)
    assert (bands["lower"] < bands["upper"]).all() and draws.importance.shape == (6, len(result.importance))


def test_bootstrap_errors_match_the_sandwich_for_one_candidate():
    result = macv.ols_average("y ~ x + z", panel(subjects=150), groups="id", keep=["x", "z"])
    np.testing.assert_allclose(result.bootstrap(400).bse, result.bse, rtol=0.15)


def test_conformal_intervals_cover_new_subjects():
    rows, subjects = [], []
    for seed in range(60):
        train, test = (macv.simulate.quantile_panel(n, [0, 1], 0.6, df=3, seed=[seed, n]) for n in (40, 100))
        result = macv.ols_average("y ~ x1", train, groups="subject")
        for found, whole in ((rows, False), (subjects, True)):
            bounds = result.prediction_interval(test, 0.2, whole_subject=whole, seed=seed)
            inside = test["y"].between(bounds["lower"], bounds["upper"])
            found.append((inside.groupby(test["subject"]).all() if whole else inside).mean())
    # The guarantee is 80% to 80% + 2/21, and the Monte Carlo error about 1.2%.
    assert 0.77 < np.mean(rows) < 0.92 and 0.77 < np.mean(subjects) < 0.92
    with pytest.raises(InputError, match="needs 99 subjects"):
        result.prediction_interval(test, 0.01)
    with pytest.raises(UnavailableError, match="continuous response"):
        trial("epilepsy").prediction_interval(macv.datasets.load("epilepsy"))
