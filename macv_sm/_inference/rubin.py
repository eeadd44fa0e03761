"""Rubin's rules for M imputations, on arrays. Small-sample degrees of freedom are Barnard and Rubin's, and Reiter's."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from macv_sm._checks import in_range
from macv_sm._inference.hypotheses import wald
from macv_sm._inference.means import within_limits
from macv_sm._support import Array


@dataclass(frozen=True)
class Combined:
    """``between`` already has the factor 1 + 1 / M. ``complete_df`` may be infinite. No interval leaves ``limits``."""

    values: Array
    within: Array
    between: Array
    count: int
    complete_df: float
    limits: tuple[float, float] = (-np.inf, np.inf)

    @property
    def errors(self) -> Array:
        return np.sqrt(self.within + self.between)

    @property
    def share(self) -> Array:
        """Of the variance, the part that is due to the missing values."""
        total = self.within + self.between
        return self.between / np.where(total == 0, 1.0, total)

    @property
    def df(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            observed = _adjusted(self.complete_df) * (1 - self.share) if np.isfinite(self.complete_df) else np.inf
            return 1 / (self.share**2 / (self.count - 1) + 1 / observed)

    @property
    def missing_information(self) -> Array:
        return self.share + (1 - self.share) * 2 / (self.df + 3)

    def bounds(self, alpha: float) -> Array:
        from scipy.special import stdtrit

        half = stdtrit(self.df, 1 - in_range(alpha, "alpha") / 2) * self.errors
        return within_limits(self.values, np.array([self.values - half, self.values + half]), self.limits)

    def columns(self, alpha: float) -> Array:
        """Those of ``Estimates``."""
        from scipy.special import stdtr

        z = np.divide(self.values, self.errors, out=np.full(len(self.values), np.nan), where=self.errors > 0)
        return np.column_stack([self.values, self.errors, z, 2 * stdtr(self.df, -np.abs(z)), *self.bounds(alpha)])


def _adjusted(df: float) -> float:
    return df * (df + 1) / (df + 3)


def combine(estimates: Array, errors: Array, complete_df: float) -> Combined:
    """Both have the imputations along their first axis."""
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    return Combined(estimates.mean(axis=0), (errors**2).mean(axis=0), between, count, complete_df)


def within_and_between(estimates: Array, covariances: Array) -> tuple[Array, Array]:
    """As matrices, whose sum is the pooled covariance."""
    return covariances.mean(axis=0), (1 + 1 / len(estimates)) * np.atleast_2d(np.cov(estimates.T))


class JointTest(NamedTuple):
    """F on ``rank`` and ``df`` degrees of freedom. If there is none, ``refusal`` says why."""

    statistic: float
    rank: int
    df: float
    refusal: str = ""

    @property
    def p_value(self) -> float:
        from scipy.special import chdtrc, fdtrc

        if np.isinf(self.df):
            return float(chdtrc(self.rank, self.rank * self.statistic))
        return float(fdtrc(self.rank, self.df, self.statistic))


def joint_test(distances: Array, covariances: Array, independent: int, complete_df: float) -> JointTest:
    """Li, Raghunathan and Rubin's D1, which does not invert the noisy covariance between a few imputations."""
    count, centre, within = len(distances), distances.mean(axis=0), covariances.mean(axis=0)
    found = wald(centre, within, independent, complete_df, False)
    if found.refusal:
        return JointTest(np.nan, found.rank, np.nan, found.refusal)
    trace = sum(wald(own - centre, within, independent, complete_df, False).statistic for own in distances)
    increase = (1 + 1 / count) * trace / (count - 1) / found.rank
    df = _joint_df(found.rank, count, increase, complete_df)
    return JointTest(found.statistic / found.rank / (1 + increase), found.rank, df)


def _joint_df(rank: int, count: int, increase: float, complete_df: float) -> float:
    """One constraint gets its t test's. Where Reiter's formula has no value, Barnard and Rubin's rule stands in."""
    if rank == 1:
        return float(Combined(np.zeros(1), np.ones(1), np.full(1, increase), count, complete_df).df[0])
    t, inverse = rank * (count - 1), 1 / max(increase, 1e-100)
    large = 4 + (t - 4) * (1 + (1 - 2 / t) * inverse) ** 2 if t > 4 else t * (1 + 1 / rank) * (1 + inverse) ** 2 / 2
    if np.isinf(complete_df):
        return large
    adjusted, a = _adjusted(complete_df), increase * t / max(t - 2, 1)
    first, second = adjusted - 2 * (1 + a), adjusted - 4 * (1 + a)
    if t <= 4 or second <= 0:
        return 1 / (1 / large + (1 + increase) / adjusted)
    terms = first / (1 + a) ** 2 + (8 * first / second + 4) / (1 + a) + 4 / first + (16 * first / second + 8) / second
    return 4 + second / (1 + a**2 / (t - 4) * terms)
