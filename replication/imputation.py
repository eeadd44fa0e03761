"""Pooled averages against those of the complete rows, when a covariate is missing at random given the response."""

import inspect
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.imputation.mice import MICEData

import macv_sm as macv
from replication.common import replicate

SLOPES = pd.Series({"x1": 0.6, "x2": 0.15, "x3": 0.0})
_ROWS, _IMPUTATIONS, _MISSING = 300, 10, 0.3
_AVERAGES = {"Least squares": macv.ols_average, "Ordinal": macv.ordinal_average}


def _sample(rng: np.random.Generator, name: str, strength: int) -> pd.DataFrame:
    """The log odds that x1 is missing rise by ``strength`` with each standard deviation of the response."""
    x = np.sqrt(0.3) * rng.normal(size=(_ROWS, 1)) + np.sqrt(0.7) * rng.normal(size=(_ROWS, len(SLOPES)))
    y = x @ SLOPES.to_numpy() + rng.normal(size=_ROWS)
    if name == "Ordinal":
        y = np.searchsorted([-1.5, -0.5, 0.5, 1.5], x @ SLOPES.to_numpy() + rng.logistic(size=_ROWS)).astype(float)
    reluctance = strength * (y - y.mean()) / y.std() + special.logit(rng.random(_ROWS))
    data = pd.DataFrame(x, columns=SLOPES.index).assign(y=y)
    return data.assign(x1=data["x1"].mask(reluctance > np.quantile(reluctance, 1 - _MISSING)))


def _by_matching(data: pd.DataFrame, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
    if "rng" in inspect.signature(MICEData).parameters:
        imputer = MICEData(data, k_pmm=5, rng=rng)
    else:
        np.random.seed(rng.integers(2**32))  # noqa: NPY002  (before statsmodels 0.15 it has no other source)
        imputer = MICEData(data, k_pmm=5)
    return (imputer.next_sample().copy() for _ in range(_IMPUTATIONS))


def _by_regression(data: pd.DataFrame, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
    """Draws from the posterior of a normal regression of x1 on the other columns."""
    others, is_seen = data.assign(x1=1.0).to_numpy(), data["x1"].notna().to_numpy()
    coef, (squares,), rank, _ = np.linalg.lstsq(others[is_seen], data["x1"][is_seen], rcond=None)
    root = np.linalg.cholesky(np.linalg.inv(others[is_seen].T @ others[is_seen]))
    for sigma in np.sqrt(squares / rng.chisquare(is_seen.sum() - rank, _IMPUTATIONS)):
        drawn = others @ (coef + sigma * root @ rng.normal(size=rank)) + sigma * rng.normal(size=len(data))
        yield data.assign(x1=data["x1"].where(is_seen, drawn))


def _one(rng: np.random.Generator, name: str, strength: int) -> np.ndarray:
    """By method: each slope's error, and whether its interval covers."""
    data, formula, average = _sample(rng, name, strength), "y ~ x1 + x2 + x3", _AVERAGES[name]
    results: list = [
        macv.pool(average(formula, table, n_jobs=1) for table in imputer(data, rng))
        for imputer in (_by_matching, _by_regression)
    ]
    tables = [result.to_frame().loc[SLOPES.index] for result in (*results, average(formula, data, n_jobs=1))]
    return np.array([[own["coef"] - SLOPES, SLOPES.between(own["lower"], own["upper"])] for own in tables], dtype=float)


def coverage(replications: int = 1000) -> pd.DataFrame:
    rows = []
    for number, (name, strength) in enumerate(itertools.product(_AVERAGES, (1, 2))):
        errors, covered = np.mean(replicate(_one, replications, [19, number], name, strength), axis=0).transpose(
            1, 2, 0
        )
        for k, (term, slope) in enumerate(SLOPES.items()):
            cells = [f"{100 * share:.1f} ({bias:+.3f})" for share, bias in zip(covered[k], errors[k])]
            rows.append([*(["", ""] if k else [name, strength]), f"{term} = {slope:g}", *cells])
    methods = ["Pooled, `MICEData`", "Pooled, normal regression", "Complete rows"]
    return pd.DataFrame(rows, columns=["Model", "Strength", "Slope", *methods])
