"""Rivals of the optimal weights: equal weights, selection, and smoothed information criteria."""

import numpy as np

from macv_sm._core.pipeline import Outcome
from macv_sm._support import Array
from macv_sm._weights.problem import WeightProblem, own_criteria
from macv_sm._weights.solve import solve
from macv_sm.losses import Squared

RULES = (
    "optimal",
    "equal",
    "cv",
    "qic",
    "qic_modified",
    "aic",
    "bic",
    "smoothed_aic",
    "smoothed_bic",
    "mallows",
)


def information_criteria(outcome: Outcome) -> dict[str, Array]:
    """Each criterion for every candidate, NaN for the excluded."""
    scored, good = outcome.scored, np.flatnonzero(np.isfinite(outcome.own))
    stats = {name: values[good] for name, values in scored.fits.stats.items()}
    with np.errstate(all="ignore"):
        found = outcome.estimator.criteria([scored.candidates[at] for at in good], scored.fits.coef[good], stats)
    criteria = {name: np.full(len(outcome.own), np.nan) for name in found}
    for name, values in found.items():
        criteria[name][good] = values
    return criteria


def available_rules(criteria: dict[str, Array]) -> list[str]:
    usable = {name for name, values in criteria.items() if not np.isnan(values).all()}
    return [rule for rule in RULES if rule in RULES[:3] or rule.removeprefix("smoothed_") in usable]


def weights_by(rule: str, outcome: Outcome, criteria: dict[str, Array]) -> Array:
    good = np.isfinite(outcome.own)
    if rule == "optimal":
        return solve(outcome.problem).weights
    if rule == "equal":
        return good / good.sum()
    if rule == "mallows":
        return _mallows(outcome, criteria["mallows"])
    values = outcome.own if rule == "cv" else criteria[rule.removeprefix("smoothed_")]
    values = np.where(np.isnan(values), np.inf, values)
    if rule.startswith("smoothed_") and np.isfinite(values.min()):
        weights = np.exp((values.min() - values) / 2)
        return weights / weights.sum()
    # The first of those that tie, so that rounding does not choose between twins.
    best = np.argmax(np.isclose(values, values.min(), rtol=1e-12, atol=0))
    return (np.arange(len(values)) == best).astype(float)


def _mallows(outcome: Outcome, mallows: Array) -> Array:
    """Hansen's criterion: the average's residual sum of squares plus its members' penalties, averaged."""
    rows, good = outcome.estimator.rows, np.flatnonzero(np.isfinite(outcome.own))
    fitted = outcome.predict(outcome.estimator, good)
    penalties = mallows[good] - own_criteria(rows.y, fitted, Squared(), rows.total_weights)
    weights = np.zeros(len(mallows))
    weights[good] = solve(
        WeightProblem(rows.y, fitted, Squared(), rows.total_weights, mallows[good], penalties)
    ).weights
    return weights
