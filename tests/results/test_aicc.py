"""AICc, against statsmodels' formula with R's count of the parameters."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.tools.eval_measures import aicc

import macv_sm as macv
from tests.helpers import close, panel, reference, ring
from tests.models.categories import graded

SIDE, GAMMA = "y ~ x + g", sm.families.Gamma(sm.families.links.Log())
# The average, the number of parameters of its last candidate, and how many of those are a scale.
CASES = {
    "least squares": (lambda: macv.ols_average(SIDE, panel()), 5, 1),
    "absorbed": (lambda: macv.ols_average(SIDE, panel(), absorb="id"), 34, 1),
    "Poisson": (lambda: macv.glm_average(SIDE, panel("count"), family="poisson"), 4, 0),
    "nb2": (lambda: macv.glm_average(SIDE, panel("count"), family="nb2"), 5, 0),
    "Gaussian GLM": (lambda: macv.glm_average(SIDE, panel(), weights="size"), 5, 1),
    "quantile": (lambda: macv.quantreg_average(SIDE, panel()), 4, 0),
    "spatial": (lambda: macv.sar_average(SIDE, panel(), ring(120)), 6, 1),
    "ordinal": (lambda: macv.ordinal_average(SIDE, graded(30)), 5, 0),
    "multinomial": (lambda: macv.multinomial_average(SIDE, graded(30)), 8, 0),
    "own OLS": (lambda: macv.average([smf.ols("y ~ x", panel()), smf.ols(SIDE, panel())]), 5, 1),
    "own GLM": (lambda: macv.average([smf.glm(SIDE, panel("gamma"), family=GAMMA)]), 5, 1),
    "own logit": (lambda: macv.average([smf.logit(SIDE, panel("binomial"))]), 4, 0),
}


@pytest.mark.parametrize("name", CASES)
def test_aicc_and_its_rules(name):
    make, count, scales = CASES[name]
    table = (result := make()).candidates
    log_likelihood = count - scales - table["aic"].iloc[-1] / 2
    close(table["aicc"].iloc[-1], aicc(log_likelihood, 120, count) - 2 * scales)
    shares = np.exp((table["aicc"].min() - table["aicc"]) / 2)
    close(result.reweight("smoothed_aicc").weights, shares / shares.sum())
    assert result.reweight("aicc").weights.idxmax() == table["aicc"].idxmin()
    assert table.columns.drop("qaicc", errors="ignore")[-1] == "aicc"


@pytest.mark.parametrize("name", ["Gamma", "InverseGaussian", "Gaussian"])
def test_a_glm_with_a_scale_has_the_aicc_of_r_where_that_is_at_the_maximum(name):
    wages, formula = macv.datasets.load("wages"), "wage ~ educ + tenure + numdep"
    family = getattr(sm.families, name)(sm.families.links.Log())
    table = macv.glm_average(formula, wages, family=family, candidates="nested").candidates
    excess = reference("aicc").query("family == @name")["aicc"].to_numpy() - table["aicc"] - 2  # R counts the scale
    if name == "Gamma":  # R takes the mean deviance for the scale, which is only near the maximum
        assert excess.between(0.1, 1).all()
    else:
        close(excess, 0, 1e-6)


def test_too_few_rows_give_no_weight():
    result = macv.ols_average("y ~ x + size + t", panel().head(6), rule="smoothed_aicc")
    is_too_wide = result.candidates["n_params"] == 4
    assert np.isposinf(result.candidates["aicc"][is_too_wide]).all() and result.weights[is_too_wide].sum() == 0


def test_evaluate_takes_it_on_request():
    result = macv.ols_average(SIDE, panel())
    assert "aicc" not in macv.evaluate(result, splits=1).losses
    assert np.isfinite(macv.evaluate(result, splits=1, methods=["smoothed_aicc"]).losses).all(axis=None)
