"""``optimal_weights``: the weight solver for any matrix of held-out predictions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from macv_sm._checks import checks_keywords
from macv_sm._support import Array, listing, warn
from macv_sm._types import LossOption
from macv_sm._weights.problem import WeightProblem, summed_losses
from macv_sm._weights.resolve import resolve_loss
from macv_sm._weights.solve import Solution, solve
from macv_sm.exceptions import InputError, SolverWarning

T = TypeVar("T")


@dataclass(frozen=True)
class OptimalWeights:
    """What :func:`optimal_weights` returns.

    Attributes
    ----------
    weights : Series
        One per column of the predictions; they sum to 1, and most are exactly 0.
    criterion : float
        The summed loss of the weighted predictions.
    optimality_gap : float
        For a convex loss, the most by which ``criterion`` can exceed the minimum. Otherwise it only
        shows that the weights are a stationary point.
    """

    weights: pd.Series
    criterion: float
    optimality_gap: float


@checks_keywords
def optimal_weights(
    y: ArrayLike, predictions: ArrayLike, loss: LossOption = "squared", *, weights: ArrayLike | None = None
) -> OptimalWeights:
    """Find the weights on the simplex whose average of ``predictions`` has the least loss.

    Parameters
    ----------
    y : array of shape (rows,)
    predictions : array or DataFrame of shape (rows, candidates)
        Held-out predictions of ``y``. Identical columns share their weight equally.
    loss : str, loss object, function or statsmodels family
        See :mod:`macv_sm.losses`.
    weights : array of shape (rows,), optional
        Observation weights in the sum. A Series, here or as ``y``, is aligned by its index.
    """
    labelled = [given for given in (predictions, y) if isinstance(given, pd.Series | pd.DataFrame)]
    if labelled:
        y, weights = _aligned(y, labelled[0].index, "y"), _aligned(weights, labelled[0].index, "weights")
    response, matrix = _finite(y, "y", 1), _finite(predictions, "predictions", 2)
    if len(response) != len(matrix) or not matrix.size:
        raise InputError(
            f"`predictions` must have a row for each of the {len(response)} values of `y` and a column per "
            f"candidate, but has shape {matrix.shape}."
        )
    row_weights = None if weights is None else _finite(weights, "weights", 1)
    if row_weights is not None and (row_weights.shape != response.shape or (row_weights < 0).any()):
        raise InputError("`weights` must have one value of at least 0 for each row.")
    labels = predictions.columns.copy() if isinstance(predictions, pd.DataFrame) else pd.RangeIndex(matrix.shape[1])
    loss = resolve_loss(loss, response)
    criteria = summed_losses(response, matrix.T, loss, row_weights)
    if np.isnan(criteria).any():
        raise InputError(
            f"The {loss.name} is not finite for the predictions in column {listing(labels[np.isnan(criteria)])}. "
            "They must be on the response scale and inside the loss's range."
        )
    solution = solve(WeightProblem(response, matrix.T, loss, row_weights, criteria))
    warn_if_short(solution)
    return OptimalWeights(pd.Series(solution.weights, labels, name="weight"), solution.criterion, solution.gap)


def _aligned(given: T, index: pd.Index, name: str) -> T:
    if not isinstance(given, pd.Series) or given.index.equals(index):
        return given
    if not (given.index.is_unique and index.isin(given.index).all()):
        raise InputError(f"`{name}` and `predictions` have different indexes. Align them, or pass arrays.")
    return given.loc[index]


def warn_if_short(solution: Solution) -> None:
    if not solution.converged:
        warn(
            f"The weights stopped with an optimality gap of {solution.gap:.3g}, on a criterion of "
            f"{solution.criterion:.6g}. A loss of your own must be smooth; for a kink use losses.Check.",
            SolverWarning,
        )


def _finite(values: ArrayLike, name: str, dimensions: int) -> Array:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be numeric: {error}.") from None
    if array.ndim != dimensions:
        raise InputError(f"`{name}` must be {dimensions}-dimensional, but has shape {array.shape}.")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"`{name}` has a missing or infinite value at position {where}. Remove it first.")
    return array
