"""Each family's fit of one formula, from the design that statsmodels builds and without our solvers.

Each returns the coefficients and the inverse link, after checking whatever is not a coefficient.
"""

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from scipy import optimize, special, stats

from tests.helpers import adjusted_squares, close, highs_quantile, ring
from tests.models.categories import Reference
from tests.models.distributions import sets


def zscore(values):
    return (values - values.mean()) / values.std()


def capped(values):
    return np.minimum(values, 1)


FUNCTIONS = {"np": np, "pd": pd, "zscore": zscore, "capped": capped}
SCOPE = patsy.EvalEnvironment([FUNCTIONS])


def _scaled(model):
    """An orthonormal design, as statsmodels' iterations stop early on a badly scaled one, and the way back."""
    q, r = np.linalg.qr(model.exog)
    return q, lambda params: np.linalg.solve(r, params)


def _identity(eta):
    return eta


def least_squares(model, data, result):
    return np.asarray(model.fit(method="qr").params), _identity


def poisson(model, data, result):
    q, back = _scaled(model)
    return back(sm.GLM(model.endog, q, sm.families.Poisson()).fit(tol=1e-13).params), np.exp


def gee(model, data, result):
    q, back = _scaled(model)
    fit = sm.GEE(model.endog, q, data["id"].to_numpy(), cov_struct=sm.cov_struct.Exchangeable())
    return back(fit.fit(ctol=1e-11, maxiter=2000).params), _identity


def quantile(model, data, result):
    """Ties leave the coefficients open, so ours stand if they reach the least objective."""
    ours = result.params[model.exog_names].to_numpy()
    residual = model.endog - model.exog @ ours
    close(residual @ (0.3 - (residual <= 0)), highs_quantile(_scaled(model)[0], model.endog, 0.3)[1], 1e-6)
    return ours, _identity


def spatial_lag(model, data, result):
    """At our rho, which the tests of the spatial family compare with spreg's."""
    places = data["place"].to_numpy()
    w = ring(len(model.data.frame))[np.ix_(places, places)]
    lag = w @ model.endog / np.maximum(w.sum(axis=1), 1)
    q, back = _scaled(model)
    return back(q.T @ (model.endog - result.params["rho"] * lag)), lambda eta: eta + result.params["rho"] * lag


def variance(model, data, result):
    squares, (q, back) = np.asarray(adjusted_squares(model)), _scaled(model)
    found = optimize.minimize(
        lambda b: np.sum(q @ b + squares * np.exp(-q @ b)),
        q.T @ np.full(len(q), np.log(squares.mean())),
        jac=lambda b: q.T @ (1 - squares * np.exp(-q @ b)),
        hess=lambda b: (q.T * (squares * np.exp(-q @ b))) @ q,
        method="trust-exact",
        options={"gtol": 1e-10},
    )
    return back(found.x), np.exp


def correlation(model, data, result):
    fit = model.fit(method="qr")
    by_subject = pd.Series(np.asarray(fit.resid) / np.sqrt(fit.scale)).groupby(data["id"].to_numpy())
    products = (by_subject.sum() ** 2 - by_subject.apply(lambda z: z @ z)).sum() / 2
    pairs = (by_subject.size() * (by_subject.size() - 1)).sum() / 2
    close(result.candidate_params.loc["exchangeable"], products / pairs, 1e-7)
    return None, None


def _categories(name, model, result):
    y, x = (model.endog * 7 // 1 % 3).astype(int), _scaled(model)[0]
    x = np.column_stack([np.ones(len(x)), x[:, 1:]])  # the first column was constant already
    close(result.fittedvalues, (fit := Reference(name, y, x)).predict(x), 1e-6)
    ours = (
        result.params_by_level.loc[model.exog_names].T
        if name == "multinomial"
        else result.params[[*model.exog_names[1:], "0/1", "1/2"]]
    )
    close(result.fittedvalues, fit.predict(model.exog, np.ravel(ours)), 1e-6)
    return None, None


def ordinal(model, data, result):
    return _categories("logit", model, result)


def multinomial(model, data, result):
    return _categories("multinomial", model, result)


def cox(model, data, result):
    size = np.abs(model.exog).max(axis=0)[1:]
    fit = sm.PHReg(model.endog, model.exog[:, 1:] / size, data["t"].to_numpy() > 0, ties="efron").fit()
    close(result.params[model.exog_names[1:]] * size, fit.params, 1e-5 * np.abs(fit.params).max())
    return None, None


def _is_stationary(model, result, log_likelihood, constant=None):
    """``log_likelihood`` takes the linear predictor and any constant. Its slopes on an orthonormal design are 0."""
    slopes = result.params.reindex(model.exog_names, fill_value=0.0).to_numpy()
    q, value = _scaled(model)[0], result.params[constant] if constant else 0.0
    moves = [(1e-5 * column, 0.0) for column in q.T / np.abs(q).max(axis=0)[:, None]] + [(0.0, 1e-5)]
    for move, change in moves:
        above, below = (log_likelihood(model.exog @ slopes + by * move, value + by * change) for by in (1, -1))
        close((above - below).sum() / 2e-5, 0, 1e-3)
    return None, None


def tobit(model, data, result):
    def log_likelihood(eta, log_scale):
        law = stats.norm(eta, np.exp(log_scale))
        return np.where(model.endog <= 4, law.logcdf(4), law.logpdf(model.endog))

    return _is_stationary(model, result, log_likelihood, "log_scale")


def beta(model, data, result):
    def log_likelihood(eta, log_precision):
        return stats.beta.logpdf(
            (model.endog + 1) / (model.endog + 5), *special.expit([eta, -eta]) * np.exp(log_precision)
        )

    return _is_stationary(model, result, log_likelihood, "precision:Intercept")


def zero_inflated(model, data, result):
    y = model.endog**2 // 2 * (data["t"].to_numpy() > 0)

    def log_likelihood(eta, log_odds):
        return np.log(np.exp(log_odds) * (y == 0) + stats.poisson.pmf(y, np.exp(eta))) - np.logaddexp(0, log_odds)

    return _is_stationary(model, result, log_likelihood, "zero:Intercept")


def conditional(model, data, result):
    def log_likelihood(eta, constant):
        return sets(
            np.array([1, 0]),
            pd.DataFrame({"x": eta, "z": 0, "y": model.endog * 7 // 1 % 2, "id": data["id"].to_numpy()}),
        )

    return _is_stationary(model, result, log_likelihood)


def mixed(model, data, result):
    """Generalised least squares at the estimated variances."""
    between, within = result.variance_components**2
    ids, (q, r) = data["id"].to_numpy(), np.linalg.qr(model.exog)
    fit = sm.GLS(model.endog, q, between * np.equal.outer(ids, ids) + within * np.eye(len(ids))).fit()
    return np.linalg.solve(r, fit.params), lambda eta: eta
