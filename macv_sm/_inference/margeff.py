"""Average marginal effects of the averaged prediction."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from macv_sm._core.estimator import Estimator
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.coefficients import candidate_covariance
from macv_sm._inputs.factors import levels_of
from macv_sm._study.study import Study
from macv_sm._support import Array
from macv_sm.exceptions import FormulaError

_STEP = 1e-4
_MOST_NUMERIC_LEVELS = 30


def is_discrete(values: pd.Series, in_a_factor: bool) -> bool:
    """A number with many values that also feeds a factor, as in x + I(x > 3), still gets a derivative."""
    return values.dtype.kind not in "iuf" or (in_a_factor and values.nunique() <= _MOST_NUMERIC_LEVELS)


def set_to(study: Study, name: str, values: pd.Series, level: Hashable) -> Estimator:
    return study.with_variable(name, pd.Series([level] * len(values), dtype=values.dtype), discrete=True)


def _contrasts(study: Study, dummy: bool) -> Iterator[tuple[str, Estimator, Estimator, Array | float]]:
    """For each effect: the sample changed upwards, changed downwards, and the distance between them."""
    for name, (values, in_a_factor) in study.variables().items():
        if is_discrete(values, in_a_factor) or (dummy and values.isin([0, 1]).all()):
            first, *others = levels_of(values)
            base = set_to(study, name, values, first)
            for level in others:
                plain_dummy = not is_discrete(values, in_a_factor)
                yield (
                    name if plain_dummy else f"{name}[T.{level}]",
                    set_to(study, name, values, level),
                    base,
                    1.0,
                )
            continue
        x = values.to_numpy(dtype=float)
        step = _STEP * (np.minimum(x.std(), x) if x.min() > 0 else x.std())  # log(x) needs x to stay positive
        for low, high in ((x - step, x + step), ((x - step).clip(x.min()), (x + step).clip(None, x.max()))):
            try:
                upper, lower = (study.with_variable(name, pd.Series(moved), discrete=False) for moved in (high, low))
            except (FormulaError, ValueError):
                if low.min() >= x.min():
                    raise
                continue  # a spline or a root is not defined past the data, so stay inside them
            yield name, upper, lower, np.where(high > low, high - low, np.inf)[study.order]
            break


def _square_root(covariance: Array) -> Array:
    """Rows r with sum r r' equal to the covariance, found in any units."""
    spread = np.sqrt(np.diag(covariance))
    held = np.flatnonzero(spread > 0)
    sizes, axes = np.linalg.eigh(covariance[np.ix_(held, held)] / np.outer(spread[held], spread[held]))
    root = np.zeros((len(held), len(covariance)))
    root[:, held] = (axes * np.sqrt(np.maximum(sizes, 0))).T * spread[held]
    return root


def marginal_effects(record: FittedAverage, dummy: bool) -> tuple[pd.Series, Array]:
    """The effects, and their standard errors."""
    study, scored, chosen = record.study, record.outcome.scored, record.heaviest
    weights, nudge = record.weights[chosen], 1e-3
    roots = [nudge * _square_root(candidate_covariance(record, position)) for position in chosen]
    names, estimates, errors = [], [], []
    for name, upper, lower, distance in _contrasts(study, dummy):
        effects, variances = np.empty((2, len(chosen)))
        for k, (position, root) in enumerate(zip(chosen, roots)):
            # The delta method, by differences along each axis of the candidate's covariance.
            points = scored.fits.coef[position] + np.vstack([np.zeros(root.shape[1]), root, -root])
            repeated = [scored.candidates[position]] * len(points)
            with np.errstate(all="ignore"):
                changes = (upper.predict(repeated, points) - lower.predict(repeated, points)) / distance
            values = np.average(changes, axis=1, weights=study.estimator.rows.weights)
            effects[k] = values[0]
            variances[k] = np.sum(((values[1 : len(root) + 1] - values[len(root) + 1 :]) / (2 * nudge)) ** 2)
        names.append(name)
        estimates.append(weights @ effects)
        errors.append(np.sqrt(weights @ (variances + (effects - estimates[-1]) ** 2)))
    return pd.Series(estimates, names, dtype=float, name="dy/dx"), np.array(errors)
