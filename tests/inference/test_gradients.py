"""Errors from an estimator's own gradient equal those from differences of its predictions."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm

import macv_sm as macv
from macv_sm._core.capabilities import HasGradients
from macv_sm._core.estimator import Estimator
from macv_sm._inference import means
from macv_sm._inference.margins import margeff
from macv_sm._inference.margins.variables import Variable
from macv_sm._results.model_average import record_of
from tests.helpers import panel
from tests.models.categories import graded

TEXT = "y ~ x * g + z"
AVERAGES = {
    "least squares": lambda: macv.ols_average(TEXT, panel("gamma", 40).eval("y = y + 20"), weights="size"),
    "median": lambda: macv.quantreg_average(TEXT, panel("gamma", 40).eval("y = y + 20")),
    "probit": lambda: macv.glm_average(
        TEXT, panel("binomial", 60), family=sm.families.Binomial(sm.families.links.Probit())
    ),
    "GEE": lambda: macv.gee_average(TEXT, "id", panel("count", 40), family="poisson", exposure="size"),
    "ordinal": lambda: macv.ordinal_average(TEXT, graded(), link=["logit", "cloglog"]),
    "multinomial": lambda: macv.multinomial_average(TEXT, graded(), cov_type="unconditional"),
}


def errors(result):
    record, halves = record_of(result), np.arange(result.nobs) % 2
    requests = [{}, {"method": "eyex"}, {"method": "eydx", "by": halves}, {"at": "mean", "by": halves}]
    found = [result.get_margeff(**request).summary_frame().to_numpy().ravel() for request in requests]
    along = partial(means.partial_means, record, Variable(record.study.explanatory_design(), "x"), [0.5])
    [(_, curve)] = along(means.groups_of(record.study, halves, 2), np.zeros(0, dtype=int), True)
    return np.concatenate([*found, curve.ravel()])


@pytest.mark.parametrize("name", AVERAGES)
def test_margins_and_bands(name, monkeypatch):
    result = AVERAGES[name]()
    assert isinstance(record_of(result).study.estimator, HasGradients)
    found = errors(result)
    for module in (means, margeff):
        monkeypatch.setattr(module, "HasGradients", type(None))
    np.testing.assert_allclose(found, errors(result), rtol=1e-4, atol=1e-7)


def test_no_estimator_inherits_the_gradient_of_other_predictions():
    def below(kind):
        return [kind, *(inner for direct in kind.__subclasses__() for inner in below(direct))]

    for kind in (kind for kind in below(Estimator) if getattr(kind, "gradient", None) is not None):
        predicts, differentiates = (
            next(k for k in kind.__mro__ if name in vars(k)) for name in ("predict", "gradient")
        )
        assert differentiates.predict is predicts.predict is kind.predict, kind
