"""The rules that turn a leave-out matrix into weights: the optimal one and its rivals."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from macv_sm._core.cases import CountsCases
from macv_sm._core.matrix import LeaveOutMatrix
from macv_sm._process import one_blas_thread
from macv_sm._support import Array
from macv_sm._weights.problem import WeightProblem, summed_losses
from macv_sm._weights.regularized import Penalty, Units, regularized
from macv_sm._weights.solve import Solution, solve
from macv_sm.exceptions import FitError
from macv_sm.losses import Squared

OPTIMAL, REGULARIZED, GIVEN = "optimal", "regularized", "given"
"""Saved files hold these, and the names of the other rules. Weights that the user gives have no rule."""

BY_LIKELIHOOD = ("aic", "aicc", "bic")
"""The criteria that take the likelihood at its word."""


@dataclass(frozen=True)
class Rule:
    """``needs`` names the information criterion whose values ``weigh`` gets; without one it gets cross-validation's."""

    name: str
    needs: str | None
    weigh: Callable[[LeaveOutMatrix, Array], Array]
    title: str

    def weights(self, matrix: LeaveOutMatrix) -> Array:
        values = matrix.candidate_criteria if self.needs is None else matrix.information_criteria[self.needs]
        if np.isnan(values).all():  # as QAICc is in a subsample that cannot give the dispersion
            raise FitError(f"No candidate has a value of the criterion {self.needs!r}.")
        return self.weigh(matrix, values)


def _optimal(matrix: LeaveOutMatrix, values: Array) -> Array:
    return matrix.optimal.checked().weights


def regularize(matrix: LeaveOutMatrix, strength: float = 1.0, prior: Array | None = None) -> tuple[Solution, Penalty]:
    rows, used = matrix.estimator.rows, matrix.used
    counts = rows.counts
    if counts is not None and rows.cases is not None and not rows.units_are_cases:
        counts = counts / rows.cases  # a cluster is one unit, however many cases it has
    if isinstance(matrix.estimator, CountsCases) and (cases := matrix.estimator.frequencies) is not None:
        counts = np.maximum(cases, 1) * (1 if counts is None else counts)
    units = Units(rows.unit[used], *(None if values is None else values[used] for values in (counts, rows.cases)))
    # The user's own models have columns, but no terms.
    parts = [candidate.terms or candidate.columns for candidate in matrix.scored.candidates]
    held = np.fromiter(itertools.chain(*parts), int)
    holds = np.zeros((len(parts), held.max(initial=0) + 1), dtype=bool)
    holds[np.repeat(np.arange(len(parts)), [len(part) for part in parts]), held] = True
    with one_blas_thread():
        return regularized(matrix.problem, matrix.optimal, units, holds, strength, prior)


def _regularized(matrix: LeaveOutMatrix, values: Array) -> Array:
    return regularize(matrix)[0].weights


def _equal(matrix: LeaveOutMatrix, values: Array) -> Array:
    return np.isfinite(values) / np.isfinite(values).sum()


def _select(matrix: LeaveOutMatrix, values: Array) -> Array:
    # The first of those that tie, so that rounding does not choose between twins.
    best = np.argmax(np.isclose(values, np.fmin.reduce(values), rtol=1e-12, atol=0))
    return (np.arange(len(values)) == best).astype(float)


def _smooth(matrix: LeaveOutMatrix, values: Array) -> Array:
    if not np.isfinite(least := np.fmin.reduce(values)):
        return _select(matrix, values)
    weights = np.nan_to_num(np.exp((least - values) / 2))
    return weights / weights.sum()


def _mallows(matrix: LeaveOutMatrix, values: Array) -> Array:
    """Hansen's criterion: the average's residual sum of squares plus its members' penalties, averaged."""
    rows, admitted = matrix.estimator.rows, matrix.admitted
    fitted = matrix.predict(matrix.estimator, admitted)
    penalties = values[admitted] - summed_losses(rows.y, fitted, Squared(), rows.total_weights)
    problem = WeightProblem(rows.y, fitted, Squared(), rows.total_weights, values[admitted], penalties)
    weights = np.zeros(len(values))
    weights[admitted] = solve(problem).checked().weights
    return weights


RULES = {
    rule.name: rule
    for rule in (
        Rule(OPTIMAL, None, _optimal, "optimal"),
        Rule(REGULARIZED, None, _regularized, "regularised"),
        Rule("equal", None, _equal, "equal"),
        Rule("cv", None, _select, "best by CV"),
        Rule("qic", "qic", _select, "best by QIC"),
        Rule("qic_modified", "qic_modified", _select, "best by modified QIC"),
        Rule("aic", "aic", _select, "best by AIC"),
        Rule("bic", "bic", _select, "best by BIC"),
        Rule("smoothed_aic", "aic", _smooth, "smoothed AIC"),
        Rule("smoothed_bic", "bic", _smooth, "smoothed BIC"),
        Rule("aicc", "aicc", _select, "best by AICc"),
        Rule("smoothed_aicc", "aicc", _smooth, "smoothed AICc"),
        Rule("qaicc", "qaicc", _select, "best by QAICc"),
        Rule("smoothed_qaicc", "qaicc", _smooth, "smoothed QAICc"),
        Rule("mallows", "mallows", _mallows, "Mallows"),
    )
}
