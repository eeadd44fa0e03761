"""The designs of the coverage study. Each has a known mean, so that every reported quantity has a true value."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import macv_sm as macv
from benchmarks.timing import formula, lattice

TERMS = ["x1", "x2", "x3"]
POINT = pd.DataFrame({"x1": [1.0], "x2": [0.0], "x3": [0.0]})
_INTERCEPT, _RHO, _SIDE = 0.3, 0.4, 12
# Within a cluster, of the covariates and of the normal variable behind the response.
_X_SHARED, _ERROR_SHARED = 0.5, 0.3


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
        unit = np.repeat(np.arange(self.units), self.size)

        def normals(shared: float, columns: int) -> np.ndarray:
            of_units, of_rows = rng.normal(size=(self.units, columns)), rng.normal(size=(len(unit), columns))
            return np.sqrt(shared) * of_units[unit] + np.sqrt(1 - shared) * of_rows

        x = normals(_X_SHARED, 3) @ np.linalg.cholesky(correlation + (1 - correlation) * np.eye(3)).T
        mean, error = self.mean(_INTERCEPT + x @ beta), normals(_ERROR_SHARED, 1)[:, 0]
        if self.family == "binomial":
            y = 1.0 * (special.ndtr(error) < mean)
        elif self.family == "poisson":
            y = stats.poisson.ppf(special.ndtr(error), mean)
        elif self.family == "spatial":
            y = _multiplier() @ (mean + error)
        else:
            y = mean + (error if self.q is None else np.exp(x[:, 0] / 2) * (error - special.ndtri(self.q)))
        return pd.DataFrame({"unit": unit, "y": y, **dict(zip(TERMS, x.T))})

    def average(self, data: pd.DataFrame) -> macv.ModelAverage:
        groups = "unit" if self.size > 1 else None
        if self.family == "spatial":
            return macv.sar_average(formula(3), data, _neighbours(), n_jobs=1)
        if self.is_gee:
            return macv.gee_average(formula(3), "unit", data, family=self.family, n_jobs=1)
        if self.q is not None:
            return macv.quantreg_average(formula(3), data, q=self.q, groups=groups, n_jobs=1)
        if self.family == "gaussian":
            return macv.ols_average(formula(3), data, groups=groups, n_jobs=1)
        return macv.glm_average(formula(3), data, family=self.family, groups=groups, n_jobs=1)

    @property
    def for_point(self) -> dict[str, np.ndarray]:
        """On a map the point is a new unit with one neighbour, the first."""
        return {"w": np.eye(1, self.units)} if self.family == "spatial" else {}

    def true_mean(self, data: pd.DataFrame, beta: np.ndarray) -> float:
        lag = _RHO * data["y"].iloc[0] if self.family == "spatial" else 0.0
        return float(self.mean(_INTERCEPT + POINT.to_numpy() @ beta)[0] + lag)

    def true_effects(self, data: pd.DataFrame, beta: np.ndarray) -> np.ndarray:
        """The mean slopes over the sample's rows."""
        mean = self.mean(_INTERCEPT + data[TERMS].to_numpy() @ beta)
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
