"""Averaged coefficients, and Burnham and Anderson's unconditional variance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from macv_sm._checks import in_range
from macv_sm._results.base import AverageBase
from macv_sm._support import Array
from macv_sm.exceptions import UnavailableError


@dataclass(frozen=True)
class ModelNames:
    """What table makers read from a statsmodels result's ``model``."""

    endog_names: str
    exog_names: list[str]


def wald_table(estimates: pd.Series, errors: Array, alpha: float) -> pd.DataFrame:
    """Estimates with normal tests and intervals. An estimate fixed at 0 has no test."""
    from scipy.special import ndtr, ndtri

    z = np.divide(estimates.to_numpy(), errors, out=np.full(len(errors), np.nan), where=errors > 0)
    half = ndtri(1 - in_range(alpha, "alpha") / 2) * errors
    columns = {estimates.name: estimates, "std_err": errors, "z": z, "p_value": 2 * ndtr(-np.abs(z))}
    return pd.DataFrame({**columns, "lower": estimates - half, "upper": estimates + half})


class Inference(AverageBase):
    use_t = False
    cov_type = "unconditional"

    def _require_params(self) -> None:
        if self._study.no_params_because:
            raise UnavailableError(f"There are no averaged coefficients: {self._study.no_params_because}.")

    @property
    def _names(self) -> pd.Index:
        self._require_params()
        return pd.Index(self._study.param_names)

    @property
    def model(self) -> ModelNames:
        """The names of the response and the coefficients, where statsmodels' tools look for them."""
        return ModelNames(self._study.response_name, list(self._study.param_names))

    @property
    def params(self) -> pd.Series:
        """The averaged coefficients, counting 0 where a candidate lacks a term."""
        chosen = self._weighted
        names, coef = self._names, self._outcome.scored.fits.coef[chosen]
        return pd.Series(self._study.to_params(self._weights[chosen] @ coef), names, name="coef")

    @property
    def candidate_params(self) -> pd.DataFrame:
        """Every candidate's coefficients, candidates by coefficients; NaN for one that has no fit."""
        return pd.DataFrame(self._study.to_params(self._outcome.scored.fits.coef), self._labels, self._names, copy=True)

    def _candidate_covariance(self, at: int) -> Array:
        scored = self._outcome.scored
        with np.errstate(all="ignore"):
            return self._study.estimator.covariance(scored.candidates[at], scored.fits.coef[at])

    @cached_property
    def _covariance(self) -> Array:
        chosen = self._weighted
        weights, coef = self._weights[chosen], self._outcome.scored.fits.coef[chosen]
        spread = coef - weights @ coef
        total = (spread.T * weights) @ spread
        for at, weight in zip(chosen, weights):
            total += weight * self._candidate_covariance(at)
        return self._study.to_params(self._study.to_params(total).T)

    def cov_params(self) -> pd.DataFrame:
        """sum_s w_s (V_s + (b_s - b)(b_s - b)'), with V_s robust. It treats the weights as given."""
        names = self._names
        return pd.DataFrame(self._covariance, names, names.copy(), copy=True)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient table: ``coef``, ``std_err``, ``z``, ``p_value``, ``lower`` and ``upper``."""
        return wald_table(self.params, np.sqrt(np.abs(np.diag(self._covariance))), alpha)

    @property
    def bse(self) -> pd.Series:
        """Standard errors from :meth:`cov_params`."""
        return self.to_frame()["std_err"]

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``; NaN for a coefficient that no weighted candidate holds."""
        return self.to_frame()["z"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution."""
        return self.to_frame()["p_value"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals, in columns 0 and 1 as in statsmodels. They treat the weights as given."""
        return self.to_frame(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)
