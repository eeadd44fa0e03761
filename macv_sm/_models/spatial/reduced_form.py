"""What follows from (I - rho W)^-1: predictions without the neighbours' responses, and impacts."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from macv_sm._core.estimator import Estimator
from macv_sm._fitted.record import FittedAverage
from macv_sm._models.spatial.estimator import SpatialLag, matrix_of
from macv_sm._models.spatial.study import SpatialStudy
from macv_sm._support import Array
from macv_sm.exceptions import InputError, UnavailableError


def _multiplier(record: FittedAverage[SpatialStudy], position: int) -> Callable[[Array], Array]:
    """Multiplies by that candidate's (I - rho W)^-1."""
    estimator, which, rho = (
        record.study.estimator,
        matrix_of(record.candidates[position]),
        record.fits.coef[position, -1],
    )
    if estimator.matrices[which] is None:
        return lambda values: values
    if not estimator.determinant(which).contains(rho):
        raise UnavailableError(
            f"{record.labels[position]!r} has rho = {rho:.3f}, so it has no reduced form. Use method='ml'."
        )
    return estimator.determinant(which).factor(rho)[1]


def reduced_form(record: FittedAverage[SpatialStudy], target: Estimator, chosen: Array, *, new_units: bool) -> Array:
    """The ``chosen`` candidates' predictions for the rows of ``target``."""
    assert isinstance(target, SpatialLag)
    if not new_units and np.isnan(target.rows.x).any():
        raise InputError("The reduced form needs every unit's covariates, but some are missing.")
    values = record.fits.coef[chosen, :-1] @ target.rows.x.T
    for row, position in enumerate(chosen):
        coef, links = record.fits.coef[position], target.matrices[matrix_of(record.candidates[position])]
        if not new_units:
            values[row] = _multiplier(record, position)(values[row])
        elif links is not None:
            values[row] += coef[-1] * (links @ _multiplier(record, position)(record.study.estimator.rows.x @ coef[:-1]))
    return values


def impacts(record: FittedAverage[SpatialStudy]) -> pd.DataFrame:
    estimator, size = record.study.estimator, record.nobs
    direct, total = np.zeros((2, estimator.rows.x.shape[1]))
    for position in record.heaviest:
        coef, which = record.fits.coef[position], matrix_of(record.candidates[position])
        weighted, rho, feedback = record.weights[position] * coef[:-1], coef[-1], 0.0
        total += weighted * _multiplier(record, position)(np.ones(size)).mean()
        if estimator.matrices[which] is not None:
            determinant = estimator.determinant(which)
            feedback = -rho * determinant.log_determinant(determinant.z(coef[None, -1:]), range(1, 2))[0].item()
        direct += weighted * (1 + feedback / size)
    columns = {"direct": direct, "indirect": total - direct, "total": total}
    return pd.DataFrame(columns, record.study.param_names[:-1]).drop(index="Intercept", errors="ignore")
