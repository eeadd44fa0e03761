"""Averaged coefficients, with their standard errors, tests and intervals."""

import numpy as np
import pandas as pd

from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.encompassing import widest_of
from macv_sm._inference.variance import Variance, variance_of
from macv_sm._support import Array
from macv_sm.exceptions import InputTypeError, UnavailableError


def wald_table(estimates: pd.Series, errors: Array, variance: Variance, alpha: float) -> pd.DataFrame:
    """Estimates with tests and intervals. One that is fixed at 0 has no test, and only the old variance claims to
    know it exactly."""
    values = estimates.to_numpy()
    if variance.kind == "encompassing" or variance.fallback:
        errors = np.where((errors == 0) & (values == 0), np.nan, errors)
    z = np.divide(values, errors, out=np.full(len(errors), np.nan), where=errors > 0)
    half = variance.critical(alpha) * errors
    columns = np.column_stack([values, errors, z, variance.p_values(z), values - half, values + half])
    return pd.DataFrame(columns, estimates.index, [estimates.name, "std_err", "z", "p_value", "lower", "upper"])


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


def param_contrasts(record: FittedAverage) -> Array:
    """Each of the user's coefficients in terms of the bank's."""
    return record.study.to_params(np.eye(record.fits.coef.shape[1])).T


def cov_params(record: FittedAverage) -> pd.DataFrame:
    names = param_index(record)
    return pd.DataFrame(variance_of(record).of_contrasts(param_contrasts(record)), names, names.copy())


def without_own_test(record: FittedAverage, variance: Variance) -> list[int]:
    """The columns that estimate nothing alone: those of rival bases, and any that the encompassing model lacks."""
    if variance.kind == "unconditional" and not variance.fallback:
        return []
    columns = {column for listed in widest_of(record).rivals.values() for column in listed}
    if not variance.fallback:
        columns |= set(range(record.study.estimator.rows.x.shape[1])) - set(variance.anchors[0].candidate.columns)
    return sorted(columns)


def coefficient_table(
    record: FittedAverage, alpha: float, eform: bool = False, variance: Variance | None = None
) -> pd.DataFrame:
    """By the record's own variance, unless another is given."""
    if not isinstance(eform, bool | np.bool_):
        raise InputTypeError(f"`eform` must be True or False, not {eform!r}.")
    estimates, variance = params(record), variance or variance_of(record)
    errors = np.sqrt(np.abs(np.diag(variance.of_contrasts(param_contrasts(record)))))
    errors[without_own_test(record, variance)] = np.nan
    table = wald_table(estimates, errors, variance, alpha)
    if not eform:
        return table
    table = table[table.index.isin(record.study.ratios()[1])]
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = {name: np.exp(table[name]) for name in ("coef", "lower", "upper")}
        return table.assign(**ratios, std_err=ratios["coef"] * table["std_err"])
