"""What table makers read: a table of coefficients, the names of a model, and effects as a ``TableColumn``."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from macv_sm._inference.wald import Estimates


@dataclass(frozen=True)
class ModelNames:
    """What table makers read from a statsmodels result's ``model``."""

    endog_names: str
    exog_names: list[str]


class Average(Protocol):
    """What a column needs of the average that it comes from, which may be a pooled one."""

    @property
    def nobs(self) -> int: ...

    @property
    def model(self) -> ModelNames: ...


class CoefficientTable(ABC):
    """The columns of a table of estimates, under statsmodels' names. A subclass supplies the table."""

    @abstractmethod
    def _estimates(self, alpha: float) -> Estimates: ...

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN where there is none, for a reason that the summary gives.

        Those of coefficients come from ``cov_params``. A pooled one is NaN where some imputation has none.
        """
        return self._estimates(0.05).to_frame()["std_err"]

    @property
    def tvalues(self) -> pd.Series:
        """The test statistics: by default the encompassing model's, and so not ``params / bse``."""
        return self._estimates(0.05).to_frame()["z"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from :attr:`tvalues`. Pooled ones are on ``df`` degrees of freedom."""
        return self._estimates(0.05).to_frame()["p_value"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The intervals, in columns 0 and 1: by default the encompassing model's, extended to hold ``params``."""
        return self._estimates(alpha).intervals()


class TableColumn(CoefficientTable):
    """What ``as_column`` returns: ratios, marginal effects or impacts, which table makers take as coefficients."""

    def __init__(self, table: Callable[[float], Estimates], quantity: str, average: Average) -> None:
        self._table, self._quantity, self._average = table, quantity, average

    def __repr__(self) -> str:
        return repr(self.to_frame())

    @property
    def average(self) -> Average:
        """The average that they come from."""
        return self._average

    @property
    def quantity(self) -> str:
        """What they are, for a line under the table."""
        return self._quantity

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._average.nobs

    @property
    def model(self) -> ModelNames:
        """The names of the response and of the estimates."""
        return ModelNames(self._average.model.endog_names, list(self.params.index))

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns of :meth:`ModelAverage.to_frame`, with one label for each estimate."""
        return self._table(alpha)._replace(name="coef").to_frame()

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self.to_frame()["coef"]

    def _estimates(self, alpha: float) -> Estimates:
        return self._table(alpha)


def coefficient_column(table: Callable[[float], Estimates], ratio_name: str, average: Average) -> TableColumn:
    """The ``ratio_name`` is '' for plain coefficients."""
    table(0.05)  # so that any refusal comes here, and not from inside a table maker
    return TableColumn(table, f"{ratio_name}s" if ratio_name else "coefficients", average)
