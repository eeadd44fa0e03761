"""Diebold and Mariano's test that two forecasts are equally accurate, with fixed smoothing.

The statistic is the mean of T loss differences over its standard error. The long-run variance is the mean square of
their projections on the B slowest cosines, so the statistic is t on B degrees of freedom. Coroneo and Iacone (2020)
proposed such fixed smoothing for this test. Harvey, Leybourne and Newbold's correction sums the autocovariances up to
the horizon, and rejects too often at long horizons, or if the differences are correlated beyond the horizon.

The variance is right if the spectrum of the differences is flat across the cosines. Cosine b has the period 2T / b.
The errors of forecasts h steps ahead overlap, so their spectrum falls to 0 at the period h, and is nearly flat only for
periods above 4h. That allows T / 2h cosines. If the differences still have the autocorrelation r at the lag h, their
dependence lasts about h r / (1 - r) steps longer, and three times that takes the place of h if it is more. That factor
is empirical. B never exceeds the count that the package uses for any series.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from macv_sm._core.deletion.dependence import autocorrelation, cosine_count, long_run_covariance
from macv_sm._support import Array

_ALLOWANCE_FOR_PERSISTENCE = 3


class Accuracy(NamedTuple):
    """The ``statistic`` is negative if the first forecast has the lower loss. The ``pvalue`` is two-sided."""

    statistic: float = np.nan
    df: float = np.nan
    pvalue: float = np.nan


def fewest_times(horizon: int) -> int:
    """Return the number of loss differences that allows one cosine."""
    return 2 * horizon


def equal_accuracy(differences: Array, horizon: int) -> Accuracy:
    """Test that the mean of the ``differences``, which are in time order, is 0. Too few of them give NaN."""
    if (periods := len(differences)) < fewest_times(horizon):
        return Accuracy()
    differences = differences / np.abs(differences).max()  # so that no square overflows or vanishes
    r = autocorrelation(differences, horizon)
    span = fewest_times(horizon) * max(1.0, _ALLOWANCE_FOR_PERSISTENCE * r / (1 - r))
    count = int(np.clip(periods // span, 1, cosine_count(periods)))
    with np.errstate(divide="ignore"):
        statistic = differences.sum() / np.sqrt(long_run_covariance(differences[:, None], count)[0, 0])
    return Accuracy(float(statistic), count, float(2 * special.stdtr(count, -abs(statistic))))
