"""One small average of every kind, with rows that it can predict."""

import functools

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import macv_sm as macv
from tests.helpers import panel, ring

_MAKERS = {
    "gee": (
        "count",
        lambda data: macv.gee_average(
            "y ~ bs(x, df=3) + g", "id", data, time="t", family=sm.families.NegativeBinomial(alpha=0.1), exposure="size"
        ),
    ),
    "gee_unstructured": (
        "gaussian",
        lambda data: macv.gee_average("y ~ x", "id", data, time="t", cov_struct=sm.cov_struct.Unstructured()),
    ),
    "glm": (
        "binomial",
        lambda data: macv.glm_average("y ~ g + ps(x, df=5)", data, family="binomial", penalties=[1, 100]),
    ),
    "ols": (
        "gaussian",
        lambda data: macv.ols_average(
            "y ~ cr(x, df=[3, 4], constraints='center') + C(g, Sum) * z", data, weights="size", cv=5
        ),
    ),
    "search": (
        "gaussian",
        lambda data: macv.ols_average("y ~ x + np.log(size) + g + z", data, candidates="search").reweight(
            "smoothed_aic"
        ),
    ),
    "quantile": ("gaussian", lambda data: macv.quantreg_average("y ~ x + g", data, q=0.3, groups="id")),
    "smoothed": ("gaussian", lambda data: macv.quantreg_average("y ~ x + g", data, cv="seal")),
    "spatial": (
        "gaussian",
        lambda data: macv.sar_average("y ~ x + g", data, {"ring": ring(len(data)), "none": None}, ids=data.index),
    ),
    "variance": ("gamma", lambda data: macv.variance_average("y ~ x", "x + g", data, groups="id", loss="gaussian")),
    "correlation": ("gaussian", lambda data: macv.correlation_average("y ~ x", "id", data, time="t")),
    "models": (
        "binomial",
        lambda data: macv.average([smf.logit("y ~ x", data), smf.logit("y ~ x + g", data)], groups="id"),
    ),
}
NAMES = list(_MAKERS)
every_kind = pytest.mark.parametrize("name", NAMES)


def rows_for(name):
    return (
        None if name == "correlation" else panel(_MAKERS[name][0]).sample(frac=1, random_state=np.random.RandomState(0))
    )


@functools.cache
def example(name):
    data = rows_for(name)
    return _MAKERS[name][1](panel() if data is None else data)
