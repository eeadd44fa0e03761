"""Average marginal effects of the averaged prediction."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.coefficients import candidate_covariance
from macv_sm._inputs.variables import Contrast, Variable, factor_contrasts
from macv_sm._study.study import Study
from macv_sm._support import Array, warn
from macv_sm.exceptions import DataWarning


class Effects(NamedTuple):
    """``notes`` say what a reader must know of particular variables."""

    estimates: pd.Series
    errors: Array
    notes: list[str]


def _contrasts(study: Study, dummy: bool, notes: list[str]) -> Iterator[Contrast | str]:
    """A variable with no finite slope is only named."""
    design = study.explanatory_design()
    design.require_row_wise()
    reported: set[str] = set()
    for name, values in design.columns.items():
        variable = Variable(design, name)
        kinds = list(dict.fromkeys(offset.kind for offset in study.offsets() if offset.link(name, values)))
        if kinds:
            notes.append(f"The effect of {name} includes its part in the {' and '.join(kinds)}.")
        if variable.is_discrete or (dummy and not variable.is_time and values.isin([0, 1]).all()):
            yield from variable.level_contrasts()
            continue
        stepwise = variable.stepwise()
        if len(stepwise) == len(variable.factors) and not kinds:
            notes.append(f"{name} enters only in steps and has no slope, so the effects of those terms are shown.")
            for code in stepwise:
                yield from [] if code in reported else factor_contrasts(design, code, dummy)
            reported.update(stepwise)
        elif steep := [code for code, slope in variable.slopes.items() if np.isnan(slope).any()]:
            notes.append(f"{name} has no marginal effect: the slope of {steep[0]} is infinite in some rows.")
            warn(f"{notes[-1]} Compare predictions at two values of it.", DataWarning)
            yield name
        else:
            if stepwise:
                notes.append(f"The effect of {name} is its slope between the jumps of {', '.join(stepwise)}.")
            if variable.is_time:
                notes.append(f"The effect of {name} is per {'day' if values.dtype.name[:6] != 'period' else 'period'}.")
            yield variable.slope_contrast(bool(kinds))


def _square_root(covariance: Array) -> Array:
    """Rows r with sum r r' equal to the covariance, found in any units."""
    spread = np.sqrt(np.diag(covariance))
    held = np.flatnonzero(spread > 0)
    sizes, axes = np.linalg.eigh(covariance[np.ix_(held, held)] / np.outer(spread[held], spread[held]))
    root = np.zeros((len(held), len(covariance)))
    root[:, held] = (axes * np.sqrt(np.maximum(sizes, 0))).T * spread[held]
    return root


def marginal_effects(record: FittedAverage, dummy: bool) -> Effects:
    study, chosen = record.study, record.heaviest
    weights, nudge = record.weights[chosen], 1e-3
    roots = [nudge * _square_root(candidate_covariance(record, position)) for position in chosen]
    found: dict[str, tuple[float, float]] = {}
    notes: list[str] = []
    for contrast in _contrasts(study, dummy, notes):
        if isinstance(contrast, str):
            found[contrast] = np.nan, np.nan
            continue
        upper, lower = study.with_change(contrast.upper), study.with_change(contrast.lower)
        distance = np.broadcast_to(contrast.distance, len(study.order))[study.order]
        effects, variances = np.empty((2, len(chosen)))
        for k, (position, root) in enumerate(zip(chosen, roots)):
            # The delta method, by differences along each axis of the candidate's covariance.
            points = record.fits.coef[position] + np.vstack([np.zeros(root.shape[1]), root, -root])
            repeated = [record.candidates[position]] * len(points)
            with np.errstate(all="ignore"):
                changes = (upper.predict(repeated, points) - lower.predict(repeated, points)) / distance
            values = np.average(changes, axis=1, weights=study.estimator.rows.weights)
            effects[k] = values[0]
            variances[k] = np.sum(((values[1 : len(root) + 1] - values[len(root) + 1 :]) / (2 * nudge)) ** 2)
        estimate = weights @ effects
        found[contrast.label] = estimate, np.sqrt(weights @ (variances + (effects - estimate) ** 2))
    estimates, errors = np.array(list(found.values())).reshape(-1, 2).T
    return Effects(pd.Series(estimates, list(found), name="dy/dx"), errors, notes)
