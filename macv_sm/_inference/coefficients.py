"""Averaged coefficients, and Burnham and Anderson's unconditional variance."""

import numpy as np
import pandas as pd

from macv_sm._checks import in_range
from macv_sm._fitted.record import FittedAverage, once_per_record
from macv_sm._support import Array
from macv_sm.exceptions import UnavailableError


def wald_table(estimates: pd.Series, errors: Array, alpha: float) -> pd.DataFrame:
    """Estimates with normal tests and intervals. An estimate fixed at 0 has no test."""
    from scipy.special import ndtr, ndtri

    z = np.divide(estimates.to_numpy(), errors, out=np.full(len(errors), np.nan), where=errors > 0)
    half = ndtri(1 - in_range(alpha, "alpha") / 2) * errors
    columns = {estimates.name: estimates, "std_err": errors, "z": z, "p_value": 2 * ndtr(-np.abs(z))}
    return pd.DataFrame({**columns, "lower": estimates - half, "upper": estimates + half})


def interval_columns(estimates: pd.DataFrame) -> pd.DataFrame:
    """The bounds in a ``wald_table``, in columns 0 and 1 as in statsmodels."""
    return estimates[["lower", "upper"]].set_axis([0, 1], axis=1)


def param_index(record: FittedAverage) -> pd.Index:
    if record.study.no_params_because:
        raise UnavailableError(f"There are no averaged coefficients: {record.study.no_params_because}.")
    return pd.Index(record.study.param_names)


def params(record: FittedAverage) -> pd.Series:
    names, chosen = param_index(record), record.heaviest
    return pd.Series(record.study.to_params(record.weights[chosen] @ record.fits.coef[chosen]), names, name="coef")


def candidate_params(record: FittedAverage) -> pd.DataFrame:
    return pd.DataFrame(record.study.to_params(record.fits.coef), record.label_index(), param_index(record), copy=True)


def candidate_covariance(record: FittedAverage, position: int) -> Array:
    with np.errstate(all="ignore"):
        return record.study.estimator.covariance(record.candidates[position], record.fits.coef[position])


@once_per_record
def _covariance(record: FittedAverage) -> Array:
    chosen = record.heaviest
    weights, coef = record.weights[chosen], record.fits.coef[chosen]
    spread = coef - weights @ coef
    total = (spread.T * weights) @ spread
    for position, weight in zip(chosen, weights):
        total += weight * candidate_covariance(record, position)
    return record.study.to_params_covariance(total)


def cov_params(record: FittedAverage) -> pd.DataFrame:
    names = param_index(record)
    return pd.DataFrame(_covariance(record), names, names.copy(), copy=True)


def coefficient_table(record: FittedAverage, alpha: float) -> pd.DataFrame:
    return wald_table(params(record), np.sqrt(np.abs(np.diag(_covariance(record)))), alpha)
