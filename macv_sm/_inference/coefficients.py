"""Averaged coefficients, with their standard errors, tests and intervals."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from macv_sm._core.capabilities import HasPowers, HasRanges, PredictsParameters
from macv_sm._core.scales import Scale
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.encompassing import widest_of
from macv_sm._inference.variance import Variance, variance_of
from macv_sm._inference.wald import Estimates, Inference
from macv_sm._support import Array
from macv_sm.exceptions import InputTypeError, UnavailableError


def param_names(record: FittedAverage) -> list[str]:
    if record.study.no_params_because:
        raise UnavailableError(f"There are no averaged coefficients: {record.study.no_params_because}.")
    return record.study.param_names


def param_index(record: FittedAverage) -> pd.Index:
    return pd.Index(param_names(record))


def params(record: FittedAverage) -> pd.Series:
    names, values = param_index(record), record.study.to_params(record.average.mean_coef)
    values[record.study.infinite_params(record.matrix.scored, record.weights)] = np.nan
    return pd.Series(values, names, name="coef")


def candidate_params(record: FittedAverage) -> pd.DataFrame:
    return pd.DataFrame(record.study.to_params(record.fits.coef), record.label_index(), param_index(record), copy=True)


def param_contrasts(record: FittedAverage) -> Array:
    """Return the matrix whose rows give the user's coefficients in terms of the full design's."""
    return record.study.to_params(np.eye(record.fits.coef.shape[1])).T


def cov_params(record: FittedAverage) -> pd.DataFrame:
    names, variance = param_index(record), variance_of(record)
    return pd.DataFrame(variance.covariance(param_contrasts(record), variance.coef), names, names.copy())


def untested(record: FittedAverage, variance: Variance) -> list[int]:
    """The columns that estimate nothing alone: those of rival bases, and any that the encompassing model lacks."""
    if not variance.is_of_full or variance.withheld:
        return []
    columns = {column for listed in widest_of(record).rivals.values() for column in listed}
    columns |= set(range(record.study.estimator.rows.x.shape[1])) - set(variance.anchors[0].candidate.columns)
    companions = record.study.estimator.companions
    return sorted(columns | {extra for places in companions for column, extra in places.items() if column in columns})


def without_own_test(record: FittedAverage, variance: Variance) -> list[int]:
    """The columns that estimate nothing alone because of how terms are coded. The study explains any others."""
    return [column for column in untested(record, variance) if column not in variance.absent]


def scale_of(record: FittedAverage, variance: Variance, matrix: Array | None) -> Scale:
    """Return the scale on which an interval is built, for each row of ``matrix @ params``, or else for each parameter.

    A row that is a single parameter gets that parameter's widest range over the variants of the encompassing model.
    """
    (low, high), power = np.full((2, len(variance.coef)), np.nan), np.zeros(len(variance.coef))
    estimator = record.study.estimator.consistent
    for anchor in variance.anchors if variance.is_of_full and not variance.withheld else ():
        for place, ends in estimator.ranges(anchor.candidate).items() if isinstance(estimator, HasRanges) else ():
            low[place], high[place] = np.fmin(low[place], ends[0]), np.fmax(high[place], ends[1])
        for place, exponent in estimator.powers(anchor.candidate).items() if isinstance(estimator, HasPowers) else ():
            power[place] = exponent
    places = np.arange(len(record.study.param_names)) if matrix is None else matrix.argmax(axis=1)
    is_bounded = ~np.isnan(low[places])
    if matrix is not None:
        is_bounded &= (np.count_nonzero(matrix, axis=1) == 1) & (matrix.max(axis=1) == 1)
    low, high = np.where(is_bounded, low[places], -np.inf), np.where(is_bounded, high[places], np.inf)
    return Scale(low, high, power=power[places] * is_bounded)


def of_constraints(record: FittedAverage, variance: Variance, matrix: Array) -> Inference:
    """Return the estimate, error and test of each row of ``matrix @ params``."""
    return variance.of_contrasts(matrix @ param_contrasts(record), scale_of(record, variance, matrix))


def of_coefficients(record: FittedAverage, variance: Variance) -> Inference:
    scale = scale_of(record, variance, None)
    if isinstance(record.study.estimator, PredictsParameters):
        found = variance.inference(variance.of_parameters(), scale)
    else:
        found = variance.of_contrasts(param_contrasts(record), scale)
    values = params(record).to_numpy()
    found = replace(found, values=values, errors=np.where(np.isnan(values), np.nan, found.errors))
    return found.without_errors(untested(record, variance))


def coefficient_estimates(record: FittedAverage, variance: Variance, alpha: float, eform: bool) -> Estimates:
    return as_ratios(record, of_coefficients(record, variance).table(param_names(record), "coef", alpha), eform)


def as_ratios(record: FittedAverage, table: Estimates, eform: bool) -> Estimates:
    """Return the table with exponentiated estimates and bounds, if ``eform`` asks for them.

    The tests stay as they are, and the parameters that are no ratios are left out.
    """
    if not isinstance(eform, bool | np.bool_):
        raise InputTypeError(f"`eform` must be True or False, not {eform!r}.")
    if not eform:
        return table
    record.text.require_ratios()
    has_ratio = np.isin(table.labels, record.text.ratio_params)
    return Estimates(
        list(itertools.compress(table.labels, has_ratio)), "coef", table.exponentiated().columns[has_ratio]
    )


def coefficient_table(record: FittedAverage, alpha: float, eform: bool = False) -> Estimates:
    param_names(record)  # before any work on a variance
    return coefficient_estimates(record, variance_of(record), alpha, eform)
