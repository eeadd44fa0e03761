"""Measures of predictive performance, each with the rows' influence values, from which its standard error follows.

A row's influence value is the derivative of the measure in the logarithm of that row's weight.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from macv_sm._core.scales import Scale
from macv_sm._support import Array

LinkName: TypeAlias = Literal["identity", "log", "logit"]
SHARE, POSITIVE, ANY = Scale(0.0, 1.0), Scale(0.0), Scale()

# A predicted chance is kept this far from 0 and 1, and a predicted count this far from 0, to have a logarithm.
_NEAREST = 1e-15
_MOST_STEPS = 60


class Measure(NamedTuple):
    """Its interval is built on the ``scale`` that opens its range. The ``value`` is NaN where the data give none."""

    value: float
    influence: Array
    scale: Scale = ANY


def mean(values: Array, weights: Array, scale: Scale = ANY) -> Measure:
    value = weights @ values / weights.sum()
    return Measure(value, weights * (values - value) / weights.sum(), scale)


def ratio(above: Array, below: Array, weights: Array) -> Measure:
    value = (weights @ above) / (weights @ below)
    return Measure(value, weights * (above - value * below) / (weights @ below), POSITIVE)


def root(square: Measure) -> Measure:
    return Measure(value := np.sqrt(square.value), square.influence / (2 * value), POSITIVE)


def r_squared(y: Array, predictions: Array, weights: Array) -> Measure:
    unexplained = ratio((y - predictions) ** 2, (y - np.average(y, weights=weights)) ** 2, weights)
    return Measure(1 - unexplained.value, -unexplained.influence, Scale(high=1.0))


def concordance(order: Array, scores: Array, weights: Array, can_lead: Array | float = 1.0) -> Measure:
    """The chance that, of two rows, the one that comes first in ``order`` has the higher score. A tie counts a half.

    A pair counts only if its first row ``can_lead``. Where the events come first this is the area under the ROC curve,
    and its influence values are those of DeLong, DeLong and Clarke-Pearson (1988). For survival it is Harrell's C.
    """
    order, scores = (np.unique(values, return_inverse=True)[1] for values in (order, scores))
    leading = weights * can_lead
    as_first = leading * _later_rows(order, scores, weights)
    as_second = weights * _later_rows(order.max() - order, scores.max() - scores, leading)
    wins, pairs = as_first + as_second
    value = wins.sum() / pairs.sum()
    return Measure(value, 2 * (wins - value * pairs) / pairs.sum(), SHARE)


def _later_rows(order: Array, scores: Array, weights: Array) -> Array:
    """For each row, the weight of those later in ``order`` that have a lower score, and the weight of all later ones.

    Two places in the order differ first in one binary digit. So each digit takes one sort, and no pair is formed.
    """
    found, span = np.zeros((2, len(order))), int(scores.max()) + 1
    for digit in range(int(order.max()).bit_length()):
        is_later, starts = (order >> digit) % 2 == 1, (order >> digit + 1) * span
        keys = starts + scores
        by_key = np.flatnonzero(is_later)[np.argsort(keys[is_later])]
        sums, bounds = np.append(0, np.cumsum(weights[by_key])), np.array([starts, keys, keys + 1, starts + span])
        none, below, up_to, whole = sums[np.searchsorted(keys[by_key], bounds[:, ~is_later])]
        found[:, ~is_later] += [(below + up_to) / 2 - none, whole - none]
    return found


def linked(predictions: Array, link: LinkName) -> Array:
    if link == "identity":
        return predictions
    logs = np.log(np.maximum(predictions, _NEAREST))
    return logs if link == "log" else logs - np.log(np.maximum(1 - predictions, _NEAREST))


def unlinked(eta: Array, link: LinkName) -> tuple[Array, Array]:
    """Return the means, and their derivatives in ``eta``."""
    if link == "identity":
        return eta, np.ones(len(eta))
    means = np.exp(eta if link == "log" else -np.logaddexp(0, -eta))
    return means, means if link == "log" else means * (1 - means)


def regression(y: Array, x: Array, weights: Array, link: LinkName, offset: Array | float = 0.0) -> list[Measure]:
    """The coefficients of a linear, Poisson or logistic regression, by Newton's method. They are NaN if not finite."""

    def loss(coef: Array) -> float:
        eta = x @ coef + offset
        cumulant = eta**2 / 2 if link == "identity" else np.exp(eta) if link == "log" else np.logaddexp(0, eta)
        return weights @ (cumulant - y * eta)

    coef, size = np.zeros(x.shape[1]), np.abs(y).max() if link == "identity" else 1.0
    for _ in range(_MOST_STEPS):
        means, slopes = unlinked(x @ coef + offset, link)
        try:
            influence = np.linalg.solve(x.T * (weights * slopes) @ x, x.T * (weights * (y - means)))
        except np.linalg.LinAlgError:
            break
        step = influence.sum(axis=1)
        if (reach := np.abs(x[weights > 0] @ step).max()) < 1e-9 * size:
            return list(map(Measure, coef + step, influence))
        while reach > 0.1 * size and not loss(coef + step) <= loss(coef):
            step, reach = step / 2, reach / 2
        coef = coef + step
    return [Measure(np.nan, np.zeros(len(y)))] * x.shape[1]


def calibration(y: Array, predictions: Array, index: Array, weights: Array, link: LinkName) -> dict[str, Measure]:
    """Cox's (1958) two regressions: the intercept with the slope held at 1, and the slope on the ``index``."""
    ones, centred = np.ones((len(y), 1)), index - np.average(index, weights=weights)
    (intercept,) = regression(y, ones, weights, link, linked(predictions, link))
    slope = Measure(np.nan, np.zeros(len(y)))
    if np.ptp(centred) > 1e-9 * np.abs(index).max():
        start = float(linked(np.average(y, weights=weights), link))
        slope = regression(y, np.column_stack([ones, centred]), weights, link, start)[1]
    return {"calibration_intercept": intercept, "calibration_slope": slope}
