"""statsmodels' ``OrderedModel`` with a weight on each row, which it lacks."""

import numpy as np
from statsmodels.miscmodels.ordinal_model import OrderedModel

from macv_sm._support import Array


class WeightedOrderedModel(OrderedModel):
    """It takes the keyword ``weights``. The score and the Hessian follow, as statsmodels finds them by differences."""

    weights: Array

    def loglikeobs(self, params: Array) -> Array:
        return super().loglikeobs(params) * self.weights

    def null_loglike(self) -> float:
        totals = np.bincount(self.endog, self.weights)
        return float(totals @ np.log(totals / totals.sum()))
