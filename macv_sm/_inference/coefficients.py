"""Averaged coefficients, with their standard errors, tests and intervals."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.encompassing import widest_of
from macv_sm._inference.variance import Variance, variance_of
from macv_sm._support import Array
from macv_sm.exceptions import InputTypeError, UnavailableError


class Estimates(NamedTuple):
    """``columns`` has the estimate, called ``name``, its error, z, the p-value and the two bounds, for each label."""

    labels: list[str] | pd.Index
    name: str
    columns: Array

    def to_frame(self) -> pd.DataFrame:
        headings = [self.name, "std_err", "z", "p_value", "lower", "upper"]
        return pd.DataFrame(self.columns, self.labels.copy(), headings, copy=True)


def wald_columns(values: Array, errors: Array, variance: Variance, alpha: float, curve: Array | None = None) -> Array:
    """An estimate that is fixed at 0 has no test, and only the unconditional variance claims to know it exactly."""
    if variance.kind == "encompassing" or variance.fallback:
        errors = np.where((errors == 0) & (values == 0), np.nan, errors)
    z = np.divide(values, errors, out=np.full(len(errors), np.nan), where=errors > 0)
    if curve is not None:  # the bound nearer to 0 never moves, so that the interval agrees with the test
        curve = np.array([np.where(curve[0] * values > 0, curve[0], 0.0), *curve[1:]])
    bounds = variance.bounds(values, errors, curve, alpha)
    return np.column_stack([values, errors, z, variance.p_values(z), *bounds])


def interval_columns(estimates: pd.DataFrame) -> pd.DataFrame:
    """The last two columns, as 0 and 1 as in statsmodels."""
    return pd.DataFrame(estimates.to_numpy()[:, -2:], estimates.index, pd.Index([0, 1]), copy=True)


def param_names(record: FittedAverage) -> list[str]:
    if record.study.no_params_because:
        raise UnavailableError(f"There are no averaged coefficients: {record.study.no_params_because}.")
    return record.study.param_names


def param_index(record: FittedAverage) -> pd.Index:
    return pd.Index(param_names(record))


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
    companions = record.study.estimator.companions
    return sorted(columns | {extra for places in companions for own, extra in places.items() if own in columns})


def coefficient_estimates(record: FittedAverage, variance: Variance, alpha: float, eform: bool) -> Estimates:
    names, chosen = param_names(record), record.heaviest
    values = record.study.to_params(record.weights[chosen] @ record.fits.coef[chosen])
    errors = np.sqrt(np.abs(np.diag(variance.of_contrasts(param_contrasts(record)))))
    errors[without_own_test(record, variance)] = np.nan
    return as_ratios(record, Estimates(names, "coef", wald_columns(values, errors, variance, alpha)), eform)


def as_ratios(record: FittedAverage, table: Estimates, eform: bool) -> Estimates:
    """If ``eform`` asks for them. The tests stay, and the parameters that are no ratios go."""
    if not isinstance(eform, bool | np.bool_):
        raise InputTypeError(f"`eform` must be True or False, not {eform!r}.")
    if not eform:
        return table
    has_ratio, columns = np.isin(table.labels, record.study.ratios()[1]), table.columns.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        columns[:, [0, 4, 5]] = np.exp(columns[:, [0, 4, 5]])
        columns[:, 1] *= columns[:, 0]
    return Estimates(list(itertools.compress(table.labels, has_ratio)), "coef", columns[has_ratio])


def coefficient_table(record: FittedAverage, alpha: float, eform: bool = False) -> pd.DataFrame:
    param_names(record)  # before any work on a variance
    return coefficient_estimates(record, variance_of(record), alpha, eform).to_frame()
