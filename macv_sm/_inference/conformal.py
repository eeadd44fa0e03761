"""Split conformal prediction intervals, with subjects as the exchangeable units."""

import numpy as np
import pandas as pd

from macv_sm._checks import in_range
from macv_sm._core.repeating import split_units
from macv_sm._fitted.predictions import target_of
from macv_sm._fitted.record import FittedAverage
from macv_sm._inputs.options import check_run_options
from macv_sm._types import PerRow, Table
from macv_sm.exceptions import FitError, InputError, UnavailableError


def conformal_interval(
    record: FittedAverage,
    newdata: Table,
    alpha: float,
    calibration: float,
    whole_subject: bool,
    seed: int | None,
    extras: PerRow,
) -> pd.DataFrame:
    study, estimator = record.study, record.study.estimator
    if not study.continuous:
        raise UnavailableError(
            "Prediction intervals need a continuous response. For the mean, use bootstrap().predict()."
        )
    if newdata is None:
        raise InputError("Prediction intervals are for new rows: pass `newdata`.")
    check_run_options(None, seed)
    count = int(estimator.rows.n_units * in_range(calibration, "calibration"))
    needed = int(np.ceil(1 / in_range(alpha, "alpha") - 1 - 1e-9))
    if count < needed:
        raise InputError(
            f"A {1 - alpha:.0%} interval needs {needed} {study.unit_word}s to calibrate on, but there are {count}. "
            "Raise `calibration` or `alpha`."
        )
    target, index, _ = target_of(record, newdata, extras)
    train, held_out = split_units(estimator, count, np.random.default_rng(seed))
    try:
        average = record.procedure.apply(estimator.take(train))
    except FitError as error:
        raise FitError(
            f"The average cannot be redone without the {count} {study.unit_word}s that calibrate the interval, as "
            f"when they hold all of a rare level. Lower `calibration`, or change `seed`. {error}"
        ) from None
    errors = np.abs(estimator.rows.y - average.predict(estimator))[held_out]
    rows = estimator.rows.take(held_out)
    # Each subject has mass 1, shared among its rows, and the new subject's mass sits at infinity.
    mass = 1 / rows.sizes[rows.unit]
    if whole_subject:
        errors, mass = np.maximum.reduceat(errors, rows.starts[:-1]), np.ones(count)
    order = np.argsort(errors)
    width = errors[order][np.argmax(np.cumsum(mass[order]) >= (1 - alpha) * (count + 1) - 1e-9)]
    centre = average.predict(target)
    return pd.DataFrame({"prediction": centre, "lower": centre - width, "upper": centre + width}, index)
