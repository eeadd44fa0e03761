"""Newton's method with step halving for a GLM with absorbed effects, as iteratively reweighted least squares.

With each row's score s and information w in eta, a step adds to eta the weighted least squares fit of s / w on the
effects and the columns. ``projection`` finds that without dummies. The limits on steps and on drifting are empirical.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from macv_sm._core.fits import DIVERGED, SEPARATED, FitFailed
from macv_sm._engine.absorbed.projection import LevelLayout, Projection
from macv_sm._engine.estimating.row_models import GlmRows, Link
from macv_sm._support import Array

_MOST_ITERATIONS, _MOST_HALVINGS = 100, 30
# Newton's last step leaves an error of about its square. Scoring converges only linearly.
_NEWTON_STEP, _SCORING_STEP = 1e-5, 1e-9
_LONG_STEP, _DRIFTING_STEPS = 0.1, 8
_LARGEST_ETA = 600.0


class Separated(FitFailed):
    """``rows`` masks those whose fit improves for ever."""

    def __init__(self, rows: Array) -> None:
        super().__init__(SEPARATED)
        self.rows = rows


class RowDerivatives(NamedTuple):
    """The log-likelihood's derivatives in eta. Unless every observed information is positive, Fisher's is used."""

    score: Array
    information: Array
    is_observed: bool


def is_poisson(model: GlmRows) -> bool:
    return model.link == Link("log") and model.polynomial == (0, 1, 0)


def derivatives(model: GlmRows, eta: Array, y: Array, weights: Array) -> RowDerivatives:
    """The score is NaN where eta is out of range."""
    if is_poisson(model):
        mean = np.exp(eta.clip(-_LARGEST_ETA, _LARGEST_ETA))
        return RowDerivatives((y - mean) * weights, mean * weights, True)
    if model.scoring_is_newton:
        a, r, _ = model.scoring(eta, y)
        weighted = a * weights
        return RowDerivatives(weighted * r, weighted * a, True)
    terms, (low, high) = model.terms(eta, y), model.eta_range
    (a, a1, _), (r, r1, _) = terms.a, terms.r
    observed = -(a1 * r + a * r1)
    is_observed = not (observed <= 1e-12 * a * a).any()
    score = np.where((eta > low) & (eta < high), a * r * weights, np.nan)
    return RowDerivatives(score, (observed if is_observed else a * a) * weights, is_observed)


@dataclass(frozen=True)
class Problem:
    """``sides`` is as in ``_core.levels``. ``scale`` is a natural unit for eta, ``radius`` the longest step."""

    layout: LevelLayout
    model: GlmRows
    y: Array
    weights: Array
    sides: Array
    scale: float
    radius: float

    def at(self, eta: Array) -> RowDerivatives:
        return derivatives(self.model, eta, self.y, self.weights)


class Root(NamedTuple):
    """``slopes`` is the change from the start. ``projection`` is from before the last, negligible step."""

    eta: Array
    slopes: Array
    derivatives: RowDerivatives
    projection: Projection


def find_root(problem: Problem, x: Array | None, eta: Array) -> Root:
    """Return the root, from an ``eta`` that is in range and is the offset plus some effects and slopes."""
    here, slopes = problem.at(eta), np.zeros(0 if x is None else x.shape[1])
    drifting, change = 0, np.zeros(len(eta))
    for _ in range(_MOST_ITERATIONS):
        try:
            projection = Projection(problem.layout, here.information, x)
        except FitFailed:
            break
        step = projection.solve(here.score[:, None])
        change = projection.change(step)[:, 0]
        size, gain = np.abs(change).max() / problem.scale, change @ here.score
        if size <= (_NEWTON_STEP if here.is_observed else _SCORING_STEP):
            return Root(eta + change, slopes + step.slopes[:, 0], problem.at(eta + change), projection)
        # Eta keeps moving and the likelihood gains nothing.
        drifting = drifting + 1 if size > 0.02 and gain < 1e-6 * here.information.mean() else 0
        if drifting == _DRIFTING_STEPS or not np.isfinite(size):
            break
        length = min(1.0, problem.radius / size)
        for _ in range(_MOST_HALVINGS):
            here = problem.at(eta + length * change)
            if change @ here.score >= -0.7 * abs(gain) or (size < 1e-3 and np.isfinite(here.score).all()):
                break
            length /= 2
        else:
            break
        eta, slopes = eta + length * change, slopes + length * step.slopes[:, 0]
        if len(problem.layout.free) ** 2 > len(eta) and size < _LONG_STEP:
            # The factorisation costs far more than a pass over the rows, so it serves for one more step.
            step = projection.solve(here.score[:, None])
            if np.isfinite((further := problem.at(moved := eta + projection.change(step)[:, 0])).score).all():
                eta, slopes, here = moved, slopes + step.slopes[:, 0], further
        del projection  # before the next is made
        if is_poisson(problem.model) and size > _LONG_STEP:
            eta, here = _with_exact_levels(problem, eta, here)
    separated = problem.sides * change > 0.01 * np.abs(change).max()
    # Under complete separation the information vanishes as fast as the gain, but every row is classified rightly.
    is_complete = problem.sides.all() and np.abs(problem.y - problem.model.mean(eta)).max() < 0.5
    raise Separated(separated) if (drifting or is_complete) and separated.any() else FitFailed(DIVERGED)


def _with_exact_levels(problem: Problem, eta: Array, here: RowDerivatives) -> tuple[Array, RowDerivatives]:
    """A Poisson's main effects have a closed form, which removes most of a long step's error."""
    layout = problem.layout
    ratio = np.maximum(1 + layout.to_main @ here.score / (layout.to_main @ here.information), 1e-3)
    information = here.information * ratio[layout.main]
    return eta + np.log(ratio)[layout.main], RowDerivatives(
        problem.y * problem.weights - information, information, True
    )


def follow(problem: Problem, eta: Array, move: Array) -> Array:
    """Return eta at the root once the offset has made that ``move``, in stages if it would leave the range."""
    left = 1.0
    for _ in range(_MOST_HALVINGS):
        share = left
        while share > 1e-9 and not np.isfinite(problem.at(eta + share * move).score).all():
            share /= 2
        eta, left = find_root(problem, None, eta + share * move).eta, left - share
        if not left:
            return eta
    raise FitFailed(DIVERGED)


def level_shifts(problem: Problem, rows: Array, eta: Array, levels: Array, start: Array) -> Array:
    """Return the shift of eta that solves the equation of each of the ``levels`` of those rows, or NaN."""
    y, weights, shifts = problem.y[rows], problem.weights[rows], start
    for _ in range(_MOST_HALVINGS):
        score, information, _ = derivatives(problem.model, eta + shifts[levels], y, weights)
        step = np.bincount(levels, score, len(start)) / np.bincount(levels, information, len(start))
        if is_poisson(problem.model):
            return shifts + np.log1p(step)
        shifts = shifts + step.clip(-problem.scale, problem.scale)
        if not (is_far := np.abs(step) > _NEWTON_STEP * problem.scale).any():
            break
    return np.where(is_far, np.nan, shifts)
