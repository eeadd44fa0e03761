"""Under Firth's fit, intervals reach about as far as those of the penalised profile likelihood.

A cell without events has half a pseudo-event. If its linear predictor moves s further out, the penalised log likelihood
falls by (s - 1 + exp(-s)) / 2. So the profile interval reaches about t^2 + 1 on that side, and Wald's only t sqrt(2).
Two things say how much of any quantity's error is of this kind, and on which side. Both are 1 for the linear predictor
of an empty cell, and fall quickly as a cell gains events:

- its change in one scoring step of the unpenalised likelihood, the ``pull``;
- the root of half its variance, when each row's part in that is multiplied by the square of its share of pseudo-events.

The second also counts empty cells whose pulls cancel, as in a contrast of two.
"""

from typing import NamedTuple

import numpy as np

from macv_sm._inference.encompassing import Encompassing
from macv_sm._process import quiet
from macv_sm._support import Array

# The step of a numerical derivative, in standard errors.
NUDGE = 1e-3


class PseudoEvents(NamedTuple):
    """The two measures, for the coefficients: a step, and a covariance."""

    pull: Array
    covariance: Array


def pseudo_events(model: Encompassing, covariance: Array) -> PseudoEvents:
    """It needs only predictions, so that it serves every family whose rows are its cells."""
    if (own := model.estimator.pseudo_events(model.candidate)) is not None:
        return PseudoEvents(*own)
    estimator, errors = model.estimator, np.sqrt(np.abs(np.diag(covariance)))
    nudges = NUDGE * np.diag(errors)[errors > 0]
    points = model.coef + np.vstack([np.zeros(len(errors)), nudges, -nudges])
    with quiet():
        mean, above, below = np.split(estimator.predict([model.candidate] * len(points), points), [1, len(nudges) + 1])
    is_binary = not estimator.rows.are_counts and len(estimator.shape) == 1
    variance = np.maximum(mean * (1 - mean) if is_binary else mean, 1e-12)
    weights = estimator.rows.root_weights / np.sqrt(variance)
    slopes = ((above - below) / 2 * weights).reshape(len(nudges), -1).T
    influence = np.linalg.pinv(slopes, rcond=1e-9)
    step = influence @ ((estimator.responses - mean) * weights).ravel()
    # The step takes away a row's pseudo-events, so the relative change in its mean is their share of its events.
    shares = np.minimum(np.abs(slopes @ step) / np.maximum(weights * variance, 1e-300).ravel(), 1.0)
    return PseudoEvents(step @ nudges, nudges.T @ (influence * shares**2 / 2) @ influence.T @ nudges)


def further_reach(t: Array, pull: Array, pseudo_variance: Array) -> Array:
    """What is added to the square of Wald's reach, below and above: (t^2 + 1)^2 in place of 2 t^2 for an empty cell."""
    on_the_other_side = np.array([np.maximum(pull, 0), np.minimum(pull, 0)]) ** 2
    return (t**4 + 1) * np.maximum(pseudo_variance - on_the_other_side, 0)
