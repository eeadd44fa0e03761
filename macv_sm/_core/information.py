"""Information criteria from a log-likelihood."""

from typing import NamedTuple

import numpy as np

from macv_sm._support import Array

_MOST_DISPERSION, _LEVEL = 2.0, 0.05


class Dispersion(NamedTuple):
    """Pearson's statistic over its degrees of freedom, with the p-value of the hypothesis that it is 1.

    Both are NaN for a model that has no fit or no residual degrees of freedom.
    """

    value: float = np.nan
    pvalue: float = np.nan

    @property
    def is_excessive(self) -> bool:
        """Whether the likelihood so overstates the evidence that its criteria would take noise for signal."""
        return self.value > _MOST_DISPERSION and self.pvalue < _LEVEL


def information_criteria(log_likelihood: Array, spent: Array, rows: float, has_scale: bool) -> dict[str, Array]:
    """AIC and BIC do not count a scale among the parameters ``spent``, as in statsmodels."""
    aic = 2 * spent - 2 * log_likelihood
    bic = np.log(rows) * spent - 2 * log_likelihood
    return {"aic": aic, "bic": bic, "aicc": corrected(aic, spent + has_scale, rows)}


def corrected(aic: Array, parameters: Array, rows: float) -> Array:
    """Hurvich and Tsai's AICc, whose ``parameters`` do count a scale. It is infinite where too few rows are left."""
    spare = rows - parameters - 1
    return aic + np.divide(2 * parameters * (parameters + 1), spare, out=np.full(len(aic), np.inf), where=spare > 0)


def quasi_aicc(log_likelihood: Array, spent: Array, rows: float, dispersion: Dispersion) -> Array:
    """Lebreton, Burnham, Clobert and Anderson's QAICc, which is NaN where the dispersion is.

    As in MuMIn, a dispersion above 1 counts as a parameter, and any other is taken as 1, which gives AICc.
    """
    parameters = spent + (dispersion.value > 1)
    if np.isnan(dispersion.value):
        return np.full(len(spent), np.nan)
    return corrected(2 * parameters - 2 * log_likelihood / max(dispersion.value, 1.0), parameters, rows)
