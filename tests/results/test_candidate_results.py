"""A candidate's statsmodels results pickle and predict from a table, under either formula engine."""

import pickle

import numpy as np
import pytest
import statsmodels.formula

import macv_sm as macv
from tests.helpers import close, panel
from tests.models.categories import graded

TEXT = "y ~ g + np.exp(x) + z"
AVERAGES = {
    "least squares": (macv.ols_average, panel("gaussian", 30), {}),
    "logit": (macv.glm_average, panel("binomial", 40), {"family": "binomial"}),
    "GEE": (macv.gee_average, panel("count", 30), {"family": "poisson", "groups": "id", "cov_struct": "ar1"}),
    "median": (macv.quantreg_average, panel("gaussian", 30), {}),
    "ordinal": (macv.ordinal_average, graded(), {}),
    "weighted ordinal": (macv.ordinal_average, graded(), {"weights": "size"}),
    "multinomial": (macv.multinomial_average, graded(), {}),
    "weighted multinomial": (macv.multinomial_average, graded(), {"weights": "size"}),
}


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize("name", AVERAGES)
def test_it_predicts_before_and_after_pickling(name, engine, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    function, data, keywords = AVERAGES[name]
    result = function(TEXT, data=data, candidates=[TEXT], **keywords)
    candidate = result.candidate(result.weights.index[0])
    for one in (candidate, pickle.loads(pickle.dumps(candidate))):
        close(one.predict(data[:5]), np.asarray(result.predict(data[:5])), 1e-5)
