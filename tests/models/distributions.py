"""Samples for the tobit, zero-inflated, hurdle, beta and conditional logit, and their likelihoods by SciPy."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import macv_sm as macv


def _first(params, data):
    return params[0] + data["x"].to_numpy() * params[1] + data["z"].to_numpy() * params[2]


def _second(params, data):
    return params[3] + data["z"].to_numpy() * params[4]


def tobit(params, data):
    y, law = data["y"].to_numpy(), (_first(params, data), np.exp(params[3]))
    tails = [stats.norm.logcdf(0, *law), stats.norm.logsf(2, *law)]
    return np.select([y == 0, y == 2], tails, stats.norm.logpdf(y, *law))


def beta(params, data):
    mean, precision = special.expit(_first(params, data)), np.exp(_second(params, data))
    return stats.beta.logpdf(data["y"].to_numpy(), mean * precision, (1 - mean) * precision)


def counts(params, data, hurdle):
    y, mean, chance = data["y"].to_numpy(), np.exp(_first(params, data)), special.expit(_second(params, data))
    law = partial(stats.poisson.pmf, mu=mean)
    if len(params) > 5:
        law = partial(stats.nbinom.pmf, n=1 / params[5], p=1 / (1 + params[5] * mean))
    if hurdle:
        return np.log(np.where(y == 0, 1 - chance, chance * law(y) / (1 - law(0))))
    return np.log((y == 0) * chance + (1 - chance) * law(y))


def sets(params, data):
    """By listing every choice of events. A set's likelihood stands in the row of its first event."""
    eta, y, found = data[["x", "z"]].to_numpy() @ params, data["y"].to_numpy(), np.zeros(len(data))
    for name in np.unique(data["id"]):
        rows = np.flatnonzero(data["id"].to_numpy() == name)
        totals = [sum(chosen) for chosen in itertools.combinations(eta[rows], int(y[rows].sum()))]
        found[rows[y[rows].argmax()]] = eta[rows] @ y[rows] - np.logaddexp.reduce(totals)
    return found


def _counts(family, hurdle):
    return partial(macv.zero_inflated_average, zero="z", family=family, hurdle=hurdle), partial(counts, hurdle=hurdle)


MODELS = {
    "tobit": (partial(macv.tobit_average, right=2), tobit),
    "beta": (partial(macv.beta_average, precision="z"), beta),
    "inflated": _counts("poisson", False),
    "inflated nb2": _counts("nb2", False),
    "hurdle": _counts("poisson", True),
    "hurdle nb2": _counts("nb2", True),
    "choices": (partial(macv.conditional_logit_average, groups="id"), sets),
    "sets": (partial(macv.conditional_logit_average, groups="id"), sets),
}


def sample(name, rows=120, seed=0):
    """Each id has four rows and one weight."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((rows, 2)), columns=["x", "z"]).assign(id=np.arange(rows) // 4)
    eta, data["w"] = 0.6 * data["x"] + 0.2 * data["z"], rng.uniform(0.5, 2, rows)[data["id"]]
    if name == "tobit":
        return data.assign(y=np.clip(0.7 + eta + rng.standard_normal(rows), 0, 2))
    if name == "beta":
        return data.assign(y=rng.beta(*special.expit([eta, -eta]) * np.exp(2 + 0.4 * data["z"].to_numpy())))
    if name in ("choices", "sets"):
        events = rng.integers(1, 4 if name == "sets" else 2, rows)[data["id"]]
        return data.assign(y=1 * ((eta + rng.gumbel(size=rows)).groupby(data["id"]).rank(ascending=False) <= events))
    means = np.exp(1.6 + eta) * (rng.gamma(3, 1 / 3, rows) if "nb2" in name else 1)
    return data.assign(y=rng.poisson(means) * (rng.random(rows) > special.expit(0.5 * data["z"] - 0.5)))


def fit(name, data, formula="y ~ x + z", **keywords):
    return MODELS[name][0](formula, data, **keywords)


def by_scipy(name, data, start, weights=None):
    w = np.ones(len(data)) if weights is None else data[weights].to_numpy()

    def loss(params):
        with np.errstate(all="ignore"):
            return np.nan_to_num(-w @ MODELS[name][1](params, data), nan=1e6, posinf=1e6)

    return optimize.minimize(loss, start, jac="3-point", tol=1e-7).x
