"""Information criteria from a log-likelihood."""

import numpy as np

from macv_sm._support import Array


def information_criteria(log_likelihood: Array, spent: Array, rows: float, has_scale: bool) -> dict[str, Array]:
    """AIC and BIC do not count a scale among the parameters ``spent``, as in statsmodels."""
    aic = 2 * spent - 2 * log_likelihood
    bic = np.log(rows) * spent - 2 * log_likelihood
    return {"aic": aic, "bic": bic, "aicc": corrected(aic, spent + has_scale, rows)}


def corrected(aic: Array, parameters: Array, rows: float) -> Array:
    """Hurvich and Tsai's AICc, whose ``parameters`` do count a scale. It is infinite where too few rows are left."""
    spare = rows - parameters - 1
    return aic + np.divide(2 * parameters * (parameters + 1), spare, out=np.full(len(aic), np.inf), where=spare > 0)
