"""``evaluate(methods=)``: the regularised rule, the full model and scikit-learn's estimators."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import ExtraTreeRegressor

import macv_sm as macv
from benchmarks.timing import formula
from macv_sm.exceptions import CandidateWarning, MacvError
from tests.examples import every_kind, example
from tests.helpers import close, panel, unwarned


def parts(data, evaluation):
    for units in evaluation.test_units:
        yield data[~data["id"].isin(units)], data[data["id"].isin(units)]


def test_each_rival_is_what_the_user_would_fit():
    data, text = panel().assign(x=lambda own: own["x"] + 50), "y ~ x + z + size"
    search = GridSearchCV(Ridge(fit_intercept=False), {"alpha": [0.1, 10]}, cv=GroupKFold(3))
    methods = {"steady": "regularized", "all terms": "full", "ridge": search}
    found = macv.evaluate(
        macv.ols_average(text, data, groups="id", candidates="nested", max_terms=3), splits=2, methods=methods
    )
    assert list(found.table.index) == ["averaging", *methods] and not hasattr(search, "best_params_")
    for losses, (train, test) in zip(found.test_losses.to_numpy(), parts(data, found)):
        average, columns = macv.ols_average(text, train, groups="id", candidates="nested"), ["x", "z", "size"]
        predictions = [
            average.predict(test),
            average.reweight("regularized").predict(test),
            smf.ols(text, train).fit().predict(test),
            search.fit(train[columns], train["y"], groups=train["id"]).predict(test[columns]),
        ]
        close(losses, [((test["y"] - own) ** 2).sum() / 9 for own in predictions])


def test_weights_factors_and_classifiers_reach_the_rival():
    data = panel("binomial", 60)
    weighted = macv.ols_average("y ~ x + g", data, weights="size", max_terms=1)
    pipeline = make_pipeline(StandardScaler(), LinearRegression())
    found = macv.evaluate(weighted, splits=2, methods=["full", pipeline, LinearRegression(), ("mine", pipeline)])
    assert list(found.test_losses) == ["averaging", "full", "LinearRegression", "LinearRegression (2)", "mine"]
    close(found.test_losses.iloc[:, 1:].std(axis=1), 0)
    logit = macv.glm_average("y ~ x + g", data, family="binomial")
    losses = macv.evaluate(logit, splits=2, methods=["full", LogisticRegression(C=1e12, tol=1e-10)]).test_losses
    close(losses["full"], losses["LogisticRegression"], 1e-6)


def test_the_full_gee_has_the_first_working_correlation():
    data = panel("count")
    result = macv.gee_average("y ~ x + z", "id", data, family="poisson", cov_struct=["exchangeable", "independence"])
    found = macv.evaluate(result, splits=1, methods="full")
    [(train, test)], family = parts(data, found), sm.families.Poisson()
    mean = smf.gee("y ~ x + z", "id", train, family=family, cov_struct=sm.cov_struct.Exchangeable()).fit().predict(test)
    close(found.test_losses["full"], family.deviance(test["y"], mean) / 9, 1e-5)


@every_kind
def test_every_kind_has_the_new_rivals(name):
    assert np.isfinite(macv.evaluate(example(name), splits=1, methods=["regularized", "full"]).test_losses).all().all()


def test_averaging_follows_the_rule_that_was_asked_for():
    data, rules = panel(), ["optimal", "regularized", "equal"]
    optimal = macv.ols_average("y ~ x + z", data)
    for result, rule in (
        (optimal.reweight("equal"), "optimal"),
        (optimal.reweight("regularized"), "regularized"),
        (optimal.reweight("regularized", strength=0), "optimal"),
        (macv.ols_average("y ~ x + z", data, rule="equal"), "equal"),
    ):
        losses = macv.evaluate(result, splits=2, methods=rules).test_losses
        assert [own for own in rules if losses[own].equals(losses["averaging"])] == [rule]
    default = list(macv.evaluate(optimal, splits=1).test_losses)
    assert default == ["averaging", "equal", "cv", "aic", "bic", "smoothed_aic", "smoothed_bic", "mallows"]
    assert list(macv.evaluate(optimal.reweight("regularized"), splits=1).test_losses)[1:] == ["optimal", *default[1:]]


def test_one_seed_gives_one_result():
    result, forest = macv.ols_average("y ~ x + z", panel()), RandomForestRegressor(3)
    first, second = (macv.evaluate(result, splits=2, methods=forest, n_jobs=n).test_losses for n in (1, 2))
    assert first.equals(second) and forest.random_state is None


def test_a_full_model_without_a_fit_is_reported():
    """Under the identity link, the best fit to a small training set often lies at the edge of the mean's range."""
    data = macv.simulate.binary_panel(200, [0, 0.3, 0.3, 0.3], visits=1, seed=0)
    result = macv.glm_average(formula(3), data, family=sm.families.Binomial(sm.families.links.Identity()))
    with pytest.warns(CandidateWarning, match="'full' has no fit in"):
        found = macv.evaluate(result, test_size=170, splits=10, methods=["full"])
    losses = found.test_losses.dropna()
    assert 0 < len(losses) < 10 and "has no fit" in str(found.summary())
    close(found.table.loc["full", "averaging_wins"], (losses["full"] > losses["averaging"]).mean())


