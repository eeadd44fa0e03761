"""Samples with a treatment or instruments, and the leave-out estimators by brute force."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import macv_sm as macv
from tests.helpers import refit_without_each

SMOKING = "sex + age + smokeintensity + wt71"
SCHOOLING = "lwage ~ 1 + age + black + smsa + [educ ~ nearc2 + nearc4 + momdad14]"


def confounded(rows=120, size=4, seed=0):
    """The effect of d is 0.5, and that of the 0/1 treatment `arm` is 1. The errors of d and y share a part."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((rows, 6)), columns=["x1", "x2", "x3", "z1", "z2", "z3"])
    data = data.assign(id=np.arange(rows) // size, t=np.arange(rows) % size, w=rng.uniform(0.5, 2, rows))
    data = data.assign(g=rng.choice(["a", "b", "c"], rows), arm=1 * (data["x1"] + 2 * rng.logistic(size=rows) > 0))
    shared = rng.standard_normal(rows) + rng.standard_normal(rows // size)[data["id"]]
    data["d"] = data["x1"] + data["z1"] + 0.6 * data["z2"] + 0.5 * shared + 0.5 * rng.standard_normal(rows)
    return data.assign(y=0.5 * data["d"] + data["arm"] + data["x1"] - data["x2"] + 0.5 * shared)


def left_out(formula, data, unit=None, weights=None):
    """The leave-out predictions of least squares."""

    def fit(train, test):
        return smf.wls(formula, train, weights=train[weights] if weights else 1.0).fit().predict(test)

    return refit_without_each(data, unit, fit)


def smokers():
    return macv.datasets.load("smoking").iloc[:240]


def nuisances_by_refits(data):
    """Each smoker's leave-out propensity, and the mean outcomes of the two arms, without that smoker."""
    x, d, y = sm.add_constant(data[SMOKING.split(" + ")].to_numpy(float)), data["qsmk"].to_numpy(), data["wt82_71"]
    found = []
    for row in range(len(data)):
        others = np.arange(len(data)) != row
        means = [
            x[row] @ np.linalg.lstsq(x[rows], y[rows], rcond=None)[0] for rows in (others & (d == 0), others & (d == 1))
        ]
        found.append([sm.Logit(d[others], x[others]).fit(disp=0, tol=1e-12).predict(x[row])[0], *means])
    return np.transpose(found)
