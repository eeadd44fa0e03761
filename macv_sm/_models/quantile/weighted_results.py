"""statsmodels' results for a weighted quantile regression, which ``QuantReg`` itself cannot fit."""

from statsmodels.regression.quantile_regression import QuantRegResults

from macv_sm._engine.weighting import weighted_quantile
from macv_sm._support import Array
from macv_sm.losses import Check


class WeightedQuantRegResults(QuantRegResults):
    weights: Array

    @property
    def prsquared(self) -> float:
        y, loss = self.model.endog, Check(self.q)
        constant = loss.value(y, weighted_quantile(y, self.q, self.weights)) @ self.weights
        return float(1 - loss.value(y, self.fittedvalues) @ self.weights / constant)
