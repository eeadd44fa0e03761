"""A record's predictions, for its own rows or for new ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from macv_sm._core.estimator import Estimator
from macv_sm._fitted.record import FittedAverage
from macv_sm._support import Array
from macv_sm._types import PerRow, Table
from macv_sm._weights.log_score import LogScore, log_mixture
from macv_sm.exceptions import InputError, InputTypeError


class Target(NamedTuple):
    """The estimator to predict with, its rows' labels, and their order if they are the sample's."""

    estimator: Estimator
    labels: pd.Index
    order: Array | None

    def arranged(self, values: Array) -> Array:
        """Return the values with their last axis in the caller's row order."""
        return values if self.order is None else values[..., self.order]


def aimed(
    record: FittedAverage, keywords: Mapping[str, Any], with_errors: bool
) -> tuple[FittedAverage, dict[str, Any]]:
    """Return the record that predicts what some of the ``keywords`` ask for, such as given times, and the rest."""
    names = record.study.target_keywords
    others = {name: value for name, value in keywords.items() if name not in names}
    study = record.study.aimed(with_errors, **{name: keywords[name] for name in names if name in keywords})
    if study is record.study:
        return record, others
    added = len(study.estimator.extra_names) - len(record.study.estimator.extra_names)
    scored = replace(
        record.matrix.scored, fits=replace(record.fits, coef=np.pad(record.fits.coef, [(0, 0), (0, added)]))
    )
    return replace(
        record, study=study, matrix=replace(record.matrix, estimator=study.estimator, scored=scored), shared={}
    ), others


def target_of(record: FittedAverage, newdata: Table | None = None, extras: PerRow | None = None) -> Target:
    study, given = record.study, {name: value for name, value in (extras or {}).items() if value is not None}
    for name in given.keys() & {"which", "linear", "kind"}:
        raise InputTypeError(
            f"`{name}` is not taken here: this is for what predict() gives by default, the mean response."
        )
    if "conditional" in given:
        raise InputTypeError("`conditional` is only for a mixed average's predict(). Intervals are for a new cluster.")
    if newdata is not None:
        estimator, labels = study.for_new_rows(newdata, given)
        return Target(estimator, labels, None)
    if given:
        raise InputError(f"`{next(iter(given))}` describes new rows, so it needs `newdata`.")
    return Target(study.estimator, study.table_labels, study.by_table_row(np.arange(len(study.order))))


def labelled(values: Array, rows: pd.Index, levels: pd.Index | None, name: str) -> pd.Series | pd.DataFrame:
    """Return one prediction's values as a column called ``name``, or as a column for each level."""
    if levels is None:
        return pd.Series(values, rows.copy(), name=name, copy=True)
    return pd.DataFrame(values.T, rows.copy(), levels.copy(), copy=True)


def crossed_labels(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Every label of ``inner`` under each of ``outer``, in their own order, which may have repeats."""
    repeated = outer.repeat(len(inner))
    parts = [repeated.get_level_values(k) for k in range(outer.nlevels)]
    tiled = inner.to_flat_index()[np.tile(np.arange(len(inner)), len(outer))]
    return pd.MultiIndex.from_arrays([*parts, tiled], names=[*outer.names, inner.name])


def long_frame(columns: Mapping[str, Array], rows: pd.Index, levels: pd.Index | None) -> pd.DataFrame:
    """Each of the ``columns`` has a prediction's shape. With ``levels``, those are the last level of the index."""
    index = rows.copy() if levels is None else crossed_labels(rows, levels)
    return pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index, copy=True)


def predict(record: FittedAverage, target: Target) -> pd.Series | pd.DataFrame:
    values = target.arranged(record.average.predict(target.estimator))
    return labelled(values, target.labels, record.study.levels, record.study.response_name)


def scored_fit(record: FittedAverage) -> Array:
    """What the loss sees of the fitted values, in the caller's order."""
    estimator = record.study.estimator
    return record.study.in_callers_order(estimator.score_average(record.average))


def predict_candidates(record: FittedAverage, target: Target) -> pd.DataFrame:
    values, admitted = np.full((len(record.weights), *target.estimator.shape), np.nan), record.matrix.admitted
    values[admitted] = record.matrix.predict(target.estimator, admitted)
    labels, levels = record.label_index(), record.study.levels
    labels = labels if levels is None else crossed_labels(labels, levels)
    return pd.DataFrame(target.arranged(values).reshape(len(labels), len(target.labels)).T, target.labels, labels)


def residuals(record: FittedAverage) -> pd.Series | pd.DataFrame:
    study = record.study
    values = study.by_table_row(study.estimator.responses - record.average.predict(study.estimator))
    return labelled(values, study.table_labels, study.levels, "resid")


def leave_out_average(record: FittedAverage) -> Array:
    """The averaged leave-out prediction of each of the estimator's rows; NaN for one that is not in the criterion."""
    chosen, predictions = record.heaviest, record.fits.leave_out
    assert predictions is not None
    return np.where(record.matrix.used, record.weights[chosen] @ predictions[chosen], np.nan)


def leave_out_residuals(record: FittedAverage) -> pd.Series:
    """The response less the averaged leave-out prediction; NaN for a row that is not in the criterion.

    The log score keeps no predictions of the response, so there it is each row's loss.
    """
    study, logs = record.study, record.fits.leave_out
    if isinstance(record.recipe.loss, LogScore) and logs is not None:
        name, values = "log score", np.where(record.matrix.used, -2 * log_mixture(logs, record.weights), np.nan)
    else:
        name, values = "residual", study.estimator.scored(study.estimator.responses) - leave_out_average(record)
    values = study.sample.table_means(study.in_callers_order(values))
    return pd.Series(values, study.table_labels, name=f"leave-out {name}")
