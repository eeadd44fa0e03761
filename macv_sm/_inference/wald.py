"""Estimates of the average, with Wald tests and intervals from the encompassing model."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from macv_sm._checks import in_range
from macv_sm._core.scales import Scale
from macv_sm._inference.separation import further_reach
from macv_sm._support import Array

VALUE, ERROR, STATISTIC, P_VALUE, LOWER, UPPER, FULL, FULL_ERROR = range(8)
"""The places of the columns of ``Estimates``."""

ARRAYS = 7
VALUES, ERRORS, TESTED, TESTED_ERRORS, DF, PULL, PSEUDO_VARIANCE = range(ARRAYS)
"""The places of the arrays of an ``Inference``. They travel as one, stacked along its first axis."""


class Estimates(NamedTuple):
    """``columns`` has the estimate, called ``name``, its error, z, the p-value and the two bounds, for each label.

    Where the tests and bounds are the encompassing model's, that model's estimate and its error follow.
    """

    labels: list[str] | pd.Index
    name: str
    columns: Array

    @property
    def has_full(self) -> bool:
        return self.columns.shape[1] > FULL

    def to_frame(self) -> pd.DataFrame:
        headings = [self.name, "std_err", "z", "p_value", "lower", "upper", "full"][: self.columns.shape[1]]
        return pd.DataFrame(self.columns[:, :FULL_ERROR], self.labels.copy(), headings, copy=True)

    def exponentiated(self) -> "Estimates":
        """Return the ratios of which these are the logarithms, with errors by the delta method and the same tests."""
        columns, logarithms = self.columns.copy(), [VALUE, LOWER, UPPER, *[FULL] * self.has_full]
        with np.errstate(over="ignore", invalid="ignore"):
            columns[:, logarithms] = np.exp(columns[:, logarithms])
            columns[:, ERROR] *= columns[:, VALUE]
            columns[:, FULL_ERROR:] *= columns[:, FULL:FULL_ERROR]
        return self._replace(columns=columns)

    def intervals(self) -> pd.DataFrame:
        return interval_frame(self.columns[:, [LOWER, UPPER]], self.labels)


def interval_frame(bounds: Array, labels: list[str] | pd.Index) -> pd.DataFrame:
    """Return the bounds as a table with the columns 0 and 1, as in statsmodels."""
    return pd.DataFrame(bounds, labels.copy(), pd.Index([0, 1]), copy=True)


def critical_value(df: Array | float, alpha: float) -> Array:
    """Return the critical value of a two-sided t test. ``df`` is infinite for the normal distribution."""
    from scipy.special import ndtri, stdtrit

    level = 1 - in_range(alpha, "alpha") / 2
    distinct, places = np.unique(df, return_inverse=True)  # the quantile function is slow, and most df are equal
    return np.where(np.isinf(distinct), ndtri(level), stdtrit(distinct, level))[places].reshape(np.shape(df))


@dataclass(frozen=True)
class Inference:
    """Some quantities of an average, in arrays of one shape.

    ``values`` and ``errors`` are the average's. The tests and intervals come from ``tested``, ``tested_errors`` and
    ``df``. Those are the encompassing model's if ``is_of_full``. Under the unconditional variance they are the
    average's again. ``pull`` and ``pseudo_variance`` are 0 except under Firth's fit: see ``separation.py``.
    A bias of up to ``bias_share`` of a quantity moves both its bounds outwards, and says nothing about its sign.
    """

    values: Array
    errors: Array
    tested: Array
    tested_errors: Array
    df: Array
    pull: Array
    pseudo_variance: Array
    _: KW_ONLY
    scale: Scale
    is_of_full: bool
    bias_share: float = 0.0

    def without_errors(self, where: Array | list[int]) -> Self:
        errors, tested_errors = self.errors.copy(), self.tested_errors.copy()
        errors[where] = tested_errors[where] = np.nan
        return replace(self, errors=errors, tested_errors=tested_errors)

    def statistics(self, null: Array | float = 0.0) -> Array:
        blank = np.full(self.values.shape, np.nan)
        return np.divide(self.tested - null, self.tested_errors, out=blank, where=self.tested_errors > 0)

    def p_values(self, null: Array | float = 0.0) -> Array:
        from scipy.special import ndtr, stdtr

        size = -np.abs(self.statistics(null))
        return 2 * np.where(np.isinf(self.df), ndtr(size), stdtr(self.df, size))

    def bounds(self, alpha: float) -> Array:
        """Return the lower and the upper bounds, stacked along the first axis.

        The encompassing model's interval is extended where needed, so that it holds the average.
        """
        t = critical_value(self.df, alpha)
        reach = np.multiply.outer([-1, 1], t * self.tested_errors)
        if not self.is_of_full:
            return self.scale.clipped(self.values, self.values + reach)
        reach = np.sign(reach) * np.hypot(reach, np.sqrt(further_reach(t, self.pull, self.pseudo_variance)))
        lower, upper = self.scale.interval(self.tested, reach)
        lower, upper = lower - self._bias(lower), upper + self._bias(upper)
        held = np.where(np.isnan(self.values), self.tested, self.values)
        return np.array([np.minimum(lower, held), np.maximum(upper, held)])

    def _bias(self, bounds: Array) -> Array | float:
        return self.bias_share * np.abs(bounds) if self.bias_share else 0.0

    def table(self, labels: list[str] | pd.Index, name: str, alpha: float, null: Array | float = 0.0) -> Estimates:
        """An estimate that is fixed at 0 has no test. Only the unconditional variance claims to know it exactly."""
        found = self.without_errors((self.errors == 0) & (self.values == 0)) if self.is_of_full else self
        columns = [found.values, found.errors, found.statistics(null), found.p_values(null), *found.bounds(alpha)]
        return Estimates(labels, name, np.column_stack(columns + [found.tested, found.tested_errors] * self.is_of_full))
