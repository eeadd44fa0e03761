"""Samples of categories, and their fits by statsmodels and SciPy alone."""

from functools import partial

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import macv_sm as macv
from tests.helpers import panel, unwarned

DISTRIBUTIONS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
MODELS = {
    **{link: partial(macv.ordinal_average, link=link) for link in DISTRIBUTIONS},
    "multinomial": macv.multinomial_average,
}
every_model = pytest.mark.parametrize("model", MODELS)
both_families = pytest.mark.parametrize("model", ["logit", "multinomial"])


def graded(subjects=40, levels=3, seed=0, balanced=True):
    """The columns of ``panel``, with y in equal classes from 0."""
    data = panel("gaussian", subjects, seed, balanced)
    return data.assign(y=pd.qcut(data["y"], levels, labels=False))


def alone(model, side, data, **keywords):
    return MODELS[model](f"y ~ {side}", data, candidates=[side], **keywords)


class Reference:
    """statsmodels' maximum, in our parameters. ``x`` has the intercept first, and ``y`` counts from 0."""

    def __init__(self, model, y, x):
        self.model, self.count = model, int(y.max()) + 1
        centre, scale = np.append(0, x[:, 1:].mean(axis=0)), np.append(1, x[:, 1:].std(axis=0))
        z = (x - centre) / scale
        with unwarned():
            if model == "multinomial":
                fit = sm.MNLogit(y, z).fit(disp=False, tol=1e-12, maxiter=100)
                slopes = fit.params.T / scale
                slopes[:, 0] -= slopes @ centre
                self.params = slopes.ravel()
            else:
                ordered = OrderedModel(y, z[:, 1:], distr=DISTRIBUTIONS[model])
                fit = ordered.fit(ordered.fit(method="bfgs", disp=False).params, method="newton", disp=False)
                slopes = fit.params[: x.shape[1] - 1] / scale[1:]
                self.params = np.append(
                    slopes, ordered.transform_threshold_params(fit.params)[1:-1] + slopes @ centre[1:]
                )
        self.aic, self.bic = fit.aic, fit.bic

    def predict(self, x, params=None):
        params = self.params if params is None else params
        if self.model == "multinomial":
            odds = np.exp(np.column_stack([np.zeros(len(x)), x @ params.reshape(self.count - 1, -1).T]))
            return odds / odds.sum(axis=1, keepdims=True)
        slopes, cuts = np.split(params, [x.shape[1] - 1])
        return np.diff(DISTRIBUTIONS[self.model].cdf(cuts - (x[:, 1:] @ slopes)[:, None]), prepend=0, append=1)


def arrays(side, data):
    return data["y"].to_numpy(int), np.asarray(patsy.dmatrix(side, data))


def separates(is_ordered, y, x):
    """By HiGHS: whether some direction harms no row and helps one."""
    count, x = y.max() + 1, np.linalg.qr(x)[0]
    if is_ordered:
        cuts = np.eye(count)[:, :-1]
        upper, lower = np.hstack([-x[:, 1:], cuts[y]]), np.hstack([x[:, 1:], -cuts[y - 1]])
        gains = np.vstack([upper[y < count - 1], lower[y > 0]])
    else:
        corners = np.eye(count)[:, 1:]
        gains = np.array([np.kron(corners[own] - other, row) for own, row in zip(y, x) for other in corners])
    return -optimize.linprog(-gains.sum(axis=0), A_ub=-gains, b_ub=np.zeros(len(gains)), bounds=(-1, 1)).fun > 1e-6
