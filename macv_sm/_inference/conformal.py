"""Split conformal prediction intervals, with subjects as the exchangeable units.

Errors are calibrated as Pearson residuals, (y - mean) / sqrt(V(mean)), so the width follows the family's variance.
"""

from typing import cast

import numpy as np
import pandas as pd

from macv_sm._checks import in_range
from macv_sm._core.repeating import split_units
from macv_sm._fitted.predictions import target_of
from macv_sm._fitted.record import FittedAverage
from macv_sm._inputs.options import check_run_options
from macv_sm._study.study import Study
from macv_sm._support import Array, confidence_level
from macv_sm._types import PerRow, SmoothLoss, Table
from macv_sm.exceptions import FitError, InputError, UnavailableError
from macv_sm.losses import Squared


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
        raise UnavailableError("Prediction intervals need a continuous response. For the mean, use get_prediction().")
    if newdata is None:
        raise InputError("Prediction intervals are for new rows: pass `newdata`.")
    check_run_options(None, seed)
    share, timeline = in_range(calibration, "calibration"), record.recipe.scheme.timeline(estimator.rows)
    if timeline is None:
        size = int(estimator.rows.total_units * share)
        estimator, train, held_out = split_units(estimator, size, np.random.default_rng(seed))
    else:
        train, held_out = timeline.later(timeline.held_out(share, "`calibration`"), 1)[0]
    # In a forecast, or with their own effects, the same subjects return, so each row is a case of its own.
    by_row = (timeline is not None or estimator.has_own_effects) and not whole_subject
    cases, word = (
        np.arange(len(estimator.rows)) if by_row else estimator.rows.unit,
        "row" if by_row else study.unit_word,
    )
    copies = np.ones(len(cases)) if estimator.rows.cases is None else estimator.rows.cases
    count = _enough(cases[held_out], copies[held_out], alpha, word)
    target, index, _ = target_of(record, newdata, extras)
    trainer, tester = (estimator.take(train), None) if timeline is None else estimator.split_forward(train, held_out)
    try:
        average = record.procedure.apply(trainer)
    except FitError as error:
        raise FitError(
            f"The average cannot be redone without the {count} {word}s that calibrate the interval, as "
            f"when they hold all of a rare level. Lower `calibration`, or change `seed`. {error}"
        ) from None
    predictions = estimator.predict_as_new(average)[held_out] if tester is None else average.predict(tester)
    is_known = ~np.isnan(predictions) | (estimator.rows.absorbed is None)
    errors = (np.abs(estimator.rows.y[held_out] - predictions) / _deviations(study, predictions))[is_known]
    cases, copies = cases[held_out][is_known], copies[held_out][is_known]
    count = _enough(cases, copies, alpha, word)
    starts, sizes = np.unique(cases, return_index=True, return_counts=True)[1:]
    # Each subject has mass 1, shared among its cases, and the new subject's mass sits at infinity. In a table of
    # counts a cluster starts with a row of one case, and any other unit is a row with the mass of its cases.
    mass = copies * np.repeat(copies[starts] / np.add.reduceat(copies, starts), sizes)
    if whole_subject:
        errors, mass = np.maximum.reduceat(errors, starts), copies[starts]
    order = np.argsort(errors)
    width = errors[order][np.argmax(np.cumsum(mass[order]) >= (1 - alpha) * (count + 1) - 1e-9)]
    centre = average.predict(target)
    # A continuous response has the range of its mean, so the part that is cut off holds no response.
    lower, upper = np.clip(centre + np.multiply.outer([-width, width], _deviations(study, centre)), *study.mean_range)
    return pd.DataFrame({"prediction": centre, "lower": lower, "upper": upper}, index)


def _deviations(study: Study, means: Array) -> Array:
    """The root of the variance function V. Any positive function keeps the coverage, and the right one evens it out.

    Where y equals its mean, a family's deviance has the curvature 2 / V. A bounded response without one has the
    variance function of the beta or the gamma distribution.
    """
    low, high = study.mean_range
    if np.isinf(low):
        return np.ones(len(means))
    # A link may predict outside the range, or on its edge, where V is not positive.
    margin = 1e-9 * study.estimator.rows.spread
    means = np.clip(low + np.abs(means - low), low + margin, high - margin)
    if not isinstance(study.deviance, Squared):
        return np.sqrt(2 / cast(SmoothLoss, study.deviance).curvature(means, means))
    return means - low if np.isinf(high) else np.sqrt((means - low) * (high - means))


def _enough(cases: Array, copies: Array, alpha: float, word: str) -> int:
    """The number of distinct ``cases``, each with its ``copies`` in a table of counts, if that allows the level."""
    count = int(copies[np.unique(cases, return_index=True)[1]].sum())
    needed = int(np.ceil(1 / in_range(alpha, "alpha") - 1 - 1e-9))
    if count < needed:
        raise InputError(
            f"A {confidence_level(alpha)} interval needs {needed} {word}s to calibrate on, but there are {count}. "
            "Raise `calibration` or `alpha`."
        )
    return count
