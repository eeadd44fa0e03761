import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import minimize

import macv_sm as macv
from tests.helpers import close, panel, reference, refit_without_each


@pytest.mark.parametrize("keywords", [{}, {"candidates": "nested"}, {"engine": "statsmodels"}])
@pytest.mark.parametrize("groups", [None, "id"])
def test_leave_out_equals_weighted_refits(groups, keywords):
    data = panel(subjects=12, balanced=False)
    result = macv.ols_average("y ~ x + g", data, groups=groups, weights="size", **keywords)
    for label, row in result.candidates.iterrows():
        expected = refit_without_each(
            data,
            groups,
            lambda train, test, row=row: smf.wls(row.formula, train, weights=train["size"]).fit().predict(test),
        )
        close(result.cv_predictions[label], expected)
        fit = smf.wls(row.formula, data, weights=data["size"]).fit()
        close([row.cv, row.aic, row.bic], [data["size"] @ (data["y"] - expected) ** 2, fit.aic, fit.bic])


def test_jackknife_weights_match_quadprog_with_raw_polynomials(wages):
    def raw(name, degree):
        return " + ".join([name, *(f"I({name} ** {power})" for power in range(2, degree + 1))])

    stored = reference("quadprog")
    sides = stored["side"].str.replace(r"poly\((\w+), (\d)\)", lambda found: raw(found[1], int(found[2])), regex=True)
    result = macv.ols_average("lwage ~ educ", wages, candidates=list(sides))
    close(result.candidates["cv"], stored["cv"])
    close(result.weights, stored["weight"])
    close(result.criterion, stored["criterion"][0])


def test_information_rules(wages):
    result = macv.ols_average("lwage ~ educ + exper + numdep + west", wages, candidates="nested")
    fits = [smf.ols(formula, wages).fit() for formula in result.candidates["formula"]]
    for name in ("aic", "bic"):
        values = np.array([getattr(fit, name) for fit in fits])
        shares = np.exp((values.min() - values) / 2)
        close(result.reweight(f"smoothed_{name}").weights, shares / shares.sum())
        close(result.reweight(name).weights, values == values.min())
    residuals, widths = np.array([fit.resid for fit in fits]), np.arange(1, 6)

    def mallows(weights):
        return np.sum((weights @ residuals) ** 2) + 2 * fits[-1].scale * widths @ weights

    found = minimize(
        mallows,
        np.full(5, 0.2),
        bounds=[(0, 1)] * 5,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-13,
    )
    close(result.reweight("mallows").weights, found.x, 1e-4)
    assert mallows(result.reweight("mallows").weights.to_numpy()) <= found.fun + 1e-8


def test_basis_size_is_an_axis(wages):
    result = macv.ols_average("lwage ~ educ + cr(exper, df=[3, 5], constraints='center')", wages, keep="educ")
    assert len(result.weights) == 3 and len(result.importance) == 2
    for label, formula in result.candidates["formula"].items():
        close(result.predict_candidates(wages.head(7))[label], smf.ols(formula, wages).fit().predict(wages.head(7)))
    sides = macv.candidate_set("y ~ bs(x, df=[4, 6]) * g").index
    assert len(sides) == 8 and not any("df=4" in side and "df=6" in side for side in sides)


def test_a_tall_design_with_a_column_that_most_stretches_lack():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40_000, 3)), columns=["y", "x", "w"]).eval("late = 1 * (index > 39_990)")
    result = macv.ols_average("y ~ x + late + I(2 * x)", data, weights=np.exp(data["w"]), keep="x + late")
    expected = smf.wls("y ~ x + late", data, weights=np.exp(data["w"])).fit()
    close(result.params[expected.params.index], expected.params, 1e-11)
    assert "collinear" in result.diagnostics.excluded.item()
