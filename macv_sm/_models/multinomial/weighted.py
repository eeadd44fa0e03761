"""statsmodels' ``MNLogit`` with a weight on each row, which it lacks."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.discrete.discrete_model import MNLogit

from macv_sm._models.multinomial.likelihood import Multinomial
from macv_sm._support import Array


class WeightedMNLogit(MNLogit):
    def __init__(self, endog: ArrayLike, exog: ArrayLike, weights: Array, **keywords: Any) -> None:
        super().__init__(endog, exog, **keywords)
        self.weights = weights
        self._init_keys.append("weights")  # for the null model

    def loglikeobs(self, params: Array) -> Array:
        return super().loglikeobs(params) * self.weights[:, None]

    def loglike(self, params: Array) -> float:
        return float(self.loglikeobs(params).sum())

    def score_obs(self, params: Array) -> Array:
        return super().score_obs(params) * self.weights[:, None]

    def score(self, params: Array) -> Array:
        return self.score_obs(params).sum(axis=0)

    def loglike_and_score(self, params: Array) -> tuple[float, Array]:
        return self.loglike(params), self.score(params)

    def hessian(self, params: Array) -> Array:
        theta = np.ravel(params, order="F")[None]
        return -Multinomial(self.endog, self.J).at(self.exog.T[None], theta, self.weights[None]).information()[0]
