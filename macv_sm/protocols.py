"""What your own estimator and your own loss must provide. Neither needs to inherit from anything."""

from typing import Protocol

from macv_sm._support import Array
from macv_sm.losses import Loss

__all__ = ["EstimatingEquation", "Loss"]


class EstimatingEquation(Protocol):
    """An estimator whose parameters make the rows' scores sum to zero. Pass a list of them to :func:`average`.

    It needs ``endog``, ``predict``, and either ``fit`` or both ``scores`` and ``start_params``.
    With ``scores`` it gets SEAL; without, exact refits through ``fit``.

    Optional members:

    ``fit(rows)``
        The parameters from the rows at those positions, which may repeat. Without it, Newton's method
        solves the scores from ``start_params``.
    ``predict_new(params, newdata)``
        Predictions for new rows; ``newdata`` is whatever was passed to ``ModelAverage.predict``.
    ``param_names``
        Candidates that all have names get averaged coefficients, matched by name.
    """

    endog: Array
    """The response, one value per row. A pandas Series lends its index and name to the results."""

    def scores(self, params: Array) -> Array:
        """Each row's part of the equation, (rows, parameters). It must be smooth in ``params``."""
        ...

    def predict(self, params: Array, rows: Array) -> Array:
        """Predictions of ``endog`` for the rows at those positions."""
        ...