def test_an_infinite_loss_is_reported_and_marked():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = macv.simulate.binary_panel(200, [0, 2], visits=1, seed=0)
    with pytest.warns(CandidateWarning, match="'LinearRegression' has an infinite loss"):
        found = macv.evaluate(macv.glm_average("y ~ x1", data, family="binomial"), splits=3, methods=LinearRegression())
    marks = ["infinite" in label.get_text() for label in found.plot().axes[0].get_xticklabels()]
    assert marks == [False, True] and "infinite loss" in " ".join(str(found.summary()).split())
    pyplot.close("all")


def test_the_scale_of_the_weights_does_not_reach_a_penalty():
    data, rival = panel(), TransformedTargetRegressor(Ridge())
    small, large = (
        macv.evaluate(macv.ols_average("y ~ x", data, weights=unit * data["size"]), splits=1, methods=rival).test_losses
        for unit in (1, 1000)
    )
    close(large / 1000, small)


def test_refusals():
    data = panel("count")
    plain, wide = macv.ols_average("y ~ x", data), macv.simulate.gaussian_panel(10, np.ones(16), visits=1, seed=0)
    for result, method, message in (
        (plain, "ridge", "Unknown method"),
        (plain, Ridge, r"write Ridge\(\)"),
        (plain, 3, "a name or a scikit-learn estimator"),
        (plain, ("averaging", Ridge()), "always compared"),
        (plain, LogisticRegression(), "a response of 0 and 1"),
        (macv.ols_average("I(1 * (y > 4)) ~ x", data), LinearSVC(), "needs predict_proba"),
        (plain, KMeans(2), "finds clusters"),
        (plain, LassoCV(cv=1000), "'LassoCV' failed on a split"),
        (macv.ols_average("y ~ 1", data), Ridge(), "no columns"),
        (macv.ols_average("y ~ x", data, weights="size"), KNeighborsRegressor(), "no sample_weight"),
        (macv.ols_average("y ~ x", data, absorb="t"), Ridge(), "absorbed effects"),
        (macv.glm_average("y ~ x", data, family="poisson", exposure="size"), Ridge(), "exposure"),
        (example("correlation"), Ridge(), "no one table"),
        (macv.ols_average(formula(15), wide, candidates="screen"), "full", "no full model"),
    ):
        with pytest.raises(MacvError, match=message), unwarned():
            macv.evaluate(result, splits=1, methods=[method])


def test_a_rival_gets_names_that_any_learner_accepts():
    seen = []

    class Listening(Ridge):
        def fit(self, X, y):
            seen.append(list(X.columns))
            return super().fit(X, y)

    macv.evaluate(
        macv.ols_average("y ~ x * g + I(z ** 2) + I(x < 0)", panel("gaussian", 40)), splits=1, methods=[Listening()]
    )
    assert {"x", "g_T.b", "x_g_T.b", "I_z_2", "I_x_0_T.True"} <= set(seen[0]) and len(set(seen[0])) == len(seen[0])


def test_one_seed_reaches_splitters_and_the_learners_in_a_grid():

    folds, grid = KFold(3, shuffle=True), {"last": [ExtraTreeRegressor(max_depth=k) for k in (2, 3)]}
    search, result = (
        GridSearchCV(Pipeline([("last", Ridge())]), grid, cv=folds),
        macv.ols_average("y ~ x + z", panel("gaussian", 30)),
    )
    first, second = (macv.evaluate(result, splits=3, seed=1, methods=[search]).losses for _ in range(2))
    assert first.equals(second) and folds.random_state is grid["last"][0].random_state is None
