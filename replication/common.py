"""Seeded replications in parallel, and the cells of their tables."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import macv_sm as macv

RIVALS = {"averaging": "Averaging", "equal": "Equal", "cv": "CV", "qic_modified": "Modified QIC", "qic": "QIC"}
RIVALS |= {"regularized": "Regularised"}
RIVALS |= {"aic": "AIC", "bic": "BIC", "smoothed_aic": "Smoothed AIC", "smoothed_bic": "Smoothed BIC"}


def _quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", macv.exceptions.MacvWarning)
        return function(*arguments)


def replicate(function: Callable[..., Any], times: int, stream: list[int], *arguments: Any) -> list[Any]:
    """``function(rng, *arguments)``; replication k draws from the seed ``[*stream, k]``."""
    tasks = (delayed(_quietly)(function, np.random.default_rng([*stream, k]), *arguments) for k in range(times))
    return Parallel(-1 if times > 20 else 1)(tasks)


def under(result: macv.ModelAverage, method: str) -> macv.ModelAverage:
    return result if method == "averaging" else result.reweight(method)


def with_error(values: Any, digits: int = 3) -> str:
    """A mean, and its Monte Carlo standard error."""
    return f"{np.mean(values):.{digits}f} ({np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f})"


def method_cells(losses: pd.DataFrame, digits: int = 3) -> dict[str, str]:
    """A cell per method, with the least mean in bold."""
    best = losses.mean().idxmin()
    cells = {method: with_error(losses[method], digits) for method in losses}
    return {RIVALS[method]: f"**{cell}**" if method == best else cell for method, cell in cells.items()}
