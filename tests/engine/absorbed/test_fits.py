"""Absorbed effects against pyfixest, and against statsmodels with dummies."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize
from scipy.linalg import orth

import macv_sm as macv
from macv_sm._engine.absorbed import projection
from macv_sm._families import absorbed
from macv_sm._results.model_average import record_of
from tests.helpers import close, reference, unwarned
from tests.panels import FAMILIES, WithDummies, firms

pytestmark = pytest.mark.filterwarnings("ignore::macv_sm.exceptions.DataWarning")
BOTH = ["x", "z"]


@pytest.fixture(autouse=True)
def _uncorrected(monkeypatch):
    """The fits of maximum likelihood, which choose the weights. test_short_panels.py checks their corrections."""
    monkeypatch.setattr(absorbed, "corrections_for", lambda *arguments: ())


def one_fit(data, kind, absorb, **keywords):
    keywords = {"weights": "w", "offset": "shift", **keywords}
    return macv.glm_average("y ~ x + z", data, family=FAMILIES[kind], absorb=absorb, keep=BOTH, **keywords)


def test_airfare_figures():
    data, keywords = macv.datasets.load("airfare"), {"groups": "route", "absorb": ["route", "year"]}
    terms = ["concen", "np.log(passen)"]
    linear = macv.ols_average("np.log(fare) ~ concen + np.log(passen)", data, keep=terms, **keywords)
    close([*linear.params, *linear.bse, linear.criterion], [0.150038, -0.369584, 0.034703, 0.025125, 22.489694], 1e-6)
    keywords |= {"family": "poisson", "keep": ["np.log(fare)", "concen"]}
    exact, guarded = (
        macv.glm_average("passen ~ np.log(fare) + concen", data, cv=cv, **keywords) for cv in ("exact", "seal")
    )
    close([*exact.params, *exact.bse], [-0.865817, -0.128948, 0.037066, 0.054903], 1e-6)
    close(exact.criterion, 19921.912, 1e-3)
    close(guarded.cv_predictions, exact.cv_predictions, 1e-3 * data["passen"].std())


@pytest.mark.parametrize("row", list(reference("pyfixest").itertuples()), ids=lambda row: f"{row.kind}-{row.Index}")
def test_slopes_and_clustered_errors_are_pyfixests(row):
    keywords = {"weights": None if pd.isna(row.weights) else "w", "offset": None, "cov_type": "unconditional"}
    result = one_fit(firms(row.kind, 90, seed=3), row.kind, row.factors.split(" + "), cluster="firm", cv=3, **keywords)
    close(result.params, [row.x, row.z], 1e-6)
    assert result.nobs == row.rows
    if "state" not in row.factors:  # there pyfixest counts one effect too many in each state
        np.testing.assert_allclose(result.bse, [row.x_error, row.z_error], rtol=1e-5)


DESIGNS = {
    "nested": (["firm"], "firm"),
    "nested and crossed": (["firm", "year"], "firm"),
    "three factors by row": (["year", "firm", "market"], None),
    "groups across both": (["firm", "year"], "batch"),
    "two nested": (["firm", "state:era", "market"], "state"),
    "the smaller nested": (["firm", "year"], "year"),
    "a redundant factor": (["state", "firm"], "firm"),
}
CASES = [(kind, design) for kind in ("gaussian", "poisson", "logit") for design in DESIGNS]
CASES += [(kind, design) for kind in list(FAMILIES)[3:] for design in ("nested and crossed", "groups across both")]


@pytest.mark.parametrize(("kind", "design"), CASES)
def test_leave_out_and_jackknife_are_refits_with_dummies(kind, design):
    absorb, groups = DESIGNS[design]
    data = firms(kind, *((12, 18) if kind in ("logit", "probit") else ()))
    exact, guarded = (one_fit(data, kind, absorb, groups=groups, cv=cv) for cv in ("exact", "seal"))
    used = data.loc[exact.fittedvalues.index]
    dummies = WithDummies(used, absorb, FAMILIES[kind])
    predictions, errors = dummies.leave_out(np.arange(len(used)) if groups is None else used[groups].to_numpy())
    scored, spread = ~used.index.isin(exact.diagnostics.rows_unscored), used["y"].std()
    assert scored.mean() > 0.7 and exact.cv_predictions.notna().iloc[:, 0].tolist() == scored.tolist()
    close(exact.params, dummies.params[:2], 1e-7)
    close(exact.cv_predictions.iloc[scored, 0], predictions[scored], (1e-10 if kind == "gaussian" else 2e-6) * spread)
    close(guarded.cv_predictions.iloc[scored, 0], predictions[scored], 1e-3 * spread)
    np.testing.assert_allclose(exact.bse, errors, rtol=1e-5)
    np.testing.assert_allclose(guarded.bse, errors, rtol=1e-2)


@pytest.mark.parametrize("kind", ["poisson", "logit", "gamma_log"])
@pytest.mark.parametrize("groups", ["firm", None])
def test_a_larger_panel_is_within_the_guard(kind, groups):
    data = firms(kind, count=250)
    exact, guarded = (one_fit(data, kind, ["firm", "year"], groups=groups, cv=cv) for cv in ("exact", "seal"))
    close(guarded.cv_predictions.dropna(), exact.cv_predictions.dropna(), 1e-3 * data["y"].std())
    assert guarded.diagnostics.refitted_share < 0.6  # or it would test only the refits


@pytest.mark.parametrize("groups", ["firm", None])
def test_every_candidate_is_that_of_dummies(groups):
    data = firms()
    absorbed = macv.ols_average("y ~ x + z + market", data, absorb="year", groups=groups, weights="w")
    plain = macv.ols_average("y ~ x + z + market + C(year)", data, keep="C(year)", groups=groups, weights="w")
    columns = ["weight", "cv", "ssr", "aic", "bic", "mallows"]
    close(absorbed.candidates[columns], plain.candidates[columns], 1e-7)
    close(absorbed.to_frame(), plain.to_frame().loc[absorbed.params.index], 1e-7)
    close(absorbed.reweight("mallows").weights, plain.reweight("mallows").weights, 1e-6)
    assert "Intercept" not in absorbed.params and absorbed.weights.index[0] == "1"


def test_two_large_factors_use_sparse_means(monkeypatch):
    monkeypatch.setattr(projection, "_KEPT_MEANS", 0)
    data = firms(count=150, years=5)
    result = one_fit(data, "gaussian", ["firm", "batch"])
    dummies, rows = WithDummies(used := data.loc[result.fittedvalues.index], ["firm", "batch"], FAMILIES["gaussian"]), 9
    close(result.params, dummies.params[:2])
    expected = [dummies.without(np.arange(len(used)) == row)[1][0] for row in range(rows)]
    close(result.cv_predictions.iloc[:rows, 0], expected)


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_folds_and_evaluate_score_the_within_loss(kind):
    data = firms(kind)
    splits = [(np.flatnonzero(data["state"] != state), np.flatnonzero(data["state"] == state)) for state in range(5)]
    result = one_fit(data, kind, ["firm", "year"], groups="firm", cv=splits)
    dummies = WithDummies(data, ["firm", "year"], FAMILIES[kind])
    close(result.cv_predictions.iloc[:, 0], dummies.leave_out(data["state"].to_numpy())[0], 1e-6)
    comparison = macv.evaluate(result, splits=1, test_size=4)
    held = data["firm"].isin(comparison.test_units[0]).to_numpy()
    loss = FAMILIES[kind].deviance(data["y"][held], dummies.without(held)[1], data["w"][held])
    close(comparison.test_losses["averaging"], [loss / 4], 1e-6)
    assert "within losses" in " ".join(str(comparison.summary()).split())


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_a_forecast_takes_its_effects_from_earlier_rows(kind):
    data = firms(kind).query("firm != 4 or year > 2003").reset_index(drop=True)
    data["y"] += 1
    result = one_fit(data, kind, "firm", groups="firm", time="year", cv=macv.RollingOrigin(3))
    dummies, found = WithDummies(data, ["firm"], FAMILIES[kind]), result.cv_predictions.iloc[:, 0]
    for year in (2003, 2004, 2005):
        train = (data["year"] < year).to_numpy()
        held = ((data["year"] == year) & data["firm"].isin(data["firm"][train])).to_numpy()
        close(found[held], dummies.without(held, train)[1], 1e-6)
    assert list(result.diagnostics.rows_unscored) == [data.query("firm == 4").index[0]]


@pytest.mark.parametrize("kind", ["poisson", "gamma_log", "gaussian"])
def test_predictions_effects_and_criteria_are_those_of_dummies(kind):
    data = firms(kind).assign(firm=lambda frame: "f" + frame["firm"].astype(str))
    result = one_fit(data, kind, ["firm", "year"], groups="firm")
    with unwarned():
        model = smf.glm(
            "y ~ 0 + C(firm) + C(year) + x + z",
            data,
            family=FAMILIES[kind],
            offset=data["shift"],
            var_weights=data["w"],
        )
        expected = model.fit(tol=1e-13)
    new = data.sample(9, random_state=0).assign(x=0.5, year=2003)
    close(result.predict(new), expected.predict(new, offset=new["shift"]), 1e-6)
    close(result.fixed_effects["firm"], expected.params.filter(like="firm"), 1e-6)
    close(result.fixed_effects["year"], [0, *expected.params.filter(like="year")], 1e-6)
    assert list(result.fixed_effects["firm"].index) == sorted(set(data["firm"]))
    dummies = macv.average([model], cv=[(np.arange(1, len(data)), [0])])
    close(result.candidates[["aic", "bic"]], dummies.candidates[["aic", "bic"]], 1e-5)
    single = result.candidate("x + z")
    close([*single.params, *single.bse], [*result.params, *result.get_robustcov_results("unconditional").bse], 1e-7)
    slope = expected.params["x"] * (1 if kind == "gaussian" else np.average(expected.mu, weights=data["w"]))
    close(result.get_margeff().summary_frame().loc["x"].iloc[0], slope, 1e-6)


def test_binomial_trials_and_exposure():
    data = firms("poisson").assign(misses=lambda frame: np.arange(len(frame)) % 5 + 1)
    result = macv.glm_average("y + misses ~ x", data, family="binomial", absorb="firm", keep="x")
    expected = smf.glm("y + misses ~ x + C(firm)", data, family=sm.families.Binomial()).fit()
    close([result.params["x"], result.candidates["aic"].iloc[0]], [expected.params["x"], expected.aic], 1e-6)
    result = macv.glm_average("y ~ x", data, family="poisson", absorb="firm", exposure="w", keep="x")
    expected = smf.glm("y ~ x + C(firm)", data, family=sm.families.Poisson(), exposure=data["w"]).fit()
    close(result.predict(data.assign(w=2.0)), expected.predict(data, exposure=np.full(len(data), 2.0)), 1e-6)


def test_nb2_shares_the_cox_and_reid_alpha_of_the_model_with_dummies():
    data = firms("negative_binomial", years=12)
    result = macv.glm_average("y ~ x + z", data, family="nb2", absorb="firm", groups="firm")
    alpha = result.candidates["alpha"].iloc[0]
    expected = smf.glm("y ~ x + z + C(firm)", data, family=sm.families.NegativeBinomial(alpha=alpha)).fit(tol=1e-13)
    x, mean = expected.model.exog, expected.mu

    def adjusted(alpha):
        information = (x.T * (mean / (1 + alpha * mean))) @ x
        return (
            sm.families.NegativeBinomial(alpha=alpha).loglike(data["y"], mean) - np.linalg.slogdet(information)[1] / 2
        )

    best = optimize.minimize_scalar(lambda alpha: -adjusted(alpha), bounds=(0.1, 2), options={"xatol": 1e-9})
    close(result.candidates["alpha"], [best.x] * 4, 1e-6)
    close(result.candidate_params.loc["x + z"], expected.params[BOTH], 1e-6)
    close(result.candidates.loc["x + z", "aic"], expected.aic + 2, 1e-5)


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_other_clusters_and_a_column_that_one_firm_carries(kind):
    data = firms(kind, count=18)
    dummies = WithDummies(data, ["firm", "year"], FAMILIES[kind])
    result = one_fit(data, kind, ["firm", "year"], cv="exact").get_robustcov_results(cluster="state")
    np.testing.assert_allclose(result.bse, dummies.leave_out(data["state"].to_numpy())[1], rtol=1e-5)
    data["z"] = 1.0 * ((data["firm"] == 2) & (data["year"] > 2002))
    result = one_fit(data, kind, ["firm", "year"], groups="firm", cv="exact")
    assert list(result.diagnostics.units_unscored) == [2] and np.isnan(result.bse["z"])
    errors = WithDummies(data, ["firm", "year"], FAMILIES[kind]).leave_out(data["firm"].to_numpy())[1]
    np.testing.assert_allclose(result.bse["x"], errors[0], rtol=1e-5)


def test_a_bootstrap_draw_is_the_fit_to_its_copies():
    data = firms("poisson", count=40)
    result = one_fit(data, "poisson", ["firm", "year"], groups="firm")
    np.testing.assert_allclose(result.bootstrap(150).bse, result.bse, rtol=0.25)


def test_prediction_intervals_cover_new_rows_of_known_levels():
    rng = np.random.default_rng(0)
    effect, firm = 3 * rng.normal(size=600), np.repeat(np.arange(600), 3)
    data = pd.DataFrame({"firm": firm, "x": rng.normal(size=1800)})
    data["y"] = effect[firm] + data["x"] + rng.normal(size=1800)
    new = data.iloc[::3]
    result = macv.ols_average("y ~ x", data.drop(new.index), absorb="firm", groups="firm")
    interval = result.prediction_interval(new, 0.1)
    # A level's effect from one row and not two makes it cautious: sqrt(2 / 1.5) times as wide.
    assert 0.89 < new["y"].between(interval["lower"], interval["upper"]).mean() < 0.975


@pytest.mark.parametrize("kernel", ["auto", "portable", "numpy"])
@pytest.mark.parametrize("groups", ["pair", None])
def test_three_ways_of_effects_against_refits_with_dummies(groups, kernel, monkeypatch):
    monkeypatch.setenv("MACV_KERNEL", kernel)
    rng, (i, j, t) = np.random.default_rng(0), np.indices((18, 18, 3)).reshape(3, -1)
    data = pd.DataFrame({"source": 3 * i + t, "target": 3 * j + t, "pair": 18 * i + j, "x": rng.normal(size=len(t))})
    data["y"] = rng.poisson(np.exp(3 + np.sin(i) + np.cos(j) + 0.3 * data["x"]) * rng.gamma(6, 1 / 6, len(t))) + 1
    data = data[(i + 2 * j + t) % 11 > 0].reset_index(drop=True)
    average = partial(macv.glm_average, "y ~ x", data, family="poisson", absorb=["source", "target", "pair"], keep="x")
    guarded, exact = (average(groups=groups, cv=cv) for cv in ("seal", "exact"))
    assert record_of(guarded).study.estimator.effects.projection.has_small_levels
    assert 0 < guarded.diagnostics.refitted_share < 1
    close(guarded.cv_predictions, exact.cv_predictions, 1e-3 * data["y"].std())
    np.testing.assert_allclose(guarded.bse, exact.bse, rtol=2e-3)
    columns = pd.get_dummies(data.drop(columns="y"), columns=["source", "target", "pair"]).to_numpy(dtype=float)
    is_out = (data["pair"] if groups else data.index.to_series()).to_numpy() == 40
    columns = columns @ orth(columns[~is_out].T)  # which gives them full rank
    fit = sm.GLM(data["y"][~is_out], columns[~is_out], sm.families.Poisson()).fit(tol=1e-12)
    expected = fit.predict(columns[is_out])
    expected *= data["y"][is_out].sum() / expected.sum() if groups else 1.0  # a pair fits its own effect
    close(exact.cv_predictions[is_out].iloc[:, 0], expected, 1e-6)
