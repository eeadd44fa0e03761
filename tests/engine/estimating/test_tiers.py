"""Newton's step, SEAL and refits: which pair gets which, at any width, and whatever a fit starts from."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import macv_sm as macv
from macv_sm._engine.estimating import derivatives
from macv_sm._engine.estimating.deletion import STEP_TOLERANCE
from macv_sm._families.estimator import FamilyEstimator
from macv_sm._results.model_average import record_of
from tests.helpers import close, panel, refit_without_each, trial


def test_every_pair_is_in_one_tier():
    guarded, plain, exact = (trial("respiratory", **more) for more in ({}, {"guard": False}, {"cv": "exact"}))
    tiers, pairs = guarded.diagnostics.tiers, 64 * 111
    assert list(tiers.index) == ["newton", "seal", "exact"] and tiers.sum() == pairs and tiers.all()
    assert tiers["exact"] == len(guarded.diagnostics.refitted)
    assert f"{tiers['newton']:,} newton" in str(guarded.diagnostics)
    assert plain.diagnostics.tiers.tolist() == [0, pairs, 0]
    assert exact.diagnostics.tiers.tolist() == [0, 0, pairs]
    assert not trial("respiratory", cv=5).diagnostics.tiers.any()
    assert guarded.criterion == pytest.approx(exact.criterion, rel=1e-4)


def test_newton_serves_a_large_sample_but_not_its_outlier():
    data = panel("count", 700)
    data.loc[5, ["x", "y"]] = 6.0, 150
    result = macv.glm_average("y ~ x + z", data, family="poisson", groups="id", candidates=["x + z"])
    assert result.diagnostics.tiers["newton"] > 350 and result.diagnostics.refitted["unit"].tolist() == [1]
    x = sm.add_constant(data[["x", "z"]])
    for unit in (0, 1, 2):
        is_out = data["id"] == unit
        expected = sm.GLM(data["y"][~is_out], x[~is_out], sm.families.Poisson()).fit(tol=1e-12).predict(x[is_out])
        close(result.cv_predictions.iloc[:, 0][is_out], expected, 1e-3 * data["y"].std())


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("structure", [None, "exchangeable"])
def test_the_guard_refits_the_units_at_which_seal_is_off(structure, seed):
    """The samples are so small that the cubic term matters, though few units have a leverage that forces a refit."""
    rng, count = np.random.default_rng(seed), 30
    data = pd.DataFrame({"x": rng.uniform(-1, 1, count), "id": np.arange(count) // (2 if structure else 1)})
    data["y"] = rng.poisson(np.exp((data["x"] + rng.normal(size=count)[data["id"]]) / 2))
    if structure:
        average = partial(macv.gee_average, "y ~ x", "id", data, cov_struct=structure)
    else:
        average = partial(macv.glm_average, "y ~ x", data)
    guarded, plain, exact = (
        average(family="poisson", keep="x", **how).cv_predictions for how in ({}, {"guard": False}, {"cv": "exact"})
    )
    promised = 1e-3 * data["y"].std(ddof=0)
    close(guarded, exact, promised)
    assert np.abs(plain - exact).max(axis=None) > promised


@pytest.mark.parametrize("seed", range(4))
def test_the_jackknife_refits_the_units_at_which_seal_is_off(seed):
    rng, count = np.random.default_rng(seed), 20
    data = pd.DataFrame({"x": rng.uniform(-1, 1, count), "id": range(count)})
    data["y"] = rng.poisson(np.exp(data["x"] + rng.normal(size=count)))
    record = record_of(macv.glm_average("y ~ x", data, family="poisson", keep="x"))
    [candidate], [coef], estimator = record.candidates, record.fits.coef, record.study.estimator
    without = coef + estimator.deletion_steps(candidate, coef, exact=False).values
    expected = refit_without_each(data, "id", lambda a, b: smf.poisson("y ~ x", a).fit(disp=False).predict(b))
    close(np.exp((without * estimator.rows.x).sum(axis=1)), expected, STEP_TOLERANCE * data["y"].std(ddof=0))


def test_newtons_step_is_that_of_statsmodels_influence():
    data = panel("binomial", 5000)
    result = macv.glm_average("y ~ x", data, family="binomial", candidates=["x"])
    fit = sm.GLM(data["y"], x := sm.add_constant(data[["x"]]), sm.families.Binomial()).fit(tol=1e-13)
    leverage = fit.get_hat_matrix_diag()
    eta = x @ fit.params - fit.resid_working * leverage / (1 - leverage)
    assert result.diagnostics.tiers["newton"] == len(data)
    close(result.cv_predictions["x"], 1 / (1 + np.exp(-eta)), 1e-9)


def test_more_than_256_columns_need_few_refits():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": np.arange(5200) % 260, "x": rng.standard_normal(5200)})
    data["y"] = rng.poisson(20 * np.exp(0.1 * data["x"]))
    result = macv.glm_average("y ~ x + C(site)", data, family="poisson", candidates=["x + C(site)"])
    assert result.diagnostics.refitted_share < 0.01
    x = np.column_stack([data["x"], np.eye(260)[data["site"]]])
    worst = np.argmax(np.abs(result.cv_predictions.iloc[:, 0] - result.fittedvalues))
    fit = sm.GLM(np.delete(data["y"], worst), np.delete(x, worst, 0), sm.families.Poisson()).fit()
    close(result.cv_predictions.iloc[worst, 0], fit.predict(x[[worst]])[0], 1e-3 * data["y"].std())


@pytest.mark.parametrize(
    ("kind", "keywords"),
    [
        ("binomial", {"family": "binomial", "cov_struct": ["independence", "exchangeable", "ar1", "stationary"]}),
        ("gamma", {"family": sm.families.Gamma(sm.families.links.Log()), "cov_struct": "unstructured"}),
    ],
)
def test_seal_is_the_same_without_its_tensor(kind, keywords, monkeypatch):
    data = panel(kind, 70, balanced=kind == "gamma")

    def predictions():
        return macv.gee_average("y ~ x + z", "id", data, time="t", guard=False, n_jobs=1, **keywords).cv_predictions

    with_tensor, passes = predictions(), []
    by_passes = derivatives._by_passes
    monkeypatch.setattr(derivatives, "_by_passes", lambda *given: passes.append(1) or by_passes(*given))
    monkeypatch.setattr(derivatives, "LARGEST_TENSOR", 0)
    close(predictions(), with_tensor, 1e-9)
    assert passes


def test_units_with_more_rows_than_columns():
    data = macv.simulate.count_panel(40, [1, 0.3], 0.1, visits=25, seed=0)
    result = macv.glm_average("y ~ x1", data, family="poisson", groups="subject", candidates=["x1"])
    expected = refit_without_each(
        data,
        "subject",
        lambda train, test: sm.GLM.from_formula("y ~ x1", train, family=sm.families.Poisson()).fit().predict(test),
    )
    assert result.diagnostics.tiers["newton"] > 0
    close(result.cv_predictions["x1"], expected, 1e-3 * data["y"].std())


@pytest.mark.parametrize("keywords", [{}, {"cv": 4}, {"candidates": "search"}])
def test_starts_from_other_fits_change_nothing(keywords, monkeypatch):
    def figures(n_jobs):
        result = trial("epilepsy", n_jobs=n_jobs, **keywords)
        losses = macv.evaluate(result, splits=2, n_jobs=n_jobs).losses
        return np.concatenate([[result.criterion], result.bootstrap(3, n_jobs=n_jobs).bse, np.ravel(losses)])

    warm = figures(1)
    np.testing.assert_array_equal(figures(2), warm)
    monkeypatch.setattr(FamilyEstimator, "starting_from", lambda self, *_: self)
    np.testing.assert_allclose(figures(1), warm, rtol=1e-5)
