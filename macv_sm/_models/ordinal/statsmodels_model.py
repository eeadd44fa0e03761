"""statsmodels' ``OrderedModel``, with what it lacks: a formula that survives pickling, and a weight on each row."""

from typing import Any

import numpy as np
from statsmodels.miscmodels import ordinal_model

from macv_sm._support import Array


class OrderedModel(ordinal_model.OrderedModel):
    @property
    def model_spec(self) -> Any:
        """The formula's columns, without the intercept for which the cut points stand."""
        spec = getattr(self.data, "model_spec", None) or self.data.design_info
        return spec.subset(list(spec.terms)[1:])

    design_info = model_spec  # its name before statsmodels 0.15


class WeightedOrderedModel(OrderedModel):
    """It takes the keyword ``weights``. The score and the Hessian follow, as statsmodels finds them by differences."""

    weights: Array

    def loglikeobs(self, params: Array) -> Array:
        return super().loglikeobs(params) * self.weights

    def null_loglike(self) -> float:
        totals = np.bincount(self.endog, self.weights)
        return float(totals @ np.log(totals / totals.sum()))
