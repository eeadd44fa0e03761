"""A record's predictions, for its own rows or for new ones."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from macv_sm._core.estimator import Estimator
from macv_sm._fitted.record import FittedAverage
from macv_sm._support import Array
from macv_sm._types import PerRow, Table
from macv_sm.exceptions import InputError, InputTypeError


class Target(NamedTuple):
    """The estimator to predict with, its rows' labels, and their order if they are the sample's."""

    estimator: Estimator
    labels: pd.Index
    order: Array | None

    def arranged(self, values: Array) -> Array:
        """In the caller's order, along the last axis."""
        return values if self.order is None else values[..., self.order]


def target_of(record: FittedAverage, newdata: Table | None = None, extras: PerRow | None = None) -> Target:
    study, given = record.study, {name: value for name, value in (extras or {}).items() if value is not None}
    for name in given.keys() & {"which", "linear", "kind"}:
        raise InputTypeError(
            f"`{name}` is not taken here: this is for what predict() gives by default, the mean response."
        )
    if newdata is not None:
        estimator, labels = study.for_new_rows(newdata, given)
        return Target(estimator, labels, None)
    if given:
        raise InputError(f"`{next(iter(given))}` describes new rows, so it needs `newdata`.")
    return Target(study.estimator, study.index.copy(), np.argsort(study.order))


def predict(record: FittedAverage, target: Target) -> pd.Series:
    values = target.arranged(record.average.predict(target.estimator))
    return pd.Series(values, target.labels, name=record.study.response_name)


def predict_candidates(record: FittedAverage, target: Target) -> pd.DataFrame:
    values, admitted = np.full((len(record.weights), len(target.labels)), np.nan), record.outcome.admitted
    values[admitted] = record.outcome.predict(target.estimator, admitted)
    return pd.DataFrame(target.arranged(values).T, target.labels, record.label_index())


def residuals(record: FittedAverage) -> pd.Series:
    response = record.study.in_callers_order(record.study.estimator.rows.y)
    return (response - predict(record, target_of(record))).rename("resid")


def leave_out_residuals(record: FittedAverage) -> pd.Series:
    """The response less the averaged leave-out prediction; NaN for a row that is not in the criterion."""
    study, chosen, predictions = record.study, record.heaviest, record.fits.leave_out
    assert predictions is not None
    values = np.where(
        record.outcome.used, study.estimator.rows.y - record.weights[chosen] @ predictions[chosen], np.nan
    )
    return pd.Series(study.in_callers_order(values), study.index.copy(), name="leave-out residual")
