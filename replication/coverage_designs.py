"""The designs of the coverage study. Each has a known mean, so that every reported quantity has a true value."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import macv_sm as macv
from benchmarks.timing import formula, lattice

_INTERCEPT, _RHO, _SIDE = 0.3, 0.4, 12
# Within a cluster, of the covariates and of the normal variable behind the response.
_X_SHARED, _ERROR_SHARED = 0.5, 0.3


def terms(count: int) -> list[str]:
    return [f"x{k + 1}" for k in range(count)]


def points(count: int) -> pd.DataFrame:
    """For each covariate, the point where it is 1 and the others are 0."""
    return pd.DataFrame(np.eye(count), columns=terms(count))


@dataclass(frozen=True)
class Design:
    """``units`` of ``size`` rows each. ``q`` asks for a quantile, and the ``family`` 'spatial' for a lag model."""

    family: str
    units: int
    size: int = 1
    is_gee: bool = False
    q: float | None = None

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta) if self.family == "binomial" else np.exp(eta) if self.family == "poisson" else eta

    def sample(self, rng: np.random.Generator, beta: np.ndarray, correlation: float) -> pd.DataFrame:
        unit, count = np.repeat(np.arange(self.units), self.size), len(beta)

        def normals(shared: float, columns: int) -> np.ndarray:
            of_units, of_rows = rng.normal(size=(self.units, columns)), rng.normal(size=(len(unit), columns))
            return np.sqrt(shared) * of_units[unit] + np.sqrt(1 - shared) * of_rows

        x = normals(_X_SHARED, count) @ np.linalg.cholesky(correlation + (1 - correlation) * np.eye(count)).T
        mean, error = self.mean(_INTERCEPT + x @ beta), normals(_ERROR_SHARED, 1)[:, 0]
        if self.family == "binomial":
            y = 1.0 * (special.ndtr(error) < mean)
        elif self.family == "poisson":
            y = stats.poisson.ppf(special.ndtr(error), mean)
        elif self.family == "spatial":
            y = _multiplier() @ (mean + error)
        else:
            spread = np.exp(x.sum(axis=1) / np.sqrt(4 * count * (1 + (count - 1) * correlation)))
            y = mean + (error if self.q is None else spread * (error - special.ndtri(self.q)))
        return pd.DataFrame({"unit": unit, "y": y, **dict(zip(terms(count), x.T))})

    def average(self, data: pd.DataFrame) -> macv.ModelAverage:
        text, groups = formula(data.shape[1] - 2), "unit" if self.size > 1 else None
        if self.family == "spatial":
            return macv.sar_average(text, data, _neighbours(), n_jobs=1)
        if self.is_gee:
            return macv.gee_average(text, "unit", data, family=self.family, n_jobs=1)
        if self.q is not None:
            return macv.quantreg_average(text, data, q=self.q, groups=groups, n_jobs=1)
        if self.family == "gaussian":
            return macv.ols_average(text, data, groups=groups, n_jobs=1)
        return macv.glm_average(text, data, family=self.family, groups=groups, n_jobs=1)

    def for_points(self, count: int) -> dict[str, np.ndarray]:
        """On a map each point is a new unit with one neighbour."""
        return {"w": np.eye(count, self.units)} if self.family == "spatial" else {}

    def true_means(self, data: pd.DataFrame, beta: np.ndarray) -> np.ndarray:
        lag = _RHO * data["y"].to_numpy()[: len(beta)] if self.family == "spatial" else 0.0
        return self.mean(_INTERCEPT + beta) + lag

    def true_effects(self, data: pd.DataFrame, beta: np.ndarray) -> np.ndarray:
        """The mean slopes over the sample's rows."""
        mean = self.mean(_INTERCEPT + data[terms(len(beta))].to_numpy() @ beta)
        return beta * np.mean({"binomial": mean * (1 - mean), "poisson": mean}.get(self.family, 1.0))


@cache
def _neighbours() -> object:
    return lattice(_SIDE, _SIDE)


@cache
def _multiplier() -> np.ndarray:
    links = lattice(_SIDE, _SIDE).toarray()
    return np.linalg.inv(np.eye(len(links)) - _RHO * links / links.sum(axis=1, keepdims=True))


DESIGNS = {
    "Least squares": Design("gaussian", 100),
    "Logit": Design("binomial", 200),
    "Poisson": Design("poisson", 100),
    "Binary GEE": Design("binomial", 60, 4, is_gee=True),
    "Poisson GEE": Design("poisson", 60, 4, is_gee=True),
    "Median": Design("gaussian", 200, q=0.5),
    "Spatial lag": Design("spatial", _SIDE**2),
    "Least squares, 8 clusters": Design("gaussian", 8, 25),
    "Logit, 8 clusters": Design("binomial", 8, 25),
    "Poisson, 8 clusters": Design("poisson", 8, 25),
    "Binary GEE, 8 clusters": Design("binomial", 8, 25, is_gee=True),
    "Median, 8 clusters": Design("gaussian", 8, 25, q=0.5),
}
