"""One spatial lag candidate as a statsmodels results object."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary import Summary

from macv_sm._support import Array


class SpatialLagModel(LikelihoodModel):
    """The data of a fitted candidate. Its last regressor is the spatial lag, if it has one."""

    def predict(self, params: ArrayLike, exog: Array | None = None) -> Array:
        return (self.exog if exog is None else exog) @ np.asarray(params)


class SpatialLagResults(LikelihoodModelResults):
    """``params`` ends with ``rho``. ``fittedvalues`` are conditional on the observed neighbours."""

    def __init__(
        self,
        model: SpatialLagModel,
        params: pd.Series,
        covariance: pd.DataFrame,
        method: str,
        weights: str,
        **figures: float,
    ) -> None:
        super().__init__(model, params, covariance, use_t=False)
        self.method, self.weights_name = method, weights
        self.nobs, self.df_model = len(model.endog), len(params) - model.k_constant
        self.df_resid = self.nobs - len(params)
        self.rho = float(params.get("rho", 0.0))
        self.fittedvalues = pd.Series(model.predict(params), model.data.row_labels)
        self.resid = model.endog - self.fittedvalues
        self.sigma2 = figures["sigma2"]
        self._cache = {"llf": figures["llf"], "bse": pd.Series(np.sqrt(np.diag(covariance)), params.index)}
        self.aic = 2 * len(params) - 2 * figures["llf"]
        self.bic = np.log(self.nobs) * len(params) - 2 * figures["llf"]

    @property
    def llf(self) -> float:
        return self._cache["llf"]

    @property
    def bse(self) -> pd.Series:
        return self._cache["bse"]

    @property
    def pvalues(self) -> pd.Series:
        from scipy.special import ndtr

        return 2 * ndtr(-(self.params / self.bse).abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        return pd.DataFrame(np.asarray(super().conf_int(alpha)), self.params.index)

    def summary(self, alpha: float = 0.05) -> Summary:
        left = [
            ("Dep. Variable:", None),
            ("Method:", [self.method]),
            ("Weights:", [self.weights_name]),
            ("No. Observations:", None),
        ]
        figures = {"Log-Likelihood:": self.llf, "AIC:": self.aic, "BIC:": self.bic, "Sigma2:": self.sigma2}
        summary = Summary()
        summary.add_table_2cols(
            self,
            gleft=left,
            gright=[(name, [f"{value:.6g}"]) for name, value in figures.items()],
            title="Spatial Lag Model Results",
        )
        summary.add_table_params(self, alpha=alpha, use_t=False)
        return summary
